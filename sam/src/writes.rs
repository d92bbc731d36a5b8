//! The statements that carry out what the core has decided.

use jiff::Timestamp;
use muhar_database::{Statement, sql};
use muhar_protocol::{CertificateId, KeyNotice, Signed, Standing};
use muhar_sam_core::{SealedRecord, Write};

/// For a single process. Of two nodes that read the same state, only one then gets to answer (I6).
pub(crate) fn guarded(writes: &[Write]) -> Vec<Statement> {
    let all = writes.iter().flat_map(guard);
    match writes {
        // As for each PIN that is checked.
        [Write::Update(_)] => all.map(Statement::deferred).collect(),
        _ => all.collect(),
    }
}

fn guard(write: &Write) -> Vec<Statement> {
    let must_hold = matches!(
        write,
        Write::UseGrant(..) | Write::Insert(..) | Write::Update(_) | Write::Destroy(..)
    );
    let guard = |statement: Statement| {
        if must_hold {
            statement.guarded()
        } else {
            statement
        }
    };
    statements(write).into_iter().map(guard).collect()
}

/// Unguarded. A device's batch is applied whatever has become of the rows, since the next one waits for it.
pub(crate) fn statements(write: &Write) -> Vec<Statement> {
    vec![match write {
        Write::UseGrant(id, expires) => {
            sql("INSERT INTO used_grants VALUES ($1, $2) ON CONFLICT DO NOTHING")
                .bind(*id)
                .bind(*expires)
        }
        Write::ForgetGrant(id) => sql("DELETE FROM used_grants WHERE id = $1").bind(*id),
        Write::Insert(record, not_after) => {
            let insert =
                sql("INSERT INTO keys VALUES ($1, $5, $6, $2, $7, $3, $4) ON CONFLICT DO NOTHING");
            with(insert, record)
                .bind(&record.account)
                .bind(record.certificate_id)
                .bind(*not_after)
        }
        Write::Update(record) => {
            let update = sql("UPDATE keys SET revision = $2, generation = $3, record = $4
                WHERE key_id = $1 AND revision = $2 - 1");
            with(update, record)
        }
        Write::Renew(record) => with(
            sql("UPDATE keys SET generation = $3, record = $4 WHERE key_id = $1 AND revision = $2"),
            record,
        ),
        Write::KeepUntil(key, time) => sql("UPDATE keys SET not_after = $2 WHERE key_id = $1")
            .bind(*key)
            .bind(*time),
        Write::Destroy(key, revision) => {
            sql("DELETE FROM keys WHERE key_id = $1 AND revision = $2")
                .bind(*key)
                .bind(*revision)
        }
        Write::Notice(notice) => {
            let put = sql("INSERT INTO notices VALUES ($1, $2, $3, $4) ON CONFLICT (certificate_id)
                DO UPDATE SET notice = $2, waiting_since = $3, is_final = $4 WHERE notices.is_final = 0");
            let is_final = notice
                .unverified()
                .is_some_and(|notice| matches!(notice.standing, Standing::Revoked(_)));
            put.bind(slot(notice))
                .bind(json(notice))
                .bind(Timestamp::now())
                .bind(i64::from(is_final))
        }
        Write::Charter(signed) => return charter(signed),
        // It depends on the log's row, so whoever applies the batch sees to it.
        Write::Succession(_) => return Vec::new(),
    }]
}

/// The certificate's id. A notice about a lost key has one of its own for each account that asks, so
/// that a stranger's takes nobody's place.
pub(crate) fn slot(notice: &Signed<KeyNotice>) -> String {
    let name = |notice: KeyNotice| match (CertificateId::of(&notice.certificate), notice.key_id) {
        (id, KeyNotice::LOST_KEY) => format!("{id} {}", notice.username),
        (id, _) => id.to_string(),
    };
    notice.unverified().map(name).unwrap_or_default()
}

pub(crate) fn json(signed: &impl serde::Serialize) -> String {
    serde_json::to_string(signed).expect("a statement is plain data")
}

fn charter(signed: &Signed<muhar_custody::Charter>) -> Vec<Statement> {
    let Some(charter) = signed.unverified() else {
        return Vec::new();
    };
    let versions = || {
        charter
            .versions(muhar_sam_core::keys::SEALING)
            .map(|(name, _)| name.version())
    };
    let add =
        |version| sql("INSERT INTO generations VALUES ($1) ON CONFLICT DO NOTHING").bind(version);
    let retire = sql("DELETE FROM generations WHERE version < $1
        AND NOT EXISTS (SELECT 1 FROM keys WHERE generation = version)");
    let update = sql("UPDATE charter SET revision = $1, signed = $2")
        .bind(charter.revision)
        .bind(json(signed));
    versions()
        .map(add)
        .chain([retire.bind(versions().min().unwrap_or_default()), update])
        .collect()
}

/// Binds the Key ID, the revision, the generation and the sealed bytes.
fn with(statement: Statement, record: &SealedRecord) -> Statement {
    let generation = muhar_hsm::key_version(&record.sealed).unwrap_or_default();
    statement
        .bind(record.key_id)
        .bind(record.revision)
        .bind(generation)
        .bind(&record.sealed[..])
}
