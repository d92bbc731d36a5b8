//! What commands show to a person, and ask of one.

mod process;

use std::io::{Read, Write};

use anyhow::{Context, Result, ensure};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
pub use process::{REFUSED, STOP_WITH_PARENT, begin, exit};
use zeroize::Zeroizing;

const MAX_INPUT_BYTES: usize = 64 << 10;
const NO_TERMINAL: &str = "there is no terminal to ask at; --help names the option for scripts";

/// To standard output, as text that cannot steer the terminal.
pub fn print(lines: impl IntoIterator<Item = String>) -> Result<()> {
    let mut output = std::io::stdout().lock();
    for line in lines {
        writeln!(output, "{}", plain(&line))?;
    }
    Ok(())
}

/// Escapes whatever could move the cursor, or reorder the line around it.
pub fn plain(text: &str) -> String {
    escaped(text, |character| character.escape_unicode().to_string())
}

/// As [`print`], with JSON's own escapes.
pub fn print_json(json: &str) -> Result<()> {
    let escape = |character| format!("\\u{:04x}", u32::from(character));
    print(json.lines().map(|line| escaped(line, escape)))
}

fn escaped(text: &str, escape: fn(char) -> String) -> String {
    let each = |character: char| match character {
        '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}' | '\u{2028}' | '\u{2029}' => {
            escape(character)
        }
        control if control.is_control() => escape(control),
        other => other.to_string(),
    };
    text.chars().map(each).collect()
}

/// Anything but "y" or "yes" is no.
pub fn confirm(question: &str) -> Result<bool> {
    Ok(["y", "yes"].contains(&ask(&format!("{question} [y/N]"))?.to_lowercase().as_str()))
}

pub fn ask(question: &str) -> Result<String> {
    eprint!("{question} ");
    std::io::stderr().flush()?;
    let mut answer = String::new();
    ensure!(std::io::stdin().read_line(&mut answer)? > 0, NO_TERMINAL);
    Ok(answer.trim().into())
}

/// What is typed is not shown.
pub fn ask_secret(name: &str) -> Result<Zeroizing<String>> {
    let typed = rpassword::prompt_password(format!("{name}: "));
    Ok(typed.context(NO_TERMINAL)?.into())
}

/// All of standard input, which may hold secrets.
pub fn read_input() -> Result<Zeroizing<String>> {
    let mut bytes = Zeroizing::new(Vec::with_capacity(MAX_INPUT_BYTES + 1));
    muhar_files::open("-".as_ref())?
        .take(MAX_INPUT_BYTES as u64 + 1)
        .read_to_end(&mut bytes)?;
    ensure!(
        bytes.len() <= MAX_INPUT_BYTES,
        "standard input is over 64 KB"
    );
    muhar_files::decode_text(&bytes).context("standard input")
}

/// Passphrases from prompts, or one to a line from standard input. Never from a command line (I9).
pub struct Passphrases(Option<std::vec::IntoIter<Zeroizing<String>>>);

impl Passphrases {
    pub fn new(from_stdin: bool) -> Result<Self> {
        let split = |text: Zeroizing<String>| {
            let lines = text.split(['\n', '\r']);
            let lines = lines.filter(|line| !line.trim().is_empty());
            Vec::from_iter(lines.map(|line| line.to_owned().into())).into_iter()
        };
        Ok(Self(from_stdin.then(read_input).transpose()?.map(split)))
    }

    pub fn can_ask(&self) -> bool {
        self.0.is_none()
    }

    /// Without the white space around it, which nobody can see.
    pub fn take(&mut self, name: &str) -> Result<Zeroizing<String>> {
        let typed = match &mut self.0 {
            None => ask_secret(name)?,
            Some(lines) => lines
                .next()
                .with_context(|| format!("standard input has no line for this: {name}"))?,
        };
        Ok(typed.trim().to_owned().into())
    }
}

pub fn complete(shell: clap_complete::Shell, mut command: clap::Command) -> Result<()> {
    let (name, mut script) = (command.get_name().to_owned(), Vec::new());
    clap_complete::generate(shell, &mut command, name, &mut script);
    Ok(std::io::stdout().write_all(&script)?)
}

/// It shows only on a terminal. Call it with what is done, and the total.
pub fn progress_bar(verb: &'static str) -> Result<impl FnMut(u64, u64)> {
    let style = ProgressStyle::with_template("{msg} {wide_bar} {percent}%, {eta} left")?;
    let bar = ProgressBar::new(1000)
        .with_style(style)
        .with_message(verb)
        .with_finish(ProgressFinish::AndClear);
    Ok(move |done: u64, total: u64| {
        let position = done * 1000 / total.max(1);
        if position != bar.position() {
            bar.set_position(position);
        }
    })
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
