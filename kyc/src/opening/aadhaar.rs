//! An Aadhaar offline e-KYC file, as UIDAI gives it or as a person has unpacked it (eSign 3.3, 4.2.1).

use std::io::{Cursor, Read};

use jiff::Timestamp;
use muhar_esign::aadhaar::{Aadhaar, Error};
use zip::ZipArchive;

use super::Sources;
use super::fields::{Flaw, need};

const MAX_XML_BYTES: u64 = 512 << 10;
const UNREADABLE: Flaw = Flaw {
    field: "source",
    rule: "This is not an Aadhaar offline e-KYC file. Choose the ZIP from UIDAI, or the XML inside it.",
};
const WRONG_CODE: Flaw = Flaw {
    field: "share_code",
    rule: "The share code does not open this file.",
};

pub(crate) struct Offered<'a> {
    pub(crate) file: &'a [u8],
    pub(crate) share_code: &'a str,
    pub(crate) mobile: &'a str,
    pub(crate) email: &'a str,
}

impl Offered<'_> {
    /// What UIDAI says, and the XML in which it said so.
    pub(crate) fn check(
        &self,
        sources: &Sources,
        now: Timestamp,
    ) -> Result<(Aadhaar, String), Flaw> {
        let bytes = if self.file.starts_with(b"PK") {
            self.unpack()?
        } else {
            self.file.into()
        };
        let xml = muhar_esign::decode(&bytes).map_err(|_| UNREADABLE)?;
        let aadhaar = Aadhaar::verify(&xml, &sources.uidai).map_err(|error| match error {
            Error::Malformed => UNREADABLE,
            Error::NotFromUidai => Flaw { field: "source", rule: "The file's signature is not UIDAI's, or the file has been edited. Download a new one." },
        })?;
        let require = |is_met: bool, field, rule| need(is_met.then_some(()), field, rule);
        require(
            sources.is_fresh(aadhaar.made, now),
            "source",
            "The file is too old. Download a new one from UIDAI.",
        )?;
        require(
            aadhaar.has_mobile(self.mobile, self.share_code),
            "share_code",
            "The share code is wrong, or your mobile number is not the one that Aadhaar has.",
        )?;
        let is_other =
            !self.email.is_empty() && aadhaar.has_email(self.email, self.share_code) == Some(false);
        require(
            !is_other,
            "",
            "Aadhaar has another email address for you. Start again with that one, or with none.",
        )?;
        Ok((aadhaar, xml))
    }

    fn unpack(&self) -> Result<Vec<u8>, Flaw> {
        let mut archive = ZipArchive::new(Cursor::new(self.file)).map_err(|_| UNREADABLE)?;
        let is_xml =
            |name: &str| name.to_lowercase().ends_with(".xml") && !name.starts_with("__MACOSX");
        let place = (0..archive.len())
            .find(|&place| archive.name_for_index(place).is_some_and(is_xml))
            .ok_or(UNREADABLE)?;
        let entry = archive
            .by_index_decrypt(place, self.share_code.as_bytes())
            .map_err(|error| match error {
                zip::result::ZipError::InvalidPassword => WRONG_CODE,
                _ => UNREADABLE,
            })?;
        // One wrong password in 256 passes ZipCrypto's own check, and fails here.
        let mut xml = Vec::new();
        entry
            .take(MAX_XML_BYTES)
            .read_to_end(&mut xml)
            .map_err(|_| WRONG_CODE)?;
        Ok(xml)
    }
}
