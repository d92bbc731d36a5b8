//! The signatures that a PDF's form holds, and whether each is intact (ISO 32000-1, 12.8).

use std::ops::Range;

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::Offset;
use muhar_pki::{AnyCms, Certificate, HashAlgorithm, Unproven};
use muhar_validation::timestamp::Token;

use crate::changes::{self, Changes};
use crate::document::Document;
use crate::error::{Result, unsupported};
use crate::form::{Field, Form, is_timestamp};
use crate::object::{Id, Object};
use crate::revision::MAX_SIGNATURES;
use crate::store::{self, Store};
use crate::syntax::{bytes_of, text_of};
use crate::{Error, Password, Warning};

/// A PDF that is open to have its signatures checked.
#[doc(hidden)]
pub struct Signed<'a> {
    file: &'a [u8],
    password: Option<&'a Password>,
    document: Document<'a>,
}

/// All but `signer` is the signer's own word, and is worth something only if that is `Ok`.
#[doc(hidden)]
pub struct Signature {
    pub field: String,
    pub time: Option<Timestamp>,
    pub reason: Option<String>,
    pub location: Option<String>,
    pub is_timestamp: bool,
    pub cms: Option<AnyCms>,
    /// The certificate that verifies it over the bytes that it names.
    pub signer: Result<Certificate, Unproven>,
    /// Its own value, if that is all that it leaves out of the file's first `length` bytes.
    pub gap: Option<Range<usize>>,
    pub length: usize,
    id: Id,
}

#[doc(hidden)]
impl<'a> Signed<'a> {
    pub fn open(file: &'a [u8], password: Option<&'a Password>) -> Result<Self> {
        let document = Document::open(file, password)?;
        Ok(Self {
            file,
            password,
            document,
        })
    }

    /// Oldest first.
    pub fn signatures(&self) -> Result<Vec<Signature>> {
        let form = Form::read(&self.document, &self.document.catalog()?.1)?;
        read_all(self.file, &self.document, &form)
    }

    pub fn changes_after(&self, signature: &Signature) -> Changes {
        match signature.gap {
            None => Changes::other("it leaves out more of the file than its own value"),
            Some(_) => changes::after(self.file, signature.length, signature.id, self.password),
        }
    }

    /// The validation data that the document keeps.
    pub fn store(&self) -> Result<Store> {
        store::read(&self.document)
    }

    /// Whether its permissions allow validation data, and perhaps the field for a timestamp.
    pub fn check_may_extend(&self, with_timestamp: bool) -> Result<()> {
        let encryption = self.document.encryption.as_ref();
        encryption.map_or(Ok(()), |encryption| {
            encryption.check_may_sign(with_timestamp)
        })
    }

    /// The bytes to append so that it keeps this too. There are none if it has it all.
    pub fn update_store(&self, more: &Store) -> Result<Vec<u8>> {
        self.check_may_extend(false)?;
        store::update(&self.document, more)
    }
}

/// A file with too many signatures to check gets no warning, and can still be signed.
pub(crate) fn broken_ones(file: &[u8], document: &Document<'_>, form: &Form) -> Vec<Warning> {
    let warning = |signature: Signature| match signature.signer {
        Err(Unproven::Broken(cause)) => Some(Warning::Broken(signature.field, cause)),
        _ => None,
    };
    let all = read_all(file, document, form).unwrap_or_default();
    all.into_iter().filter_map(warning).collect()
}

fn read_all(file: &[u8], document: &Document<'_>, form: &Form) -> Result<Vec<Signature>> {
    let signed: Vec<_> = form
        .signatures
        .iter()
        .filter(|field| field.is_signed)
        .collect();
    if signed.len() > MAX_SIGNATURES {
        return Err(unsupported(format!(
            "the PDF has over {MAX_SIGNATURES} signatures"
        )));
    }
    let all = signed.into_iter().map(|field| read(file, document, field));
    let mut all = all.collect::<Result<Vec<_>>>()?;
    all.sort_by_key(|signature| signature.length);
    Ok(all)
}

fn read(file: &[u8], document: &Document<'_>, field: &Field) -> Result<Signature> {
    let value = document.dictionary(document.dictionary(&field.id.into())?.get("V"))?;
    let text = |key| Ok::<_, Error>(text_of(&document.get(&value, key)?));
    let contents = bytes_of(value.get("Contents")).unwrap_or_default();
    let ranges = ranges(&document.array(&value, "ByteRange")?, file.len());
    let kind = document.get(&value, "SubFilter")?;
    let cms = match kind.is("adbe.x509.rsa_sha1") {
        true => Err(Unproven::Unchecked(
            "it is of the old kind adbe.x509.rsa_sha1",
        )),
        false => AnyCms::read(&contents),
    };
    let signer = match (&cms, &ranges) {
        (_, None) => Err(Unproven::Broken(
            "the bytes that it names are not in the file",
        )),
        (Err(cause), _) => Err(*cause),
        (Ok(cms), Some(ranges)) => {
            let parts: Vec<_> = ranges.iter().map(|range| &file[range.clone()]).collect();
            verify(&kind, cms, &parts).cloned()
        }
    };
    let gap = match ranges.as_deref() {
        Some([before, after]) if before.start == 0 => Some(before.end..after.start),
        _ => None,
    };
    let is_own_value = |gap: &Range<usize>| match &file[gap.clone()] {
        written @ [b'<', .., b'>'] => bytes_of(&Object::Verbatim(written.into())) == Some(contents),
        _ => false,
    };
    Ok(Signature {
        field: field.name.clone(),
        time: text("M")?.as_deref().and_then(read_date),
        reason: text("Reason")?,
        location: text("Location")?,
        is_timestamp: is_timestamp(&value),
        cms: cms.ok(),
        signer,
        gap: gap.filter(is_own_value),
        length: ranges
            .and_then(|mut all| all.pop())
            .map_or(0, |last| last.end),
        id: field.id,
    })
}

/// They rise, so that no byte is hashed twice.
fn ranges(numbers: &[Object], length: usize) -> Option<Vec<Range<usize>>> {
    let (pairs, []) = numbers.as_chunks() else {
        return None;
    };
    let mut reached = 0;
    let range = |[start, count]: &[Object; 2]| {
        let start = start.size().filter(|&start| start >= reached)?;
        reached = start
            .checked_add(count.size()?)
            .filter(|&end| end <= length)?;
        Some(start..reached)
    };
    pairs
        .iter()
        .map(range)
        .collect::<Option<Vec<_>>>()
        .filter(|all| !all.is_empty())
}

fn verify<'a>(
    kind: &Object,
    cms: &'a AnyCms,
    parts: &[&[u8]],
) -> Result<&'a Certificate, Unproven> {
    let is_detached = kind.is("adbe.pkcs7.detached") || kind.is("ETSI.CAdES.detached");
    match &cms.content {
        _ if kind.is("ETSI.RFC3161") => Token::of(cms)?.verify(parts),
        None if is_detached => cms.verify(&cms.hash.hash_parts(parts)),
        Some(hash) if kind.is("adbe.pkcs7.sha1") => {
            match *hash == HashAlgorithm::Sha1.hash_parts(parts) {
                true => cms.verify(&cms.hash.hash(hash)),
                false => Err(Unproven::Broken("the bytes that it covers have changed")),
            }
        }
        _ => Err(Unproven::Unchecked(
            "its SubFilter is not a standard one, or does not suit it",
        )),
    }
}

/// Like `D:20270102153000+05'30'` (7.9.4). One with no seconds or no zone says too little.
fn read_date(text: &str) -> Option<Timestamp> {
    let (local, zone) = text.trim_start_matches("D:").split_at_checked(14)?;
    let zone = match zone.starts_with('Z') {
        true => "+0000".into(),
        false => format!("{:0<5}", zone.replace('\'', "")),
    };
    let (sign, digits) = zone
        .split_at_checked(1)
        .filter(|(sign, _)| ["+", "-"].contains(sign))?;
    let digits = i32::from(digits.parse::<u16>().ok()?);
    let seconds = (digits / 100 * 3600 + digits % 100 * 60) * if sign == "-" { -1 } else { 1 };
    let local = DateTime::strptime("%Y%m%d%H%M%S", local).ok()?;
    Offset::from_seconds(seconds).ok()?.to_timestamp(local).ok()
}
