//! The standard security handler: strings and streams in and out of an encrypted PDF (ISO 32000-2, 7.6).
//!
//! RC4 and MD5 are here because an update must use the cipher that the file already has.

mod cipher;
mod password;

use self::cipher::Cipher;
pub use self::password::Password;
use self::password::{Entries, Opened};
use crate::Error;
use crate::error::{Result, damaged, unsupported};
use crate::object::{Dictionary, Id, Object};
use crate::syntax::bytes_of;

/// Bits 4, 6 and 9 of the permissions (table 22).
const MODIFY: u32 = 1 << 3;
const ANNOTATE: u32 = 1 << 5;
const FILL_IN: u32 = 1 << 8;

pub(crate) struct Encryption {
    opened: Opened,
    strings: Cipher,
    streams: Cipher,
    revision: usize,
    permissions: u32,
    covers_metadata: bool,
}

impl Encryption {
    /// `handler` is the encryption dictionary, with no reference left in it.
    pub(crate) fn new(
        handler: &Dictionary,
        file_id: Vec<u8>,
        password: Option<&Password>,
    ) -> Result<Self> {
        if !handler.get("Filter").is("Standard") {
            return Err(unsupported(
                "the PDF is encrypted to a certificate or by a rights manager, and Muhar opens only those with passwords. Ask its issuer for such a copy",
            ));
        }
        let size = |key| handler.get(key).size();
        let bytes = |key| bytes_of(handler.get(key)).unwrap_or_default();
        let cipher = |key| Cipher::named(handler, key);
        let (version, revision) = (size("V").unwrap_or(0), size("R").unwrap_or(0));
        let (key_length, strings, streams) = match (version, revision, size("Length")) {
            (1, 2 | 3, _) | (2, 2, _) | (2, 3, None) => (5, Cipher::Rc4, Cipher::Rc4),
            (2, 3, Some(bits @ 40..=128)) => (bits / 8, Cipher::Rc4, Cipher::Rc4),
            (4, 4, _) => (16, cipher("StrF")?, cipher("StmF")?),
            (5, 5 | 6, _) | (6, 7, _) => (32, cipher("StrF")?, cipher("StmF")?),
            _ => {
                let cause = format!(
                    "the PDF's encryption is of no standard kind: V {version}, R {revision}"
                );
                return Err(unsupported(cause));
            }
        };
        if !(strings.takes(key_length) && streams.takes(key_length)) {
            return Err(damaged("its cipher does not suit its key"));
        }
        let &Object::Integer(permissions) = handler.get("P") else {
            return Err(damaged("its encryption has no permissions"));
        };
        let exempts_metadata = *handler.get("EncryptMetadata") == Object::verbatim("false");
        let entries = Entries {
            revision,
            key_length,
            owner: bytes("O"),
            user: bytes("U"),
            owner_key: bytes("OE"),
            user_key: bytes("UE"),
            sealed_permissions: bytes("Perms"),
            // Some programs write it signed, and some do not.
            permissions: permissions as u32,
            file_id,
            covers_metadata: revision < 4 || !exempts_metadata,
        };
        Ok(Self {
            opened: entries.open(password)?,
            strings,
            streams,
            revision,
            permissions: entries.permissions,
            covers_metadata: entries.covers_metadata,
        })
    }

    /// Whether the password that opened it lets a signature field be filled in, or made.
    pub(crate) fn check_may_sign(&self, makes_field: bool) -> Result<()> {
        let allows = |bits: u32| self.opened.is_owner || self.permissions & bits == bits;
        let may_fill = allows(ANNOTATE) || (self.revision >= 3 && allows(FILL_IN));
        let cause = match (may_fill, makes_field && !allows(MODIFY | ANNOTATE)) {
            (true, false) => return Ok(()),
            (true, true) => "let its own empty fields be signed, but no field be added",
            (false, _) => "do not let it be signed",
        };
        Err(Error::Forbidden(format!(
            "the PDF's permissions {cause}. Give its owner's password, or ask its issuer for a copy that allows signing"
        )))
    }

    /// A string that does not decrypt stays as it is: some programs leave a few in clear.
    pub(crate) fn decrypt_strings(&self, id: Id, value: &mut Object) {
        each_string(value, &mut |string| {
            let plain = bytes_of(string)
                .and_then(|bytes| self.strings.decrypt(&self.opened.key, id, &bytes));
            if let Some(plain) = plain {
                *string = Object::string(&plain);
            }
        });
    }

    /// Each string that `old` had too is written as it was there, so that no validator sees a change.
    pub(crate) fn encrypt_strings(&self, id: Id, value: &mut Object, mut old: Object) {
        let mut known = std::collections::HashMap::new();
        each_string(&mut old, &mut |written| {
            let mut plain = written.clone();
            self.decrypt_strings(id, &mut plain);
            known.insert(bytes_of(&plain), written.clone());
        });
        each_string(value, &mut |string| {
            let plain = bytes_of(string);
            let fresh = || {
                let plain = plain.as_deref().unwrap_or_default();
                Object::string(&self.strings.encrypt(&self.opened.key, id, plain))
            };
            *string = known.get(&plain).cloned().unwrap_or_else(fresh);
        });
    }

    pub(crate) fn decrypt_stream(
        &self,
        id: Id,
        about: &Dictionary,
        data: &[u8],
    ) -> Result<Vec<u8>> {
        let cipher = match about.get("Type").is("Metadata") && !self.covers_metadata {
            true => Cipher::Identity,
            false => self.streams,
        };
        let plain = cipher.decrypt(&self.opened.key, id, data);
        plain.ok_or_else(|| damaged(format!("stream {} does not decrypt", id.0)))
    }

    pub(crate) fn encrypt_stream(&self, id: Id, data: &[u8]) -> Vec<u8> {
        self.streams.encrypt(&self.opened.key, id, data)
    }
}

/// All but a signature's value, which is never encrypted (7.6.2).
fn each_string(value: &mut Object, visit: &mut impl FnMut(&mut Object)) {
    match value {
        Object::Array(items) => items.iter_mut().for_each(|item| each_string(item, visit)),
        Object::Dictionary(dictionary) => {
            let is_signature = dictionary.has("ByteRange");
            for (key, value) in &mut dictionary.0 {
                if !(is_signature && key == b"Contents") {
                    each_string(value, visit);
                }
            }
        }
        _ if value.is_string() => visit(value),
        _ => {}
    }
}
