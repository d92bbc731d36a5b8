//! The CA's tables.

use muhar_database::Schema;

/// Of another CA's certificate: what that CA was last told is not what it should now publish. SQLite
/// uses the index only for these very words.
macro_rules! is_untold {
    () => {
        "told <> '' AND told <> CASE status WHEN 'pending' THEN 'valid' WHEN 'suspended' THEN 'held' ELSE status END"
    };
}
pub(super) use is_untold;

/// What waits to be done, for the monitor to count.
pub(crate) const BACKLOGS: &[(&str, &str)] = &[
    ("revocations", "SELECT count(*) AS count FROM unnoted"),
    ("cmp_requests", "SELECT count(*) AS count FROM requests"),
    (
        "cmp_revocations",
        concat!(
            "SELECT count(*) AS count FROM certificates WHERE ",
            is_untold!()
        ),
    ),
];

pub(crate) const SCHEMA: Schema = Schema {
    service: "ca",
    migrations: &[
        &[
            muhar_audit_writer::TABLES,
            muhar_lifecycle::TABLES,
            "CREATE TABLE certificates (
            id TEXT PRIMARY KEY, serial TEXT NOT NULL UNIQUE, account TEXT NOT NULL,
            key_id TEXT NOT NULL UNIQUE, der BYTEA NOT NULL, not_after BIGINT NOT NULL,
            status TEXT NOT NULL, accept_by BIGINT NOT NULL, revoked_at BIGINT NOT NULL,
            reason TEXT NOT NULL, noticed_ms BIGINT NOT NULL)",
            "CREATE INDEX certificates_by_account ON certificates (account)",
            "CREATE TABLE revocations (version BIGINT NOT NULL)",
            "INSERT INTO revocations VALUES (0)",
            "CREATE INDEX certificates_by_status ON certificates (status, accept_by)",
        ],
        &[
            muhar_lifecycle::CLOCKS,
            muhar_lifecycle::SETBACKS,
            "CREATE TABLE unnoted (id TEXT PRIMARY KEY)",
            "INSERT INTO unnoted SELECT id FROM certificates WHERE status = 'revoked' AND account <> ''",
        ],
        &[
            "ALTER TABLE certificates ADD COLUMN issuer TEXT NOT NULL DEFAULT 'issuing'",
            "ALTER TABLE certificates ADD COLUMN shard BIGINT NOT NULL DEFAULT -1",
            // It has all that a CRL needs, so no certificate is read for one.
            "CREATE INDEX certificates_listed
            ON certificates (issuer, shard, serial, status, not_after, revoked_at, reason)
            WHERE status IN ('held', 'suspended', 'revoked')",
            "DROP TABLE revocations",
            "CREATE TABLE crl_versions (
            issuer TEXT NOT NULL, shard BIGINT NOT NULL, version BIGINT NOT NULL, PRIMARY KEY (issuer, shard))",
            "CREATE TABLE public_urls (url TEXT PRIMARY KEY)",
            "CREATE TABLE requests (
            id TEXT PRIMARY KEY, key_id TEXT NOT NULL UNIQUE, account TEXT NOT NULL,
            is_one_time BIGINT NOT NULL, subject BYTEA NOT NULL, public_key BYTEA NOT NULL,
            body BYTEA NOT NULL, asked BIGINT NOT NULL, attempts BIGINT NOT NULL, due BIGINT NOT NULL,
            doubt TEXT NOT NULL)",
            "ALTER TABLE certificates ADD COLUMN told TEXT NOT NULL DEFAULT ''",
            "ALTER TABLE certificates ADD COLUMN tell_at BIGINT NOT NULL DEFAULT 0",
            concat!("CREATE INDEX certificates_untold ON certificates (tell_at) WHERE ", is_untold!()),
            // So that the SAM hears of them too.
            "INSERT INTO unnoted SELECT id FROM certificates WHERE status = 'revoked' AND account <> ''
            ON CONFLICT DO NOTHING",
        ],
        &[muhar_audit_writer::ARCHIVE_TABLES],
    ],
};
