//! The register as OCSP and the CRL show it.

use jiff::Timestamp;
use muhar_database::{Error, Row, sql};
use muhar_protocol::Reason;
use muhar_validation::ocsp::Status;
use muhar_validation::{CrlReason, Revocation};

use crate::records::register::Register;

impl Register {
    /// A pending certificate is on hold too.
    pub(crate) async fn status(&self, serial: &[u8]) -> Result<Status, Error> {
        Ok(match self.by_serial(serial).await? {
            None => Status::Unknown,
            Some(row) if row.get::<String>("status")? == "valid" => Status::Good,
            Some(row) => Status::Revoked(revocation(&row)?),
        })
    }

    /// For the CRL. A pending certificate is left out: the list would outlive its acceptance.
    pub(crate) async fn revoked(
        &self,
        unexpired_at: Timestamp,
    ) -> Result<Vec<(Vec<u8>, Revocation)>, Error> {
        let query = sql("SELECT serial, revoked_at, reason FROM certificates
            WHERE status IN ('held', 'suspended', 'revoked') AND not_after >= $1 ORDER BY serial");
        let entry = |row: &Row| {
            Ok((
                row.decode("serial", hex::decode::<String>)?,
                revocation(row)?,
            ))
        };
        let rows = self.store.rows(query.bind(unexpired_at)).await?;
        rows.iter().map(entry).collect()
    }

    /// Rises with every change of a status, by any process.
    pub(crate) async fn revocations_version(&self) -> Result<i64, Error> {
        let query = sql("SELECT version FROM revocations");
        let row = self.store.row(query).await?;
        row.ok_or_else(|| Error::Database("`revocations` is empty".into()))?
            .get("version")
    }
}

/// Until a certificate has been valid, `revoked_at` is when it was issued.
fn revocation(row: &Row) -> Result<Revocation, Error> {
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
