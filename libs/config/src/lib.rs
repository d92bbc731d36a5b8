//! Reads and writes the files that operators keep: TOML settings, secrets and key files.
//!
//! Errors name the file, and never quote a line of it: the line may hold a secret.

mod files;
mod settings;

pub use files::{
    decode_text, ensure_absent, read, read_secret, read_text, replace, write_new_private,
    write_new_public,
};
pub use settings::{SettingPath, load};
