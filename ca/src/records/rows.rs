//! The statements that add a row to the register, and those that must go with a change to one.

use jiff::Timestamp;
use muhar_database::{Error, Row, Statement, sql};
use muhar_pki::Certificate;
use muhar_protocol::{CertificateId, KeyId, Username};

use crate::rules::keys::label;
use crate::rules::shard::Shard;

/// In place of a label, for a certificate of whichever issuing key. Each one's CRLs list it.
pub(crate) const ANY_ISSUER: &str = "*";
/// How the label starts of a CA that this one stands in front of.
const UPSTREAM: &str = "cmp";

/// The CA that issued a certificate.
#[derive(Clone)]
pub(crate) struct Issuer {
    pub(crate) label: String,
    pub(crate) id: Option<CertificateId>,
}

impl Issuer {
    pub(crate) fn any() -> Self {
        Self {
            label: ANY_ISSUER.into(),
            id: None,
        }
    }

    /// `None` if the certificate came over CMP from no CA that is known.
    pub(crate) fn upstream(ca: Option<&Certificate>) -> Self {
        Self {
            label: ca.map_or(UPSTREAM.into(), |ca| label(UPSTREAM, ca)),
            id: ca.map(|ca| CertificateId::of(ca.der())),
        }
    }

    /// A CA that is none of ours, so that no CRL here lists its certificates.
    pub(crate) fn foreign(id: CertificateId) -> Self {
        Self {
            label: "foreign".into(),
            id: Some(id),
        }
    }
}

/// It leaves alone a row that is there already.
pub(crate) struct NewRow<'a> {
    /// `None` for one that is no subscriber's, or of which only the serial number is known.
    pub(crate) holder: Option<(CertificateId, &'a Username, KeyId)>,
    pub(crate) serial: &'a [u8],
    pub(crate) der: &'a [u8],
    pub(crate) issuer: &'a str,
    pub(crate) not_after: Timestamp,
    pub(crate) status: &'static str,
    pub(crate) reason: &'static str,
    pub(crate) accept_by: Timestamp,
    pub(crate) since: Timestamp,
}

impl<'a> NewRow<'a> {
    pub(crate) fn pending(
        certificate: &'a Certificate,
        issuer: &'a Issuer,
        (account, key): (&'a Username, KeyId),
        since: Timestamp,
    ) -> Self {
        Self {
            holder: Some((CertificateId::of(certificate.der()), account, key)),
            serial: certificate.serial(),
            der: certificate.der(),
            issuer: &issuer.label,
            not_after: certificate.not_after(),
            status: "pending",
            reason: "",
            accept_by: since,
            since,
        }
    }

    pub(crate) fn insert(self) -> Statement {
        let serial = hex::encode(self.serial);
        let [id, account, key] = match self.holder {
            Some((id, account, key)) => [id.to_string(), account.to_string(), key.to_string()],
            None => [serial.clone(), String::new(), serial.clone()],
        };
        sql("INSERT INTO certificates (id, serial, account, key_id, der, not_after, status, accept_by,
                revoked_at, reason, noticed_ms, issuer, shard, told)
            VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, 0, $11, $12, $13) ON CONFLICT DO NOTHING")
        .bind(id)
        .bind(serial)
        .bind(account)
        .bind(key)
        .bind(self.der)
        .bind(self.not_after)
        .bind(self.status)
        .bind(self.accept_by)
        .bind(self.since)
        .bind(self.reason)
        .bind(self.issuer)
        .bind(i64::from(Shard::of(self.serial).0))
        .bind(if self.issuer.starts_with(UPSTREAM) { "valid" } else { "" })
    }
}

/// After a change to what a CRL says of this serial number, which is in hex.
pub(crate) fn changed(serial: &str) -> Statement {
    sql(
        "INSERT INTO crl_versions SELECT issuer, shard, 1 FROM certificates WHERE serial = $1
        ON CONFLICT (issuer, shard) DO UPDATE SET version = crl_versions.version + 1",
    )
    .bind(serial)
}

/// After a revocation that no SAM knows of.
pub(crate) fn tell_sam(serial: &str) -> Statement {
    sql(
        "INSERT INTO unnoted SELECT id FROM certificates WHERE serial = $1 AND account <> ''
        ON CONFLICT DO NOTHING",
    )
    .bind(serial)
}

/// One that is out of force already has its date, unless this one is earlier.
pub(crate) fn date_if_revoked(row: &Row, time: Timestamp) -> Result<Timestamp, Error> {
    Ok(match row.get::<String>("status")?.as_str() {
        "valid" => time,
        _ => time.min(row.time("revoked_at")?),
    })
}
