//! Writes compact XML, in which users' text stays text.

use std::fmt::{self, Display};

use base64::prelude::{BASE64_STANDARD, Engine};

/// An element. Its `Display` is the XML.
#[derive(Clone)]
pub struct Node {
    name: &'static str,
    attributes: Vec<(&'static str, String)>,
    content: String,
}

impl Node {
    pub fn new(name: &'static str) -> Self {
        Self {
            name,
            attributes: Vec::new(),
            content: String::new(),
        }
    }

    /// Sets an attribute. One that is there already keeps its place.
    pub fn with(mut self, name: &'static str, value: impl Display) -> Self {
        let value = value.to_string();
        match self.attributes.iter_mut().find(|(known, _)| *known == name) {
            Some((_, old)) => *old = value,
            None => self.attributes.push((name, value)),
        }
        self
    }

    pub fn text(mut self, text: impl Display) -> Self {
        escape(&text.to_string(), &mut self.content);
        self
    }

    pub fn base64(mut self, bytes: &[u8]) -> Self {
        BASE64_STANDARD.encode_string(bytes, &mut self.content);
        self
    }

    pub fn child(mut self, child: Self) -> Self {
        child.write(&mut self.content);
        self
    }

    pub fn children(self, children: impl IntoIterator<Item = Self>) -> Self {
        children.into_iter().fold(self, Self::child)
    }

    fn write(&self, xml: &mut String) {
        xml.extend(["<", self.name]);
        for (name, value) in &self.attributes {
            xml.extend([" ", name, "=\""]);
            escape(value, xml);
            xml.push('"');
        }
        xml.extend([">", &self.content, "</", self.name, ">"]);
    }
}

impl Display for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut xml = String::new();
        self.write(&mut xml);
        f.write_str(&xml)
    }
}

fn escape(text: &str, xml: &mut String) {
    xml.reserve(text.len());
    for character in text.chars() {
        match character {
            '&' => xml.push_str("&amp;"),
            '<' => xml.push_str("&lt;"),
            '>' => xml.push_str("&gt;"),
            '"' => xml.push_str("&quot;"),
            // XML forbids most of these, and .NET's verifier mishandles references to the rest.
            '\u{fffe}' | '\u{ffff}' | '\u{2028}' => xml.push(' '),
            control if control.is_control() => xml.push(' '),
            other => xml.push(other),
        }
    }
}
