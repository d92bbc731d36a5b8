//! The tables, as the migrations that make them.

use muhar_database::Schema;

pub(crate) const SCHEMA: Schema = Schema {
    service: "kyc",
    migrations: &[&[
        muhar_audit_writer::TABLES, muhar_lifecycle::TABLES,
        "CREATE TABLE accounts (
            username TEXT PRIMARY KEY, generation BIGINT NOT NULL REFERENCES generations,
            record BYTEA NOT NULL)",
        "CREATE INDEX accounts_by_generation ON accounts (generation, username)",
        "CREATE TABLE attempts (
            account TEXT NOT NULL, counter TEXT NOT NULL, failures BIGINT NOT NULL,
            paused_until BIGINT NOT NULL, revision BIGINT NOT NULL, PRIMARY KEY (account, counter))",
        "CREATE TABLE used_codes (
            account TEXT NOT NULL, step BIGINT NOT NULL, PRIMARY KEY (account, step))",
    ], &[
        "CREATE TABLE records (
            name TEXT PRIMARY KEY, generation BIGINT NOT NULL REFERENCES generations,
            record BYTEA NOT NULL, list TEXT NOT NULL, saved BIGINT NOT NULL, expires BIGINT NOT NULL)",
        "CREATE INDEX records_by_generation ON records (generation, name)",
        "CREATE INDEX records_by_list ON records (list, saved)",
        "CREATE INDEX records_by_expiry ON records (expires)",
        "CREATE TABLE identifiers (tag TEXT PRIMARY KEY, owner TEXT NOT NULL, expires BIGINT NOT NULL)",
        "CREATE INDEX identifiers_by_expiry ON identifiers (expires)",
        "CREATE TABLE evidence (
            locker TEXT NOT NULL, file BIGINT NOT NULL, part BIGINT NOT NULL, expires BIGINT NOT NULL,
            content BYTEA NOT NULL, PRIMARY KEY (locker, file, part))",
        "CREATE INDEX evidence_by_expiry ON evidence (expires)",
    ], &[
        muhar_lifecycle::CLOCKS,
            muhar_lifecycle::SETBACKS,
        "ALTER TABLE attempts ADD COLUMN saved BIGINT NOT NULL DEFAULT 0",
        "CREATE INDEX attempts_by_age ON attempts (saved)",
        "CREATE TABLE news (
            account TEXT NOT NULL, news TEXT NOT NULL, channel TEXT NOT NULL, time BIGINT NOT NULL,
            due BIGINT NOT NULL, attempts BIGINT NOT NULL, sent BIGINT NOT NULL,
            PRIMARY KEY (account, news, channel))",
        "CREATE INDEX news_by_due ON news (due)",
    ], &[muhar_audit_writer::ARCHIVE_TABLES]],
};
