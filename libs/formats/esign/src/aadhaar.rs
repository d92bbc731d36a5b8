//! UIDAI's paperless offline e-KYC (eSign 3.3, 4.2.1).

use jiff::Timestamp;
use jiff::civil::DateTime;
use muhar_pki::Certificate;
use muhar_protocol::Digest;

use crate::xml::Element;
use crate::{KycData, Message, time};

/// In the order in which an address is written.
const ADDRESS: [&str; 9] = [
    "careof", "house", "street", "landmark", "loc", "vtc", "po", "subdist", "dist",
];

/// What UIDAI signed. The fields of `data` are as it wrote them.
pub struct Aadhaar {
    pub data: KycData,
    pub made: Timestamp,
    pub photo: Vec<u8>,
    mobile_hash: String,
    email_hash: String,
}

#[derive(Debug, Eq, PartialEq)]
pub enum Error {
    Malformed,
    NotFromUidai,
}

impl Aadhaar {
    /// The list decides which certificates count. UIDAI has signed under expired ones.
    pub fn verify(xml: &str, uidai: &[Certificate]) -> Result<Self, Error> {
        let message = Message::parse(xml, "OfflinePaperlessKyc").map_err(|_| Error::Malformed)?;
        let verified = uidai
            .iter()
            .find_map(|certificate| message.verify(certificate.public_key(), true).ok());
        Self::read(verified.ok_or(Error::NotFromUidai)?.0).ok_or(Error::Malformed)
    }

    pub fn has_mobile(&self, mobile: &str, share_code: &str) -> bool {
        let hash = hash(mobile, share_code, &self.data.aadhaar_last_four);
        self.mobile_hash.eq_ignore_ascii_case(&hash)
    }

    /// `None` if it holds no address. One of UIDAI's pages says that this hash is a plain one.
    pub fn has_email(&self, email: &str, share_code: &str) -> Option<bool> {
        let hashes = |email: &str| {
            [
                hash(email, share_code, &self.data.aadhaar_last_four),
                hash(email, "", "1"),
                hash(email, share_code, "1"),
            ]
        };
        let all = [hashes(email), hashes(&email.to_lowercase())].concat();
        let is_held = |hash: &String| hash.eq_ignore_ascii_case(&self.email_hash);
        (!self.email_hash.is_empty()).then(|| all.iter().any(is_held))
    }

    fn read(root: Element<'_>) -> Option<Self> {
        let (last_four, made) = root.attribute(&["referenceId"]).ok()?.split_at_checked(4)?;
        let made = DateTime::strptime("%Y%m%d%H%M%S", made.get(..14)?).ok()?;
        let part = |name| root.child("UidData").ok()??.child(name).ok()?;
        let (identity, place) = (part("Poi")?, part("Poa")?);
        let text = |element: Element<'_>, name| Some(element.attribute(&[name]).ok()?.to_owned());
        let address = ADDRESS.into_iter().map(|name| text(place, name));
        let mut address = address.collect::<Option<Vec<_>>>()?;
        address.retain(|line| !line.is_empty());
        address.dedup();
        // Some people's records have only a year.
        let date_of_birth = text(identity, "dob").filter(|date| date.len() > 4);
        let country = text(place, "country").filter(|country| !country.is_empty());
        Some(Self {
            data: KycData {
                name: text(identity, "name")?,
                date_of_birth: date_of_birth.unwrap_or_default(),
                gender: text(identity, "gender")?,
                address: address.join(", "),
                state: text(place, "state")?,
                country: country.unwrap_or("IN".into()),
                postal_code: text(place, "pc")?,
                aadhaar_last_four: last_four.into(),
                ..KycData::default()
            },
            made: time::parse(&made.to_string())?,
            photo: part("Pht")?.base64()?,
            mobile_hash: text(identity, "m")?,
            email_hash: text(identity, "e")?,
        })
    }
}

/// SHA-256 in hex, as many times as the Aadhaar number's last digit says, and at least once.
pub fn hash(value: &str, share_code: &str, last_digits: &str) -> String {
    let last = last_digits.chars().last();
    let rounds = last.and_then(|c| c.to_digit(10)).unwrap_or(0).max(1);
    (0..rounds).fold(format!("{value}{share_code}"), |text, _| {
        Digest::of(text.as_bytes()).to_string()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hash_is_repeated_by_the_last_digit_and_zero_counts_as_one() {
        assert_eq!(
            hash("9800000002", "Abc@123", "1234"),
            "735c04aebc33a05af444ed41f6352b083c5a28d75ff1a26f0fe2c72bba94d7dc"
        );
        assert_eq!(hash("a", "b", "1230"), Digest::of(b"ab").to_string());
    }
}
