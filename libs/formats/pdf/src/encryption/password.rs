//! From a password to the file's key (ISO 32000-2, 7.6.4).

use muhar_pki::HashAlgorithm::{Sha256, Sha384, Sha512};
use zeroize::Zeroizing;

use super::cipher::{BLOCK, decrypt_blocks, encrypt_blocks, md5, rc4};
use crate::Error;
use crate::error::{Result, damaged};

/// Algorithm 2 fills a password up with these.
const PADDING: [u8; 32] = [
    0x28, 0xbf, 0x4e, 0x5e, 0x4e, 0x75, 0x8a, 0x41, 0x64, 0x00, 0x4e, 0x56, 0xff, 0xfa, 0x01, 0x08,
    0x2e, 0x2e, 0x00, 0xb6, 0xd0, 0x68, 0x3e, 0x80, 0x2f, 0x0c, 0xa9, 0xfe, 0x64, 0x53, 0x69, 0x7a,
];
/// Of a password, from revision 5 on. The rest counts for nothing.
const MAX_BYTES: usize = 127;

type Secret = Zeroizing<Vec<u8>>;

/// Opens an encrypted PDF. It may be the user's or the owner's.
#[derive(Clone)]
pub struct Password(Zeroizing<String>);

impl Password {
    /// It is tried as it is, and without any white space around it.
    pub fn new(text: &str) -> Self {
        Self(text.to_owned().into())
    }

    /// The standard has Latin-1, nearly, and later SASLprep. Many programs write plain UTF-8.
    fn spellings(&self) -> Vec<Secret> {
        let mut all = Vec::new();
        for text in [&**self.0, self.0.trim()] {
            let prepared = stringprep::saslprep(text).map(|text| text.into_owned().into_bytes());
            let latin = text.chars().map(|each| u8::try_from(each).ok()).collect();
            for bytes in [Some(text.into()), prepared.ok(), latin] {
                all.extend(bytes.map(Secret::new).filter(|bytes| !all.contains(bytes)));
            }
        }
        all
    }
}

/// The encryption dictionary's.
pub(super) struct Entries {
    pub(super) revision: usize,
    pub(super) key_length: usize,
    pub(super) owner: Vec<u8>,
    pub(super) user: Vec<u8>,
    pub(super) owner_key: Vec<u8>,
    pub(super) user_key: Vec<u8>,
    pub(super) sealed_permissions: Vec<u8>,
    pub(super) permissions: u32,
    pub(super) file_id: Vec<u8>,
    pub(super) covers_metadata: bool,
}

pub(super) struct Opened {
    pub(super) key: Secret,
    pub(super) is_owner: bool,
}

impl Entries {
    /// The empty password is tried last, so that one password serves a request's several files.
    pub(super) fn open(&self, password: Option<&Password>) -> Result<Opened> {
        let is_whole = match self.revision {
            ..=4 => self.owner.len() >= 32 && self.user.len() >= 32,
            _ => {
                self.owner.len().min(self.user.len()) >= 48
                    && self.owner_key.len().min(self.user_key.len()) >= 32
                    && self.sealed_permissions.len() >= BLOCK
            }
        };
        if !is_whole {
            return Err(damaged("its encryption dictionary is incomplete"));
        }
        let given = password.map(Password::spellings).unwrap_or_default();
        for spelling in given.iter().chain([&Secret::default()]) {
            for is_owner in [true, false] {
                let key = match (self.revision, is_owner) {
                    (..=4, true) => self.old_key(&self.old_user_password(spelling)),
                    (..=4, false) => self.old_key(spelling),
                    _ => self.new_key(&spelling[..spelling.len().min(MAX_BYTES)], is_owner),
                };
                if let Some(key) = key {
                    return self
                        .check_permissions(&key)
                        .map(|()| Opened { key, is_owner });
                }
            }
        }
        Err(password.map_or(Error::Encrypted, |_| Error::WrongPassword))
    }

    /// Algorithms 2 and 4 to 6: the key, if this is the user's password.
    fn old_key(&self, password: &[u8]) -> Option<Secret> {
        let mark: &[u8] = if self.covers_metadata {
            &[]
        } else {
            &[0xff; 4]
        };
        let permissions = self.permissions.to_le_bytes();
        let mut hash = md5(&[
            &padded(password),
            &self.owner[..32],
            &permissions,
            &self.file_id,
            mark,
        ]);
        for _ in 0..self.hash_rounds() {
            hash = md5(&[&hash[..self.key_length]]);
        }
        let key = Secret::new(hash[..self.key_length].into());
        let check = match self.revision {
            2 => PADDING.to_vec(),
            _ => md5(&[&PADDING, &self.file_id]).to_vec(),
        };
        self.user
            .starts_with(&self.rc4_rounds(&key, check))
            .then_some(key)
    }

    /// Algorithms 3 and 7: the user's password, if this is the owner's.
    fn old_user_password(&self, password: &[u8]) -> Secret {
        let mut hash = md5(&[&padded(password)]);
        for _ in 0..self.hash_rounds() {
            hash = md5(&[&hash]);
        }
        self.rc4_rounds(&hash[..self.key_length], self.owner[..32].into())
            .into()
    }

    fn hash_rounds(&self) -> usize {
        if self.revision == 2 { 0 } else { 50 }
    }

    /// Each round is an XOR, so their order makes no difference and this undoes itself.
    fn rc4_rounds(&self, key: &[u8], data: Vec<u8>) -> Vec<u8> {
        (0..if self.revision == 2 { 1 } else { 20 }).fold(data, |data, round| {
            let key = Secret::new(key.iter().map(|byte| byte ^ round).collect());
            rc4(&key, data)
        })
    }

    /// Algorithm 2.A.
    fn new_key(&self, password: &[u8], is_owner: bool) -> Option<Secret> {
        let (entry, wrapped, extra) = match is_owner {
            true => (&self.owner, &self.owner_key, &self.user[..48]),
            false => (&self.user, &self.user_key, &[][..]),
        };
        let hash = |salt| self.slow_hash(password, salt, extra);
        (**hash(&entry[32..40]) == entry[..32])
            .then(|| decrypt_blocks(&hash(&entry[40..48]), [0; BLOCK], wrapped[..32].into()).into())
    }

    /// Algorithm 2.B. Revision 5 stops after its first step.
    fn slow_hash(&self, password: &[u8], salt: &[u8], extra: &[u8]) -> Secret {
        let joined = |middle: &[u8]| Secret::new([password, middle, extra].concat());
        let mut hash = Secret::new(Sha256.hash(&joined(salt)));
        for round in (1..).take_while(|_| self.revision > 5) {
            let iv = hash[16..32].try_into().expect("it is a block");
            let mixed = encrypt_blocks(&hash[..16], iv, joined(&hash).repeat(64));
            // 256 leaves 1 when divided by 3, so a number leaves what the sum of its bytes does.
            let sum: usize = mixed[..16].iter().copied().map(usize::from).sum();
            hash = [Sha256, Sha384, Sha512][sum % 3].hash(&mixed).into();
            if round >= 64 && usize::from(mixed[mixed.len() - 1]) + 32 <= round {
                break;
            }
        }
        hash.truncate(32);
        hash
    }

    /// Algorithm 13. Before revision 5 the permissions go into the key itself.
    fn check_permissions(&self, key: &[u8]) -> Result<()> {
        let sealed = || decrypt_blocks(key, [0; BLOCK], self.sealed_permissions[..BLOCK].into());
        match self.revision <= 4 || sealed().starts_with(&self.permissions.to_le_bytes()) {
            true => Ok(()),
            false => Err(damaged(
                "its permissions are not those that it was encrypted with",
            )),
        }
    }
}

fn padded(password: &[u8]) -> Secret {
    Secret::new(password.iter().chain(&PADDING).copied().take(32).collect())
}
