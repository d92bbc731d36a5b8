//! The parts into which an issuing CA's revocations are split.

use std::str::FromStr;

/// One of 256. Serial numbers are random, so they fill evenly, and a restore needs no record of which
/// certificate is in which.
#[derive(Clone, Copy, Eq, Hash, PartialEq)]
pub(crate) struct Shard(pub(crate) u8);

impl Shard {
    pub(crate) fn of(serial: &[u8]) -> Self {
        Self(serial.last().copied().unwrap_or_default())
    }

    pub(crate) fn url(self, base: &str, issuer: &str) -> String {
        format!("{base}/{issuer}/{:02x}.crl", self.0)
    }
}

/// From the last part of its URL, in that one spelling.
impl FromStr for Shard {
    type Err = ();

    fn from_str(file: &str) -> Result<Self, ()> {
        let digits = file.get(..2).ok_or(())?;
        let shard = u8::from_str_radix(digits, 16).map(Self).map_err(drop)?;
        (file == format!("{:02x}.crl", shard.0))
            .then_some(shard)
            .ok_or(())
    }
}
