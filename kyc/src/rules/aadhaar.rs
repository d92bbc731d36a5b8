//! An Aadhaar offline e-KYC file, as UIDAI gives it or as a person has unpacked it (eSign 3.3, 4.2.1).

use std::io::{Cursor, Read};

use jiff::{SignedDuration, Timestamp};
use muhar_esign::KycData;
use muhar_esign::aadhaar::{Aadhaar, Error};
use muhar_pki::Certificate;
use zip::ZipArchive;

use super::fields::{self, Flaw, MAX_ADDRESS, MAX_NAME, MAX_STATE, require};
use super::photo;
use super::signed_source::is_fresh;

const MAX_XML_BYTES: u64 = 512 << 10;
const UNREADABLE: Flaw = Flaw {
    field: "source",
    rule: "This is not an Aadhaar offline e-KYC file. Choose the ZIP from UIDAI, or the XML inside it.",
};
const DAMAGED: Flaw = Flaw {
    field: "source",
    rule: "This Aadhaar file is damaged or incomplete. Download a new one. If that fails too, reload this page and choose another way to prove who you are.",
};
/// It sends the applicant back to the choice of a way.
const UNUSABLE: Flaw = Flaw {
    field: "session",
    rule: "The name, country or photograph in your Aadhaar record cannot be used. Have UIDAI update it, or choose another way to prove who you are.",
};
const WRONG_CODE: Flaw = Flaw {
    field: "share_code",
    rule: "The share code does not open this file. Type the one that you chose when you downloaded it.",
};

pub(crate) struct Offered<'a> {
    pub(crate) file: &'a [u8],
    pub(crate) share_code: &'a str,
    pub(crate) mobile: &'a str,
    pub(crate) email: &'a str,
}

impl Offered<'_> {
    /// What UIDAI says, in the form that an account can hold, and the XML in which it said so.
    pub(crate) fn check(
        &self,
        uidai: &[Certificate],
        max_age: SignedDuration,
        now: Timestamp,
    ) -> Result<(Aadhaar, String), Flaw> {
        let bytes = if self.file.starts_with(b"PK") {
            self.unpack()?
        } else {
            self.file.into()
        };
        let xml = muhar_esign::decode(&bytes).map_err(|_| UNREADABLE)?;
        let mut aadhaar = Aadhaar::verify(&xml, uidai).map_err(|error| match error {
            Error::Malformed if xml.contains("<OfflinePaperlessKyc") => DAMAGED,
            Error::Malformed => UNREADABLE,
            Error::NotFromUidai => Flaw { field: "source", rule: "The file's signature is not UIDAI's, or the file has been edited. Download a new one." },
        })?;

        require(
            is_fresh(aadhaar.made, max_age, now),
            "source",
            "The file is too old. Download a new one from UIDAI.",
        )?;
        require(
            aadhaar.has_mobile(self.mobile, self.share_code),
            "share_code",
            "The share code is wrong, or your mobile number is not the one that Aadhaar has. Check both, and try again.",
        )?;
        let is_other =
            !self.email.is_empty() && aadhaar.has_email(self.email, self.share_code) == Some(false);
        require(
            !is_other,
            "",
            "Aadhaar has another email address for you. Start again with that one, or with none.",
        )?;
        // What can still fail is nothing that the applicant could correct.
        aadhaar.data = fields::check(fit(aadhaar.data, self.mobile)).map_err(|_| UNUSABLE)?;
        aadhaar.photo = photo::viewable(aadhaar.photo).ok_or(UNUSABLE)?;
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

/// Nobody can edit a signed file, so what is malformed in it is left out, and never guessed.
fn fit(data: KycData, mobile: &str) -> KycData {
    let word = |text: &str, limit| {
        let word = fields::line(&legible(text), limit);
        word.filter(|word| !word.contains('?')).unwrap_or_default()
    };
    KycData {
        name: shortened(&legible(&data.name)),
        mobile: mobile.into(),
        kyc_type: fields::BY_AADHAAR.into(),
        address: legible(&data.address).chars().take(MAX_ADDRESS).collect(),
        state: word(&data.state, MAX_STATE),
        country: legible(&data.country),
        postal_code: fields::digits(&legible(&data.postal_code), 6).unwrap_or_default(),
        date_of_birth: fields::birth_date(&legible(&data.date_of_birth)).unwrap_or_default(),
        gender: word(&data.gender, 32),
        ..data
    }
}

/// One line, without what cannot be seen. A lost letter shows as a question mark.
fn legible(text: &str) -> String {
    let mut text = text.replace('\u{fffd}', "?");
    text.retain(|c| c.is_whitespace() || !fields::is_unfit(c));
    fields::line(&text, usize::MAX).unwrap_or_default()
}

/// Aadhaar allows longer names than a certificate does. Middle names become initials, from the
/// last of them backwards, and then the first name. Only after that is the end cut off.
fn shortened(name: &str) -> String {
    let mut words: Vec<String> = name.split(' ').map(String::from).collect();
    for place in (0..words.len() - 1).rev() {
        if words.join(" ").chars().count() > MAX_NAME {
            words[place] = words[place].chars().take(1).collect();
        }
    }
    let name: String = words.join(" ").chars().take(MAX_NAME).collect();
    name.trim_end().into()
}
