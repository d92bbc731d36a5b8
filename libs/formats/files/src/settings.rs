//! TOML settings files.

use std::cell::RefCell;
use std::ops::Deref;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer};

/// Reads a settings file. An error names the file, the line and the key.
pub fn load<T: DeserializeOwned>(path: &Path) -> Result<T> {
    let text = crate::read_text(path)?;
    let absolute = std::path::absolute(path).context("cannot find the working directory")?;
    FOLDER.set(absolute.parent().unwrap_or(Path::new("/")).to_owned());
    toml::from_str(&text).map_err(|error| {
        let place = error.span().map(|span| describe(&text, span.start));
        let place = place.unwrap_or_default();
        anyhow!("{}{place}: {}", path.display(), error.message())
    })
}

/// A path in a settings file. A relative one starts at that file's folder, and one that starts with
/// `$CREDENTIALS_DIRECTORY` names a systemd credential.
#[derive(Clone, Debug)]
pub struct SettingPath {
    path: PathBuf,
    shared: PathBuf,
}

impl SettingPath {
    /// What every process with these settings can lock. Each unit has its own copy of a credential,
    /// so for one of those it is the settings' folder.
    pub fn shared(&self) -> &Path {
        &self.shared
    }
}

impl<'de> Deserialize<'de> for SettingPath {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let written = PathBuf::deserialize(deserializer)?;
        let folder = FOLDER.with_borrow(PathBuf::clone);
        let Ok(name) = written.strip_prefix("$CREDENTIALS_DIRECTORY") else {
            let path = folder.join(written);
            return Ok(Self {
                shared: path.clone(),
                path,
            });
        };
        // Without the variable, the path stays as written, and so fails only where it is needed.
        let credentials = std::env::var_os("CREDENTIALS_DIRECTORY");
        let path = credentials.map_or(written.clone(), |at| Path::new(&at).join(name));
        Ok(Self {
            path,
            shared: folder,
        })
    }
}

impl Deref for SettingPath {
    type Target = Path;

    fn deref(&self) -> &Path {
        &self.path
    }
}

thread_local! {
    /// The folder of the file being loaded. Serde has no other way to pass it down.
    static FOLDER: RefCell<PathBuf> = RefCell::default();
}

fn describe(text: &str, offset: usize) -> String {
    let before = text.get(..offset).unwrap_or(text);
    let number = before.matches('\n').count() + 1;
    let line = text.lines().nth(number - 1).unwrap_or_default();
    match line.split_once('=') {
        Some((key, _)) if !key.trim().contains(char::is_control) => {
            format!(", line {number}, key `{}`", key.trim())
        }
        _ => format!(", line {number}"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug, Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Example {
        pin_file: SettingPath,
    }

    #[test]
    fn relative_path_starts_beside_the_file() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("a.toml");
        std::fs::write(&path, "pin_file = 'secrets/pin'\r\n").unwrap();
        let example: Example = load(&path).unwrap();
        assert_eq!(&*example.pin_file, folder.path().join("secrets/pin"));
    }

    #[test]
    fn unknown_key_is_named_without_its_value() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("a.toml");
        std::fs::write(&path, "pin_file = 'a'\n\npin = 'hunter2'\n").unwrap();
        let error = load::<Example>(&path).unwrap_err().to_string();
        assert!(error.contains("a.toml, line 3, key `pin`"), "{error}");
        assert!(!error.contains("hunter2"), "{error}");
    }
}
