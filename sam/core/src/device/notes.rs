//! The notes that a device signs about its log (R4).

use alloc::format;
use alloc::string::String;

use base64::prelude::{BASE64_STANDARD, Engine};
use muhar_portable::{Blob, Digest};
use muhar_x509::sha256;

use crate::state::{LogHead, Note};
use crate::{Platform, Result, keys};

impl LogHead {
    pub(super) fn checkpoint(&self, platform: &impl Platform) -> Result<Note> {
        let root = BASE64_STANDARD.encode(self.root());
        self.sign(platform, |_| {
            format!("{}\n{}\n{root}\n", self.origin, self.size)
        })
    }

    /// Names the key that the log began with, if that was another, and the one that the device has.
    pub(super) fn succession(&self, platform: &impl Platform, first: Option<&str>) -> Result<Note> {
        self.sign(platform, |own| {
            format!("muhar/1 log keys\n{}\n{own}\n", first.unwrap_or(own))
        })
    }

    fn sign(&self, platform: &impl Platform, text: impl FnOnce(&str) -> String) -> Result<Note> {
        let key = platform.public_key(keys::STANDBY)?;
        let typed = BASE64_STANDARD.encode([&[2], &key[..]].concat());
        let key = format!(
            "{}+{:.8}+{typed}",
            self.origin,
            format!("{}", Digest::of(&key))
        );
        let text = text(&key);
        let signature = Blob(platform.sign(keys::STANDBY, &sha256(text.as_bytes()))?);
        Ok(Note {
            key,
            text,
            signature,
        })
    }
}
