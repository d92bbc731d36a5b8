//! Other people's text on a terminal, and questions to the person at it.

use std::io::Write;

use anyhow::{Result, ensure};

/// Escapes whatever could move the cursor, or reorder the line around it.
pub(crate) fn plain(text: &str) -> String {
    let escape = |character: char| match character {
        '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}' | '\u{2028}' | '\u{2029}' => {
            character.escape_unicode().to_string()
        }
        control if control.is_control() => control.escape_unicode().to_string(),
        other => other.to_string(),
    };
    text.chars().map(escape).collect()
}

/// Anything but "y" or "yes" is no.
pub(crate) fn confirm(question: &str) -> Result<bool> {
    eprint!("{question} [y/N] ");
    std::io::stderr().flush()?;
    let mut answer = String::new();
    ensure!(
        std::io::stdin().read_line(&mut answer)? > 0,
        "there is no terminal to ask at; use --secrets-stdin"
    );
    Ok(["y", "yes"].contains(&answer.trim().to_lowercase().as_str()))
}

#[cfg(test)]
mod tests {
    #[test]
    fn text_cannot_steer_the_terminal() {
        assert_eq!(
            super::plain("पट्टा\x1b[2K\r\u{202e}"),
            "पट्टा\\u{1b}[2K\\u{d}\\u{202e}"
        );
    }
}
