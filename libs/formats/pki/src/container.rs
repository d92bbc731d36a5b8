//! The files that people hold in place of a key or a certificate: what each is, and what to do.

use anyhow::{Context, Result, bail, ensure};
use der::asn1::ObjectIdentifier;
use der::{AnyRef, Decode, Encode, Reader, SliceReader, Tag, Tagged};
use x509_cert::crl::CertificateList;
use x509_cert::request::CertReq;
use x509_cert::spki::{AlgorithmIdentifierRef, SubjectPublicKeyInfoRef};

const SIGNED_DATA: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.113549.1.7.2");

/// Fails on a Java keystore or an archive.
pub(crate) fn refuse_known(bytes: &[u8], wanted: &str) -> Result<()> {
    match bytes {
        [0xfe, 0xed, 0xfe, 0xed, ..] | [0xce, 0xce, 0xce, 0xce, ..] => bail!(
            "it is a Java keystore (JKS or JCEKS); {}",
            match wanted {
                "PRIVATE KEY" =>
                    "convert it with `keytool -importkeystore -srckeystore FILE -destkeystore key.p12 -deststoretype PKCS12`",
                _ =>
                    "take out its certificates with `keytool -list -rfc -keystore FILE > certificates.pem`",
            }
        ),
        [b'P', b'K', 3, 4, ..] => bail!("it is a ZIP archive; unpack it, and give the file inside"),
        _ => Ok(()),
    }
}

/// For a reader that has no password to give.
pub(crate) fn refuse_pkcs12(der: &[u8], wanted: &str) -> Result<()> {
    let (what, options) = match wanted {
        "PRIVATE KEY" => ("key", "-nocerts -noenc -out key.pem"),
        _ => ("certificates", "-nokeys -out certificates.pem"),
    };
    ensure!(
        !is_pkcs12(der),
        "it is a PKCS#12 file (.p12, .pfx, or a newer Java keystore); take out its {what} with `openssl pkcs12 -legacy -in FILE {options}`"
    );
    Ok(())
}

/// It starts with the version 3. A key's version is 0 or 1.
pub(crate) fn is_pkcs12(ber: &[u8]) -> bool {
    inside_sequence(ber).starts_with(&[2, 1, 3, 0x30])
}

/// What a PEM file would call it.
pub(crate) fn label(der: &[u8]) -> Option<&'static str> {
    let inside = inside_sequence(der);
    let is_encrypted = |parts: Vec<AnyRef<'_>>| {
        let is_algorithm = |how: AnyRef<'_>| how.decode_as::<AlgorithmIdentifierRef<'_>>().is_ok();
        matches!(parts[..], [how, key] if key.tag() == Tag::OctetString && is_algorithm(how))
    };
    Some(match inside {
        [2, 1, 0 | 1, ..] => "PRIVATE KEY",
        [6, 9, rest @ ..] if rest.starts_with(SIGNED_DATA.as_bytes()) => "PKCS7",
        _ if x509_cert::Certificate::from_der(der).is_ok() => "CERTIFICATE",
        _ if CertReq::from_der(der).is_ok() => "CERTIFICATE REQUEST",
        _ if CertificateList::from_der(der).is_ok() => "X509 CRL",
        _ if SubjectPublicKeyInfoRef::from_der(der).is_ok() => "PUBLIC KEY",
        _ if parts(inside).is_some_and(is_encrypted) => "ENCRYPTED PRIVATE KEY",
        _ => return None,
    })
}

/// The certificates of a `.p7b`, byte for byte and in its order (RFC 5652, 5.2).
pub(crate) fn bundled(der: &[u8]) -> Result<Vec<Vec<u8>>> {
    let read = || {
        let content = *parts(AnyRef::from_der(der).ok()?.value())?.get(1)?;
        let fields = parts(AnyRef::from_der(content.value()).ok()?.value())?;
        let certificates = fields.iter().find(|field| field.tag().octet() == 0xa0);
        let certificates = parts(certificates.map_or(&[], |set| set.value()))?;
        let encoded = certificates.iter().map(|each| each.to_der().ok());
        let is_signed = !fields.last()?.value().is_empty();
        Some((encoded.collect::<Option<Vec<_>>>()?, is_signed))
    };
    let (certificates, is_signed) = read().context(
        "it is a PKCS#7 bundle (.p7b) that is cut short or not in DER; take out its certificates with `openssl pkcs7 -inform DER -in FILE -print_certs -out certificates.pem`",
    )?;
    ensure!(
        !is_signed,
        "it is a signature (.p7s); give the certificate itself"
    );
    ensure!(
        !certificates.is_empty(),
        "it is a PKCS#7 bundle (.p7b) with no certificate in it"
    );
    Ok(certificates)
}

/// What follows the header, whose length may be of any of BER's forms.
fn inside_sequence(ber: &[u8]) -> &[u8] {
    match ber {
        [0x30, length @ 0x80..=0xff, rest @ ..] => {
            rest.get(usize::from(length & 0x7f)..).unwrap_or_default()
        }
        [0x30, _, rest @ ..] => rest,
        _ => &[],
    }
}

fn parts(der: &[u8]) -> Option<Vec<AnyRef<'_>>> {
    let (mut reader, mut all) = (SliceReader::new(der).ok()?, Vec::new());
    while !reader.is_finished() {
        all.push(reader.decode().ok()?);
    }
    Some(all)
}
