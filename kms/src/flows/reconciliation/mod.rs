//! Keeps the index of certificates, the SAM and the CA in step.

mod lost_keys;
mod notices;
