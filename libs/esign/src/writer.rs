//! Writes compact XML, in which users' text stays text.

use std::fmt::{self, Display, Write};

/// An element. Its `Display` is the XML.
#[derive(Clone)]
pub struct Node {
    name: &'static str,
    attributes: String,
    content: String,
}

impl Node {
    pub(crate) fn new(name: &'static str) -> Self {
        Self {
            name,
            attributes: String::new(),
            content: String::new(),
        }
    }

    pub(crate) fn with(mut self, name: &'static str, value: impl Display) -> Self {
        self.attributes += &format!(" {name}=\"{}\"", Escaped(&value.to_string()));
        self
    }

    pub(crate) fn text(mut self, text: impl Display) -> Self {
        self.content += &Escaped(&text.to_string()).to_string();
        self
    }

    pub(crate) fn base64(self, bytes: &[u8]) -> Self {
        self.text(base64::display::Base64Display::new(
            bytes,
            &base64::prelude::BASE64_STANDARD,
        ))
    }

    pub(crate) fn child(mut self, child: Self) -> Self {
        self.content += &child.to_string();
        self
    }

    pub(crate) fn children(self, children: impl IntoIterator<Item = Self>) -> Self {
        children.into_iter().fold(self, Self::child)
    }
}

impl Display for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "<{0}{1}>{2}</{0}>",
            self.name, self.attributes, self.content
        )
    }
}

struct Escaped<'a>(&'a str);

impl Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|character| match character {
            '&' => f.write_str("&amp;"),
            '<' => f.write_str("&lt;"),
            '>' => f.write_str("&gt;"),
            '"' => f.write_str("&quot;"),
            // XML forbids most of these, and .NET's verifier mishandles references to the rest.
            '\u{fffe}' | '\u{ffff}' | '\u{2028}' => f.write_char(' '),
            control if control.is_control() => f.write_char(' '),
            other => f.write_char(other),
        })
    }
}
