//! The ASPs that may call, with their certificates and origins.

use anyhow::{Result, bail, ensure};
use jiff::Timestamp;
use muhar_audit::{Entry, Event};
use muhar_audit_writer::Log;
use muhar_database::{Error, Row, Statement, sql};
use muhar_esign::{Fault, InputHash, Message, Origin, Verified};
use muhar_pki::Certificate;
use muhar_protocol::{AspId, Blob, CertificateId};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use url::Url;

/// The one in use, and its successor.
const MAX_CERTIFICATES: usize = 2;
const MAX_ORIGINS: usize = 100;

#[derive(Clone, Deserialize, Serialize)]
pub struct Asp {
    pub id: AspId,
    /// As signers see it.
    pub name: String,
    /// In DER.
    pub certificates: Vec<Blob>,
    /// Where its callbacks and redirects may go.
    pub origins: Vec<Origin>,
    pub allow_sha1: bool,
    /// Whether its responses carry `errorCode` and `errorMessage`.
    pub error_details: bool,
    /// Whether a `PKCS7pdf` leaves out what it must to stay under 8,192 bytes.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub compact_pdf: bool,
    /// Whether a signer's client must have checked each document against its hash.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub require_check: bool,
    pub enabled: bool,
}

impl Asp {
    /// With the default options. It needs a name and a certificate before it can be added.
    pub fn new(id: AspId) -> Self {
        Self {
            id,
            name: String::new(),
            certificates: Vec::new(),
            origins: Vec::new(),
            allow_sha1: false,
            error_details: true,
            compact_pdf: false,
            require_check: false,
            enabled: true,
        }
    }

    pub fn parsed_certificates(&self) -> impl Iterator<Item = Certificate> {
        self.certificates
            .iter()
            .filter_map(|der| Certificate::from_der(der).ok())
    }

    pub(crate) fn verify<'m>(
        &self,
        message: &'m Message<'_>,
        now: Timestamp,
    ) -> Result<Verified<'m>, Fault> {
        let certificates: Vec<_> = self.parsed_certificates().collect();
        message.verify_by(&certificates, self.allow_sha1, now)
    }

    pub(crate) fn owns(&self, url: &Url) -> bool {
        self.origins.iter().any(|origin| origin.holds(url))
    }

    /// Where a signer's client may fetch the document from.
    pub(crate) fn source_of<'a>(&self, document: &'a InputHash) -> Option<&'a Url> {
        document.url.as_ref().filter(|url| self.owns(url))
    }

    /// The log has only the hashes of certificates, so nothing is added.
    fn narrow(&mut self, later: &Value) {
        let has = |field: &str, item: String| {
            let all = later[field].as_array();
            all.is_some_and(|all| all.contains(&item.into()))
        };
        let is_kept = |der: &Blob| has("certificates", CertificateId::of(der).to_string());
        let keeps_any = self.certificates.iter().any(is_kept);
        self.enabled &= later["enabled"] == true && keeps_any;
        self.allow_sha1 &= later["allow_sha1"] == true;
        self.require_check |= later["require_check"] == true;
        self.origins.retain(|url| has("origins", url.to_string()));
        // An ASP always has a certificate, even while it is disabled for want of a current one.
        if keeps_any {
            self.certificates.retain(is_kept);
        }
    }

    fn to_json(&self) -> Result<String> {
        ensure!(
            (1..=100).contains(&self.name.trim().chars().count())
                && !self.name.contains(char::is_control),
            "an ASP's name has 1 to 100 characters, on one line"
        );
        ensure!(
            (1..=MAX_CERTIFICATES).contains(&self.certificates.len()),
            "an ASP has one certificate, or two while it rolls over"
        );
        ensure!(
            self.origins.len() <= MAX_ORIGINS,
            "an ASP has at most {MAX_ORIGINS} origins"
        );
        Ok(serde_json::to_string(self)?)
    }

    fn read(row: &Row) -> Result<Self, Error> {
        row.decode("registration", |json: String| serde_json::from_str(&json))
    }
}

/// A change takes effect at once, on a running KMS too.
pub struct Registry(Log);

impl Registry {
    pub(crate) fn new(log: Log) -> Self {
        Self(log)
    }

    pub async fn add(&self, asp: &Asp) -> Result<()> {
        let insert = sql("INSERT INTO asps VALUES ($1, $2) ON CONFLICT DO NOTHING");
        let insert = insert.bind(&asp.id).bind(asp.to_json()?);
        let entry = Entry::by_operator(Event::AspAdded);
        match self.commit(insert, entry, asp).await {
            Err(Error::Conflict) => bail!("the ASP {} is already registered", asp.id),
            other => Ok(other?),
        }
    }

    pub async fn change(&self, id: &AspId, edit: impl FnOnce(&mut Asp)) -> Result<()> {
        let Some(row) = self.row(id).await? else {
            bail!("there is no ASP {id}");
        };
        let mut asp = Asp::read(&row)?;
        edit(&mut asp);
        let entry = Entry::by_operator(Event::AspChanged);
        self.replace(id, &row, &asp, entry).await
    }

    /// Takes from an ASP all that a later registration in the log no longer gave it. Gives whether it
    /// changed.
    pub(crate) async fn narrow(&self, id: &AspId, later: &Value, entry: Entry) -> Result<bool> {
        let Some(row) = self.row(id).await? else {
            return Ok(false);
        };
        let mut asp = Asp::read(&row)?;
        let before = asp.to_json()?;
        asp.narrow(later);
        let is_changed = asp.to_json()? != before;
        if is_changed {
            self.replace(id, &row, &asp, entry).await?;
        }
        Ok(is_changed)
    }

    pub async fn list(&self) -> Result<Vec<Asp>, Error> {
        let query = sql("SELECT registration FROM asps ORDER BY id");
        let rows = self.0.store().rows(query).await?;
        rows.iter().map(Asp::read).collect()
    }

    pub(crate) async fn find(&self, id: &AspId) -> Result<Option<Asp>, Error> {
        self.row(id).await?.as_ref().map(Asp::read).transpose()
    }

    pub(crate) async fn find_enabled(&self, id: &AspId) -> Result<Option<Asp>, Error> {
        Ok(self.find(id).await?.filter(|asp| asp.enabled))
    }

    /// The enabled ASP that a URL leads to.
    pub(crate) async fn owner(&self, url: &Url) -> Result<Option<Asp>, Error> {
        let mut all = self.list().await?.into_iter();
        Ok(all.find(|asp| asp.enabled && asp.owns(url)))
    }

    async fn row(&self, id: &AspId) -> Result<Option<Row>, Error> {
        let query = sql("SELECT registration FROM asps WHERE id = $1");
        self.0.store().row(query.bind(id)).await
    }

    /// Fails if the row has changed since it was read.
    async fn replace(&self, id: &AspId, row: &Row, asp: &Asp, entry: Entry) -> Result<()> {
        let update = sql("UPDATE asps SET registration = $2 WHERE id = $1 AND registration = $3")
            .bind(id)
            .bind(asp.to_json()?)
            .bind(row.get::<String>("registration")?);
        Ok(self.commit(update, entry, asp).await?)
    }

    /// The entry has the whole registration, with each certificate as its hash.
    async fn commit(&self, change: Statement, entry: Entry, asp: &Asp) -> Result<(), Error> {
        let mut registration = serde_json::json!(asp);
        registration["certificates"] = asp
            .certificates
            .iter()
            .map(|der| CertificateId::of(der).to_string())
            .collect();
        let entry = entry.asp(asp.id.clone()).registration(registration);
        self.0.commit([change.guarded()], [entry]).await?;
        self.0.leave().await;
        Ok(())
    }
}
