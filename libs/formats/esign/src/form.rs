//! Form fields, however a browser or an SDK sent them.

use std::convert::Infallible;

use futures_util::{FutureExt, stream};
use percent_encoding::percent_decode;

const MAX_FIELDS: usize = 64;

/// Values stay bytes, because an XML value may declare its own encoding.
#[derive(Default)]
pub struct Form(Vec<Field>);

struct Field {
    name: String,
    file_name: Option<String>,
    value: Vec<u8>,
}

impl Form {
    /// Reads a multipart body if the content type says so, and otherwise a URL-encoded one.
    pub fn from_body(content_type: &[u8], body: &[u8]) -> Self {
        match multer::parse_boundary(String::from_utf8_lossy(content_type)) {
            // The whole body is at hand, so the parser never waits.
            Ok(boundary) => Self::multipart(body, boundary)
                .now_or_never()
                .and_then(Result::ok)
                .unwrap_or_default(),
            Err(_) => Self::url_encoded(body),
        }
    }

    pub fn url_encoded(bytes: &[u8]) -> Self {
        let field = |pair: &[u8]| {
            let at = pair.iter().position(|&byte| byte == b'=')?;
            Some(Field {
                name: String::from_utf8(url_decode(&pair[..at])).ok()?,
                file_name: None,
                value: url_decode(&pair[at + 1..]),
            })
        };
        let pairs = bytes.split(|&byte| byte == b'&');
        Self(pairs.filter_map(field).take(MAX_FIELDS).collect())
    }

    async fn multipart(body: &[u8], boundary: String) -> multer::Result<Self> {
        let body = stream::iter([Ok::<_, Infallible>(body.to_vec())]);
        let (mut parts, mut fields) = (multer::Multipart::new(body, boundary), Vec::new());
        while fields.len() < MAX_FIELDS
            && let Some(part) = parts.next_field().await?
        {
            fields.push(Field {
                name: part.name().unwrap_or_default().into(),
                file_name: part.file_name().map(Into::into),
                value: part.bytes().await?.into(),
            });
        }
        Ok(Self(fields))
    }

    pub fn and(mut self, other: Self) -> Self {
        self.0.extend(other.0);
        self
    }

    /// The first field with one of these names, in any letter case.
    pub fn bytes(&self, names: &[&str]) -> Option<&[u8]> {
        let is_wanted = |name: &str| names.iter().any(|wanted| wanted.eq_ignore_ascii_case(name));
        let field = self.0.iter().find(|field| is_wanted(&field.name))?;
        Some(&field.value)
    }

    pub fn text(&self, names: &[&str]) -> Option<&str> {
        str::from_utf8(self.bytes(names)?).ok()
    }

    /// The uploads, each with its file's name.
    pub fn into_files(self) -> impl Iterator<Item = (String, Vec<u8>)> {
        self.0.into_iter().filter_map(|field| {
            let file_name = field.file_name.filter(|name| !name.is_empty())?;
            Some((file_name, field.value))
        })
    }
}

pub(crate) fn url_decode(bytes: &[u8]) -> Vec<u8> {
    let space = |&byte: &u8| if byte == b'+' { b' ' } else { byte };
    let spaced: Vec<_> = bytes.iter().map(space).collect();
    percent_decode(&spaced).collect()
}
