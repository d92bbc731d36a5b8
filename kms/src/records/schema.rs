//! The KMS's tables. Nothing in them helps to guess a PIN or to sign (I1).

use muhar_database::Schema;

pub(crate) const SCHEMA: Schema = Schema {
    service: "kms",
    migrations: &[
        &[
            muhar_audit_writer::TABLES,
            muhar_lifecycle::TABLES,
            "CREATE TABLE secrets (name TEXT PRIMARY KEY, value BYTEA NOT NULL)",
            "CREATE TABLE asps (id TEXT PRIMARY KEY, registration TEXT NOT NULL)",
            "CREATE TABLE certificates (
            id TEXT PRIMARY KEY, account TEXT NOT NULL, key_id TEXT NOT NULL, der BYTEA NOT NULL,
            mobile TEXT NOT NULL, pan TEXT NOT NULL, ceremony TEXT NOT NULL, context TEXT NOT NULL,
            created_ms BIGINT NOT NULL, status TEXT NOT NULL, settle_at BIGINT NOT NULL,
            chosen_ms BIGINT NOT NULL)",
            "CREATE INDEX certificates_by_account ON certificates (account)",
            "CREATE INDEX certificates_to_settle ON certificates (settle_at)
            WHERE status IN ('offered', 'accepted')",
            "CREATE TABLE transactions (
            res_code TEXT PRIMARY KEY, asp TEXT NOT NULL, txn TEXT NOT NULL, day TEXT NOT NULL,
            request TEXT NOT NULL, request_xml TEXT NOT NULL, expires BIGINT NOT NULL,
            failures BIGINT NOT NULL, ended BIGINT NOT NULL, error BIGINT NOT NULL,
            response TEXT NOT NULL, held_ms BIGINT NOT NULL, UNIQUE (asp, txn, day))",
            "CREATE INDEX transactions_by_end ON transactions (ended, expires)",
            "CREATE TABLE history (
            account TEXT NOT NULL, place TEXT NOT NULL, signing TEXT NOT NULL,
            PRIMARY KEY (account, place))",
            "CREATE TABLE outbox (
            res_code TEXT PRIMARY KEY, origin TEXT NOT NULL, url TEXT NOT NULL,
            due BIGINT NOT NULL, attempts BIGINT NOT NULL)",
            "CREATE INDEX outbox_by_origin ON outbox (origin, due)",
        ],
        &[
            "ALTER TABLE transactions ADD COLUMN signer TEXT NOT NULL DEFAULT ''",
            "CREATE INDEX transactions_by_signer ON transactions (signer) WHERE signer <> '' AND ended = 0",
        ],
        &[
            muhar_lifecycle::CLOCKS,
            muhar_lifecycle::SETBACKS,
            "CREATE TABLE sam_restores (time_ms BIGINT PRIMARY KEY)",
            "CREATE INDEX history_by_age ON history (place)",
            "CREATE TABLE news (account TEXT NOT NULL, news TEXT NOT NULL, PRIMARY KEY (account, news))",
        ],
        &["ALTER TABLE certificates ADD COLUMN passkey TEXT NOT NULL DEFAULT 'none'"],
        &[
            "CREATE TABLE models (id TEXT PRIMARY KEY, unfolded BYTEA NOT NULL, period BIGINT NOT NULL)",
            "CREATE INDEX models_by_period ON models (period)",
            "CREATE TABLE answers (
            res_code TEXT PRIMARY KEY, asp TEXT NOT NULL, txn TEXT NOT NULL, day TEXT NOT NULL,
            expires BIGINT NOT NULL, failures BIGINT NOT NULL, ended BIGINT NOT NULL,
            error BIGINT NOT NULL, model TEXT NOT NULL, packed BYTEA NOT NULL, period BIGINT NOT NULL)",
            "CREATE INDEX answers_by_txn ON answers (asp, txn, day)",
            "CREATE INDEX answers_by_end ON answers (ended)",
            "PARTITION answers",
            "ALTER TABLE history ADD COLUMN period BIGINT NOT NULL DEFAULT 0",
            "PARTITION history",
            muhar_audit_writer::ARCHIVE_TABLES,
        ],
    ],
};

/// What waits to be done, for the monitor to count.
pub(crate) const BACKLOGS: &[(&str, &str)] = &[
    (
        "transactions",
        "SELECT count(*) AS count FROM transactions WHERE ended = 0",
    ),
    ("callbacks", "SELECT count(*) AS count FROM outbox"),
    ("news", "SELECT count(*) AS count FROM news"),
];
