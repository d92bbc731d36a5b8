//! Checks a document against the hash that is to be signed, as the signing page does.

use anyhow::{Context, ensure};
use muhar_http_client::Endpoint;
use muhar_pki::{sha256, sha256_of_parts};
use muhar_protocol::DocHash;
use reqwest::Method;
use reqwest::header::ACCESS_CONTROL_ALLOW_ORIGIN;
use url::Url;

pub const MAX_DOCUMENT_BYTES: usize = 256 << 20;

pub enum Check {
    /// With the very bytes.
    Checked(Vec<u8>),
    NotChecked(String),
    Different,
}

/// No redirect is followed, so the document comes from the ASP's own origin.
pub(crate) async fn fetch(url: &Url, hash: DocHash) -> Check {
    let fetch = async {
        let request = Endpoint::new(url, None)?.request(Method::GET, url.clone());
        let mut response = request
            .send()
            .await
            .ok()
            .context("its server cannot be reached")?;
        ensure!(
            response.status().is_success(),
            "its server answered {}",
            response.status()
        );
        let mut bytes = Vec::new();
        while let Some(chunk) = response
            .chunk()
            .await
            .ok()
            .context("it did not come whole")?
        {
            bytes.extend(chunk);
            ensure!(bytes.len() <= MAX_DOCUMENT_BYTES, "it is over 256 MB");
        }
        if has_hash(&bytes, hash) {
            return Ok(Check::Checked(bytes));
        }
        // An ASP that lets no page fetch it may have only a viewer or a login there.
        let is_offered = response.headers().contains_key(ACCESS_CONTROL_ALLOW_ORIGIN);
        ensure!(
            is_offered,
            "its address gives something else, which may be only a page about it"
        );
        Ok(Check::Different)
    };
    fetch
        .await
        .unwrap_or_else(|cause| Check::NotChecked(cause.to_string()))
}

/// As a whole, or as a PDF that lacks only its signature.
pub(crate) fn has_hash(file: &[u8], DocHash(hash): DocHash) -> bool {
    around_gap(file).is_some_and(|parts| sha256_of_parts(&parts) == hash) || sha256(file) == hash
}

/// What the last byte range covers, if that is all but a signature's value which is still blank.
fn around_gap(file: &[u8]) -> Option<[&[u8]; 2]> {
    const KEY: &[u8] = b"/ByteRange";
    let after = &file[memchr::memmem::rfind(file, KEY)? + KEY.len()..];
    let list = after[..after.len().min(200)]
        .trim_ascii_start()
        .strip_prefix(b"[")?;
    let list = str::from_utf8(&list[..memchr::memchr(b']', list)?]).ok()?;
    let numbers: Option<Vec<usize>> = list
        .split_ascii_whitespace()
        .map(|each| each.parse().ok())
        .collect();
    let [0, start, end, rest] = numbers?[..] else {
        return None;
    };
    let [b'<', digits @ .., b'>'] = file.get(start..end)? else {
        return None;
    };
    let is_own_gap = file[..start].trim_ascii_end().ends_with(b"/Contents")
        && digits.iter().all(|digit| b"0 ".contains(digit))
        && file.len() - end == rest;
    is_own_gap.then(|| [&file[..start], &file[end..]])
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The pages' script passes the same ones.
    #[test]
    fn only_a_blank_signatures_own_gap_may_be_left_out() {
        let cases: Vec<serde_json::Value> =
            serde_json::from_str(include_str!("../../../../schemas/byte-ranges.json")).unwrap();
        assert!(cases.len() > 8);
        for case in cases {
            let [file, signed] =
                ["file", "signed"].map(|key| case[key].as_str().unwrap().as_bytes());
            assert_eq!(
                has_hash(file, DocHash(sha256(signed))),
                case["is_checked"],
                "{}",
                case["what"]
            );
        }
    }
}
