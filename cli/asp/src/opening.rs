//! What every command that opens a PDF has: its password, and notes on what it finds.

use std::fmt::Display;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::Args;
use muhar_asp::pdf::Password;
use muhar_terminal::plain;

#[derive(Args)]
pub struct Opening {
    /// Holds an encrypted PDF's password: its user's, or its owner's. The PDF stays encrypted.
    #[arg(long, value_name = "FILE")]
    pdf_password_file: Option<PathBuf>,
}

impl Opening {
    pub(crate) fn password(&self) -> Result<Option<Password>> {
        let text = self
            .pdf_password_file
            .as_deref()
            .map(muhar_files::read_text);
        let text = text.transpose().context("--pdf-password-file")?;
        Ok(text.map(|text| Password::new(text.trim_end_matches(['\r', '\n']))))
    }
}

pub(crate) fn note(path: &Path, text: impl Display) {
    eprintln!("{}", plain(&format!("Note on {}: {text}", path.display())));
}
