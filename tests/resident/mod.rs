//! The SAM in a device, whose host is in hostile hands; and the core's rules, which both forms share.

mod confined;
mod invariants;
mod lives;
mod model;
mod moving;
mod overlaps;
mod passkeys;
mod real;
mod rules;
mod stored;
