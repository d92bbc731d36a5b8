//! The register as OCSP and the CRL show it.

use jiff::Timestamp;
use muhar_database::{Error, Row, sql};
use muhar_pki::Certificate;
use muhar_protocol::Reason;
use muhar_validation::ocsp::Status;
use muhar_validation::{CrlReason, Revocation};

use super::register::Register;
use super::rows::ANY_ISSUER;
use crate::rules::keys::{ISSUING, OwnKey};
use crate::rules::shard::Shard;

const PAGE: i64 = 2000;
/// Of the URLs that certificates have been issued under.
const MAX_URLS: usize = 16;

/// The certificates that one CRL is about.
#[derive(Clone)]
pub(crate) struct Scope {
    pub(crate) issuer: OwnKey,
    /// With none, all that the issuer has issued.
    pub(crate) shard: Option<Shard>,
}

impl Scope {
    fn labels(&self) -> impl Iterator<Item = &str> {
        labels(&self.issuer)
    }

    /// Certificates from before there were shards are in -1.
    fn shards(&self) -> (i64, i64) {
        let only = self.shard.map(|Shard(number)| i64::from(number));
        (only.unwrap_or(-1), only.unwrap_or(u8::MAX.into()))
    }
}

impl Register {
    /// A pending certificate is on hold too. A good one comes with its end.
    pub(crate) async fn status(
        &self,
        issuer: &OwnKey,
        serial: &[u8],
    ) -> Result<(Status, Option<Timestamp>), Error> {
        let Some(row) = self.by_serial(serial).await? else {
            return Ok((Status::Unknown, None));
        };
        let label = row.get::<String>("issuer")?;
        Ok(match row.get::<String>("status")?.as_str() {
            _ if labels(issuer).all(|own| own != label) => (Status::Unknown, None),
            "valid" => (Status::Good, Some(row.time("not_after")?)),
            _ => (Status::Revoked(revocation(&row)?), None),
        })
    }

    /// Why one of the CA's own certificates is revoked, if it is.
    pub(crate) async fn own_revocation(&self, own: &Certificate) -> Result<Option<Reason>, Error> {
        match self.by_serial(own.serial()).await? {
            Some(row) if row.get::<String>("account")?.is_empty() => row.parse("reason").map(Some),
            _ => Ok(None),
        }
    }

    /// For a CRL, a page at a time. A pending certificate is left out: the list would outlive its
    /// acceptance.
    pub(crate) async fn each_revoked(
        &self,
        scope: &Scope,
        unexpired_at: Timestamp,
        mut take: impl FnMut(&[u8], Revocation) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        let (first, last) = scope.shards();
        for label in scope.labels() {
            let mut after = Some((first, String::new()));
            while let Some((shard, serial)) = after.take() {
                let query = sql("SELECT shard, serial, revoked_at, reason FROM certificates
                    WHERE status IN ('held', 'suspended', 'revoked') AND issuer = $1
                    AND (shard, serial) > ($2, $3) AND shard <= $4 AND not_after >= $5
                    ORDER BY shard, serial LIMIT $6");
                let query = query.bind(label).bind(shard).bind(serial).bind(last);
                let rows = self.store.rows(query.bind(unexpired_at).bind(PAGE)).await?;
                for row in &rows {
                    take(
                        &row.decode("serial", hex::decode::<String>)?,
                        revocation(row)?,
                    )?;
                }
                if let Some(row) = rows.get(PAGE as usize - 1) {
                    after = Some((row.get("shard")?, row.get("serial")?));
                }
            }
        }
        Ok(())
    }

    /// Rises with every change to what that CRL would say, by any process.
    pub(crate) async fn crl_version(&self, scope: &Scope) -> Result<i64, Error> {
        let query = sql(
            "SELECT CAST(coalesce(sum(version), 0) + (SELECT count(*) FROM public_urls) AS BIGINT)
            AS version FROM crl_versions WHERE issuer IN ($1, $2) AND shard BETWEEN $3 AND $4",
        );
        let ((first, last), label) = (scope.shards(), &*scope.issuer.label);
        let query = query
            .bind(label)
            .bind(scope.labels().last().unwrap_or(label));
        let row = self.store.row(query.bind(first).bind(last)).await?;
        row.map_or(Ok(0), |row| row.get("version"))
    }

    /// A shard must name the very URL that its certificates name, even after `authority.url` changes.
    pub(crate) async fn remember_url(&self, url: &str) -> anyhow::Result<()> {
        let known = self.public_urls().await?;
        if known.iter().all(|known| known != url) {
            anyhow::ensure!(
                known.len() < MAX_URLS,
                "authority.url has had {MAX_URLS} values already; go back to one of {known:?}"
            );
            let insert = sql("INSERT INTO public_urls VALUES ($1) ON CONFLICT DO NOTHING");
            self.store.commit([insert.bind(url)]).await?;
        }
        Ok(())
    }

    pub(crate) async fn public_urls(&self) -> Result<Vec<String>, Error> {
        let rows = self
            .store
            .rows(sql("SELECT url FROM public_urls ORDER BY url"))
            .await?;
        rows.iter().map(|row| row.get("url")).collect()
    }
}

fn labels(issuer: &OwnKey) -> impl Iterator<Item = &str> {
    let any = (issuer.purpose == ISSUING).then_some(ANY_ISSUER);
    [&*issuer.label].into_iter().chain(any)
}

/// Until a certificate has been valid, `revoked_at` is when it was issued.
pub(super) fn revocation(row: &Row) -> Result<Revocation, Error> {
    let reason = row.get::<String>("reason")?.parse::<Reason>();
    Ok(Revocation {
        time: row.time("revoked_at")?,
        reason: match reason {
            Err(_) => CrlReason::CertificateHold,
            Ok(Reason::Unspecified) => CrlReason::Unspecified,
            Ok(Reason::KeyCompromise) => CrlReason::KeyCompromise,
            Ok(Reason::AffiliationChanged) => CrlReason::AffiliationChanged,
            Ok(Reason::Superseded) => CrlReason::Superseded,
            Ok(Reason::CessationOfOperation) => CrlReason::CessationOfOperation,
            Ok(Reason::PrivilegeWithdrawn) => CrlReason::PrivilegeWithdrawn,
        },
    })
}
