//! One file for each invariant of `docs/threat-model.md`. The KMS is in hostile hands.

mod i1;
mod i2;
mod i3;
mod i4;
mod i5;
mod i6;
mod i7;
mod i8;
mod i9;
