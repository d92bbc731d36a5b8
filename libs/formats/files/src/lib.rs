//! Reads and writes the files that operators keep: TOML settings, secrets and key files.
//!
//! Errors name the file, and never quote a line of it: the line may hold a secret.

mod files;
mod input;
mod settings;

pub use files::{
    decode_text, ensure_absent, read, read_json, read_secret, read_text, replace, rewrite,
    write_new_private, write_new_public,
};
pub use input::{ensure_named, is_input_taken, open};
pub use settings::{SettingPath, load};

/// A secret from a file was refused. Trying it again could lock the device that refused it.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Refused(pub String);
