//! What goes into each kind of certificate.

use anyhow::{Result, anyhow, bail, ensure};
use jiff::{SignedDuration, Timestamp};
use muhar_custody::KeyName;
use muhar_esign::KycResponse;
use muhar_pki::{
    BACKDATING, Certificate, CertificateDraft, Error, Extension, Name, Policy, PublicKey, Role,
    email_extension,
};
use muhar_protocol::api::Validity;

use super::authority::Authority;
use super::keys::{ISSUING, RESPONDER, ROOT, TIMESTAMPING};
use super::profile_tables::{PolicySetting, Table, Tables};
use super::subject::{Field, Subject};

const ROOT_DAYS: u16 = 7305;
const MAX_DAYS: u16 = 3652;
/// Nothing can revoke a responder's certificate.
const MAX_RESPONDER_DAYS: u16 = 90;
const SUBSCRIBERS: [&str; 8] = [
    "C",
    "O",
    "OU",
    "postalCode",
    "ST",
    "pseudonym",
    "serialNumber",
    "CN",
];
const OWN: [&str; 3] = ["C", "O", "CN"];

#[derive(Clone)]
pub(crate) struct Profiles {
    organisation: String,
    pub(crate) validity: Validity,
    lasting: Profile,
    one_time: Profile,
    ocsp: Profile,
    timestamping: Profile,
    issuing: Profile,
    root: Profile,
}

#[derive(Clone)]
struct Profile {
    subject: Subject,
    policies: Vec<Policy>,
    has_email: bool,
    lifetime: SignedDuration,
}

/// All of a certificate but its key and its issuer.
pub(crate) struct Particulars {
    role: Role<'static>,
    pub(crate) subject: Name,
    pub(crate) extensions: Vec<Extension>,
    pub(crate) lifetime: SignedDuration,
}

impl Profiles {
    pub(crate) fn new(authority: &Authority, tables: &Tables) -> Result<Self> {
        let tables = tables.completed(authority);
        let validity = validity(&tables.lasting)?;
        let minutes = tables.one_time.minutes.unwrap_or(30);
        ensure!(
            (10..=1440).contains(&minutes),
            "profiles.one_time.minutes must be from 10 to 1440"
        );
        let once = SignedDuration::from_mins(minutes.into()) - BACKDATING;

        let of_subscribers = |name, table, keys: &[_], lifetime| {
            Profile::read(
                authority,
                (name, table),
                keys,
                (&SUBSCRIBERS, Subject::of_subscribers),
                lifetime,
            )
        };
        let own = |name, table: &Table, usual, most| {
            let count = table.days.unwrap_or(usual);
            ensure!(
                (1..=most).contains(&count),
                "profiles.{name}.days must be from 1 to {most}"
            );
            Profile::read(
                authority,
                (name, table),
                &["days"],
                (&OWN, Subject::of_own_key),
                days(count),
            )
        };
        let lasting_keys = ["email", "days", "min_days", "max_days"];
        let mut all = Self {
            organisation: authority.organisation.clone(),
            validity,
            lasting: of_subscribers(
                "lasting",
                &tables.lasting,
                &lasting_keys,
                days(validity.days),
            )?,
            one_time: of_subscribers("one_time", &tables.one_time, &["email", "minutes"], once)?,
            ocsp: own("ocsp", &tables.ocsp, 30, MAX_RESPONDER_DAYS)?,
            timestamping: own("timestamping", &tables.timestamping, MAX_DAYS, MAX_DAYS)?,
            issuing: own("issuing", &tables.issuing, MAX_DAYS, MAX_DAYS)?,
            root: own("root", &Table::default(), ROOT_DAYS, ROOT_DAYS)?,
        };
        // A policy holds along a path only if every CA on it has it too.
        for below in [&all.lasting, &all.one_time, &all.ocsp, &all.timestamping] {
            for &Policy { id, .. } in &below.policies {
                if all.issuing.policies.iter().all(|policy| policy.id != id) {
                    all.issuing.policies.push(Policy {
                        id,
                        cps: None,
                        notice: None,
                    });
                }
            }
        }
        Ok(all)
    }

    /// `chosen_days` must be within [`Self::validity`].
    pub(crate) fn lasting(
        &self,
        kyc: &KycResponse,
        chosen_days: Option<u16>,
    ) -> Result<Particulars, Error> {
        let usual = self.lasting.subscriber(kyc)?;
        Ok(Particulars {
            lifetime: chosen_days.map_or(usual.lifetime, days),
            ..usual
        })
    }

    pub(crate) fn one_time(&self, kyc: &KycResponse) -> Result<Particulars, Error> {
        self.one_time.subscriber(kyc)
    }

    /// For one of the CA's own keys. One after the first has its version in its name.
    pub(crate) fn own(&self, key: KeyName) -> Result<Particulars, Error> {
        let (profile, role, title) = match key.at(1) {
            ROOT => (&self.root, Role::RootCa, "Root CA"),
            ISSUING => (&self.issuing, Role::IssuingCa, "Issuing CA"),
            TIMESTAMPING => (&self.timestamping, Role::Timestamping, "TSA"),
            RESPONDER => (&self.ocsp, Role::OcspResponder, "OCSP"),
            _ => (&self.root, Role::MessageSigner, "RA"),
        };
        let ending = match key.version() {
            1 => format!(" {title}"),
            version => format!(" {title} {version}"),
        };
        let start: String = self.organisation.chars().take(64 - ending.len()).collect();
        Ok(Particulars {
            role,
            subject: profile
                .subject
                .own(&self.organisation, &(start + &ending))?,
            extensions: Vec::from_iter(Policy::extension(&profile.policies)?),
            lifetime: profile.lifetime,
        })
    }
}

type ReadSubject = fn(Vec<Field>) -> Result<Subject, String>;

impl Profile {
    fn read(
        authority: &Authority,
        (name, table): (&str, &Table),
        keys: &[&str],
        (usual, read_subject): (&[&str], ReadSubject),
        lifetime: SignedDuration,
    ) -> Result<Self> {
        if let Some(key) = table.special_keys().find(|key| !keys.contains(key)) {
            bail!("profiles.{name} takes no `{key}`");
        }
        let usual = || {
            usual
                .iter()
                .map(|&word| word.to_owned().try_into())
                .collect()
        };
        let subject = table
            .subject
            .clone()
            .map_or_else(usual, Ok)
            .and_then(read_subject);
        let mut policies = Vec::<Policy>::new();
        for PolicySetting(policy) in table.policies.iter().flatten() {
            let id = policy.oid.0;
            ensure!(
                policies.iter().all(|other| other.id != id),
                "profiles.{name}.policies: {id} is there twice"
            );
            let cps = policy.cps.as_ref().or(authority.cps.as_ref());
            policies.push(Policy {
                id,
                cps: cps.map(|url| url.0.clone()),
                notice: policy.notice.clone(),
            });
        }
        Ok(Self {
            subject: subject.map_err(|why| anyhow!("profiles.{name}.subject: {why}"))?,
            policies,
            has_email: table.email.unwrap_or_default(),
            lifetime,
        })
    }

    fn subscriber(&self, kyc: &KycResponse) -> Result<Particulars, Error> {
        let mut extensions = Vec::from_iter(Policy::extension(&self.policies)?);
        let email = &kyc.data.email;
        if self.has_email && email.contains('@') && email.is_ascii() {
            extensions.push(email_extension(email)?);
        }
        Ok(Particulars {
            role: Role::Subscriber,
            subject: self.subject.subscriber(kyc)?,
            extensions,
            lifetime: self.lifetime,
        })
    }
}

impl Particulars {
    /// `above` is the issuer's chain, which it cannot outlast. With none it is self-signed.
    pub(crate) fn draft(
        &self,
        key: &PublicKey,
        above: &[Certificate],
        now: Timestamp,
    ) -> Result<CertificateDraft, Error> {
        let end = above
            .iter()
            .map(Certificate::not_after)
            .fold(now + self.lifetime, Timestamp::min);
        let mut draft = CertificateDraft::new(
            self.role,
            self.subject.clone(),
            key,
            above.first(),
            now,
            end,
        )?;
        draft.add_extensions(&self.extensions);
        Ok(draft)
    }
}

pub(crate) fn days(count: u16) -> SignedDuration {
    SignedDuration::from_hours(24 * i64::from(count))
}

fn validity(table: &Table) -> Result<Validity> {
    let days = table.days.unwrap_or(730);
    let validity = Validity {
        min_days: table.min_days.unwrap_or(days.min(30)),
        days,
        max_days: table.max_days.unwrap_or(days),
    };
    let Validity {
        min_days, max_days, ..
    } = validity;
    ensure!(
        [1, min_days, days, max_days, MAX_DAYS].is_sorted(),
        "profiles.lasting: `days`, or authority.validity_days, must be from `min_days` to `max_days`, and those from 1 to {MAX_DAYS}; they are {days}, {min_days} and {max_days}"
    );
    Ok(validity)
}
