//! Key and certificate files as people hold them: PEM, bare base64, DER or a PKCS#7 bundle.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use zeroize::Zeroizing;

use crate::container;

const LOCKED: &str = "the key is under a passphrase; decrypt it with `openssl pkey`";

pub fn to_pem(label: &str, der: &[u8]) -> String {
    der::pem::encode_string(label, der::pem::LineEnding::LF, der).expect("our labels are valid")
}

/// The DER of each object in the file whose PEM label ends in `wanted`; at least one.
pub(crate) fn read(path: &Path, wanted: &str) -> Result<Vec<Zeroizing<Vec<u8>>>> {
    let bytes = muhar_files::read(path)?;
    let open = || {
        ensure!(!bytes.is_empty(), "it is empty");
        container::refuse_known(&bytes, wanted)?;
        let objects = decode(&bytes, wanted).or_else(|error| {
            let bundle = |label| decode(&bytes, label).ok();
            let labels = ["PKCS7", "CMS", "PKCS #7 SIGNED DATA"];
            labels.into_iter().find_map(bundle).ok_or(error)
        })?;
        let mut all = Vec::new();
        for der in objects {
            container::refuse_pkcs12(&der, wanted)?;
            // Windows labels a bundle CERTIFICATE, so the content decides.
            match (container::label(&der), wanted) {
                (Some("PKCS7"), "CERTIFICATE") => {
                    all.extend(container::bundled(&der)?.into_iter().map(Zeroizing::new))
                }
                (Some("PKCS7"), _) => bail!(
                    "it is a PKCS#7 bundle (.p7b), which holds certificates, but no {wanted}; give the key's own file"
                ),
                (Some("ENCRYPTED PRIVATE KEY"), "PRIVATE KEY") => bail!(LOCKED),
                (Some(label), _) if label != wanted => bail!("it holds {label}, but no {wanted}"),
                _ => all.push(der),
            }
        }
        Ok(all)
    };
    open().with_context(|| format!("cannot use {}", path.display()))
}

/// The contents of each PEM block with this label. There may be none.
pub fn read_blocks(path: &Path, label: &str) -> Result<Vec<Vec<u8>>> {
    let bytes = muhar_files::read(path)?;
    if !as_text(&bytes).contains(&format!("-----BEGIN {label}-----")) {
        return Ok(Vec::new());
    }
    Ok(decode(&bytes, label)?
        .iter()
        .map(|block| block.to_vec())
        .collect())
}

/// The file's bytes if it is PKCS#12, in binary or base64.
pub fn read_pkcs12(path: &Path) -> Result<Option<Zeroizing<Vec<u8>>>> {
    let bytes = muhar_files::read(path)?;
    let decoded = decode(&bytes, "PKCS12").ok().and_then(|mut all| all.pop());
    Ok(decoded.filter(|ber| container::is_pkcs12(ber)))
}

pub(crate) fn decode(bytes: &[u8], wanted: &str) -> Result<Vec<Zeroizing<Vec<u8>>>> {
    // No text starts with a long or an indefinite length, so such a file is binary even if damaged.
    let is_der = <der::AnyRef as der::Decode>::from_der(bytes).is_ok();
    if matches!(bytes, [0x30, length, ..] if is_der || (0x80..=0x84).contains(length)) {
        return Ok(vec![Zeroizing::new(bytes.to_vec())]);
    }
    let text = as_text(bytes);
    if !text.contains("-----BEGIN ") {
        let der = base64(&text).ok().filter(|der| der.starts_with(&[0x30]));
        return Ok(vec![der.context("the file is neither PEM nor DER")?]);
    }

    let (mut found, mut others) = (Vec::new(), Vec::new());
    for block in text.split("-----BEGIN ").skip(1) {
        let (label, rest) = block.split_once("-----").context("a BEGIN line is cut")?;
        let (body, _) = rest
            .split_once("-----END ")
            .context("an END line is missing")?;
        if !label.ends_with(wanted) {
            others.push(label);
            continue;
        }
        let is_locked = label.starts_with("ENCRYPTED") || body.contains("ENCRYPTED");
        ensure!(!is_locked, LOCKED);
        found.push(base64(body).with_context(|| format!("the {label} block is not base64"))?);
    }
    if found.is_empty() {
        bail!("it holds {}, but no {wanted}", others.join(", "));
    }
    Ok(found)
}

/// Only the armour has to be text: the notes that tools put around it may be in any code page.
fn as_text(bytes: &[u8]) -> Zeroizing<String> {
    let lossy = |_| Zeroizing::new(String::from_utf8_lossy(bytes).into_owned());
    muhar_files::decode_text(bytes).unwrap_or_else(lossy)
}

fn base64(text: &str) -> Result<Zeroizing<Vec<u8>>> {
    let mut joined = Zeroizing::new(String::with_capacity(text.len()));
    joined.extend(text.split_whitespace());
    // The decoder's own error quotes the offending byte, which may belong to a private key.
    let der = BASE64_STANDARD.decode(&*joined).ok();
    Ok(Zeroizing::new(der.context("malformed base64")?))
}

#[cfg(test)]
mod tests {
    use super::*;

    const DER: &[u8] = &[0x30, 0x03, 0x02, 0x01, 0x07];

    #[test]
    fn every_saved_form_gives_the_same_der() {
        let pem = to_pem("CERTIFICATE", DER);
        let wide = pem.encode_utf16().flat_map(u16::to_le_bytes);
        for saved in [
            DER.to_vec(),
            b"MAMCAQc=\r\n".to_vec(),
            pem.replace('\n', "\r\n  ").into_bytes(),
            [b"Bag Attributes: caf\xe9\n", pem.as_bytes()].concat(),
            format!("\u{feff}{}{pem}", to_pem("PRIVATE KEY", b"other")).into_bytes(),
            [0xff, 0xfe].into_iter().chain(wide).collect(),
        ] {
            let found = decode(&saved, "CERTIFICATE").unwrap();
            assert_eq!(found, [Zeroizing::new(DER.to_vec())]);
        }
    }

    #[test]
    fn wrong_kind_of_file_is_named() {
        let error = |label, wanted| {
            let pem = to_pem(label, DER);
            decode(pem.as_bytes(), wanted).unwrap_err().to_string()
        };
        assert_eq!(
            error("PRIVATE KEY", "CERTIFICATE"),
            "it holds PRIVATE KEY, but no CERTIFICATE"
        );
        assert!(error("ENCRYPTED PRIVATE KEY", "PRIVATE KEY").contains("passphrase"));
    }
}
