//! The store's promises, each on SQLite and on PostgreSQL.

use std::time::Duration;

use muhar_database::{Error, Schema, Settings, Store, sql};
use rustix::process::Signal;
use tempfile::TempDir;

use crate::harness::postgres::Postgres;
use crate::harness::tools::signal;
use crate::harness::{RUNTIME, assert_holds, eventually};

const CREATE: &[&str] =
    &["CREATE TABLE items (name TEXT PRIMARY KEY, count BIGINT NOT NULL, data BYTEA NOT NULL)"];
const FIRST: Schema = Schema {
    service: "test",
    migrations: &[CREATE],
};
const SECOND: Schema = Schema {
    service: "test",
    migrations: &[CREATE, &["UPDATE items SET count = count + 1"]],
};
const BROKEN: Schema = Schema {
    service: "test",
    migrations: &[CREATE, &["DELETE FROM items", "NONSENSE"]],
};

fn on_both(test: impl AsyncFn(&Settings)) {
    let (folder, postgres) = (TempDir::new().unwrap(), Postgres::start());
    for setting in [
        "file = 'test.db'".into(),
        format!("url = '{}'", postgres.url()),
    ] {
        RUNTIME.block_on(test(&settings(&folder, &setting)));
    }
}

fn settings(folder: &TempDir, text: &str) -> Settings {
    let path = folder.path().join("database.toml");
    std::fs::write(&path, text).unwrap();
    muhar_files::load(&path).unwrap()
}

fn insert(name: impl ToString, count: i64) -> muhar_database::Statement {
    let insert = sql("INSERT INTO items VALUES ($1, $2, $3) ON CONFLICT DO NOTHING");
    insert
        .bind(name.to_string())
        .bind(count)
        .bind(&[0, 255, b'1'][..])
        .guarded()
}

async fn total(store: &Store) -> i64 {
    let rows = store.rows(sql("SELECT count FROM items")).await.unwrap();
    rows.iter()
        .map(|row| row.get::<i64>("count").unwrap())
        .sum()
}

async fn refusal(opening: impl Future<Output = anyhow::Result<Store>>) -> String {
    format!("{:#}", opening.await.err().unwrap())
}

#[test]
fn values_come_back_as_they_went_in() {
    on_both(async |settings| {
        let store = Store::create(settings, &FIRST).await.unwrap();
        for name in ["007", "मुहर'); DROP TABLE items; -- $1", ""] {
            store.commit([insert(name, i64::MIN)]).await.unwrap();
            let row = store
                .row(sql("SELECT * FROM items WHERE name = $1").bind(name))
                .await
                .unwrap()
                .unwrap();
            assert_eq!(row.get::<String>("name").unwrap(), name);
            assert_eq!(row.get::<i64>("count").unwrap(), i64::MIN);
            assert_eq!(row.get::<Vec<u8>>("data").unwrap(), [0, 255, b'1']);
        }
    });
}

#[test]
fn each_commit_of_a_group_is_whole_or_absent_by_itself() {
    on_both(async |settings| {
        let store = Store::create(settings, &FIRST).await.unwrap();
        let mut commits = tokio::task::JoinSet::new();
        for number in 0..300 {
            let last = match number % 3 {
                0 => insert(format!("second {number}"), 1),
                1 => insert("contested", 1000),
                _ => sql("INSERT INTO absent VALUES (1)"),
            };
            let store = store.clone();
            commits.spawn(async move { store.commit([insert(number, 1), last]).await });
        }
        let outcomes = commits.join_all().await;
        assert_eq!(
            outcomes.iter().filter(|outcome| outcome.is_ok()).count(),
            101
        );
        assert_eq!(
            outcomes
                .iter()
                .filter(|outcome| matches!(outcome, Err(Error::Conflict)))
                .count(),
            99
        );
        assert_eq!(total(&store).await, 200 + 1001);
    });
}

#[test]
fn deferred_statements_apply_together_or_not_at_all() {
    let deferred = |name: &str, count: i64| {
        let insert = sql("INSERT INTO items VALUES ($1, $2, $3)").bind(name);
        insert.bind(count).bind(name.as_bytes()).deferred()
    };
    on_both(async |settings| {
        let store = Store::create(settings, &FIRST).await.unwrap();
        let odd = "{NULL,\"मुहर\\}";
        let (whole, repeated) = tokio::join!(
            store.commit([deferred(odd, 1), insert("plain", 2), deferred("", 4)]),
            store.commit([insert("other", 8), deferred("new", 16), deferred(odd, 32)]),
        );
        assert!(whole.is_ok() && matches!(repeated, Err(Error::Database(_))));
        assert_eq!(total(&store).await, 7);
        let raise = |name: &str, from: i64| {
            let update = sql("UPDATE items SET count = $2 + 100 WHERE name = $1 AND count = $2");
            update.bind(name).bind(from).guarded().deferred()
        };
        let stale = store.commit([raise("plain", 2), raise("", 5)]).await;
        assert!(matches!(stale, Err(Error::Conflict)));
        let (one, again, other) = tokio::join!(
            biased;
            store.commit([raise("plain", 2)]),
            store.commit([raise("plain", 2)]),
            store.commit([raise("", 4)]),
        );
        assert!(one.is_ok() && other.is_ok() && matches!(again, Err(Error::Conflict)));
        assert_eq!(total(&store).await, 207);
        let remove = |name| {
            sql("DELETE FROM items WHERE name = $1")
                .bind(name)
                .guarded()
        };
        let both = [remove("plain"), remove("")].map(|delete| delete.deferred());
        store.commit(both).await.unwrap();
        assert_eq!(total(&store).await, 1);
        let row = sql("SELECT data FROM items WHERE name = $1").bind(odd);
        let row = store.row(row).await.unwrap().unwrap();
        assert_eq!(row.get::<Vec<u8>>("data").unwrap(), odd.as_bytes());
    });
}

#[test]
fn partitions_come_as_rows_need_them_survive_a_snapshot_and_go_whole() {
    const PARTED: Schema = Schema {
        service: "test",
        migrations: &[
            CREATE,
            &["ALTER TABLE items ADD COLUMN period BIGINT NOT NULL DEFAULT 0; PARTITION items"],
        ],
    };
    let dated = |name: &str, count: i64, period: i64| {
        let insert = sql("INSERT INTO items VALUES ($1, $2, $3, $4)").bind(name);
        insert.bind(count).bind(&[][..]).bind(period).deferred()
    };
    on_both(async |settings| {
        let before = Store::create(settings, &FIRST).await.unwrap();
        before.commit([insert("earlier", 1)]).await.unwrap();
        let one = Store::open(settings, &PARTED).await.unwrap();
        let other = Store::open(settings, &PARTED).await.unwrap();
        let (first, second) = tokio::join!(
            one.commit([dated("a", 2, 7), dated("b", 4, 9)]),
            other.commit([dated("c", 8, 9)]),
        );
        first.and(second).unwrap();
        assert!(one.commit([dated("c", 16, 9)]).await.is_err());

        let mut pieces = Vec::new();
        let take = |piece| {
            pieces.push(piece);
            Ok(())
        };
        one.snapshot(&PARTED, take).await.unwrap();
        Store::erase(settings, &PARTED).await.unwrap();
        let store = Store::blank(settings, "test").await.unwrap();
        let mut pieces = pieces.into_iter();
        store.load(&PARTED, 2, || Ok(pieces.next())).await.unwrap();
        assert_eq!(total(&store).await, 15);

        let periods = store.periods("items").await.unwrap();
        assert!(store.drop_period("items", 0).await.is_err());
        if store.is_shared() {
            assert_eq!(periods, [7, 9]);
            assert!(store.commit([dated("d", 32, -1)]).await.is_err());
            store.drop_period("items", 9).await.unwrap();
            assert_eq!(total(&store).await, 3);
        } else {
            assert!(periods.is_empty());
        }
    });
}

#[test]
fn pooler_serves_in_session_mode_and_is_refused_in_any_other() {
    let (folder, postgres) = (TempDir::new().unwrap(), Postgres::start());
    let (_pooler, url) = postgres.behind_pooler();
    let [session, transaction] =
        ["session", "transaction"].map(|mode| settings(&folder, &format!("url = '{}'", url(mode))));
    RUNTIME.block_on(async {
        // Each round and each service gets server sessions that another has used.
        for (round, service) in (0..).zip(["test", "other", "test"]) {
            let schema = Schema { service, ..FIRST };
            let store = match round {
                2 => Store::open(&session, &schema).await.unwrap(),
                _ => Store::create(&session, &schema).await.unwrap(),
            };
            store.commit([insert(round, 1 << round)]).await.unwrap();
            assert_eq!(total(&store).await, [1, 2, 5][round]);
            let limits = sql("SELECT current_setting('statement_timeout') || current_setting('idle_in_transaction_session_timeout') AS both");
            let limits = store.row(limits).await.unwrap().unwrap();
            assert_eq!(limits.get::<String>("both").unwrap(), "30s15s");
            store.close().await;
        }
        assert_holds(&refusal(Store::open(&transaction, &FIRST)).await, "pool_mode");
    });
}

#[test]
fn nothing_is_created_implicitly_or_twice() {
    on_both(async |settings| {
        assert_holds(&refusal(Store::open(settings, &FIRST)).await, "`ceremony`");
        Store::create(settings, &FIRST).await.unwrap();
        assert_holds(
            &refusal(Store::create(settings, &FIRST)).await,
            "already in use",
        );
    });
}

#[test]
fn migration_runs_once_or_not_at_all_and_a_newer_database_is_refused() {
    on_both(async |settings| {
        let store = Store::create(settings, &FIRST).await.unwrap();
        store.commit([insert("kept", 1)]).await.unwrap();
        assert_holds(
            &refusal(Store::open(settings, &BROKEN)).await,
            "cannot migrate",
        );
        assert_eq!(total(&store).await, 1);
        for _ in 0..2 {
            assert_eq!(
                total(&Store::open(settings, &SECOND).await.unwrap()).await,
                2
            );
        }
        assert_holds(
            &refusal(Store::open(settings, &FIRST)).await,
            "has version 2",
        );
    });
}

#[test]
fn server_that_falls_silent_in_mid_statement_is_given_up_and_the_next_call_works() {
    let (folder, postgres) = (TempDir::new().unwrap(), Postgres::start());
    let settings = settings(&folder, &format!("url = '{}'", postgres.url()));
    let store = RUNTIME.block_on(Store::create(&settings, &FIRST)).unwrap();
    let (reader, writer) = (store.clone(), store.clone());
    let read =
        RUNTIME.spawn(async move { reader.rows(sql("SELECT pg_sleep(25)")).await.map(drop) });
    let write = RUNTIME.spawn(async move {
        writer
            .commit([insert("lost", 10), sql("SELECT pg_sleep(25)")])
            .await
    });
    let sleepers = eventually("both statements", || {
        let found = postgres.sql("SELECT pid FROM pg_stat_activity WHERE wait_event = 'PgSleep'");
        let found: Vec<u32> = found.lines().map(|id| id.parse().unwrap()).collect();
        (found.len() == 2).then_some(found)
    });
    sleepers.iter().for_each(|&id| signal(id, Signal::STOP));
    let outcomes = RUNTIME.block_on(async {
        let both = async { [read.await.unwrap(), write.await.unwrap()] };
        tokio::time::timeout(Duration::from_secs(90), both).await
    });
    sleepers.iter().for_each(|&id| signal(id, Signal::CONT));
    for outcome in outcomes.unwrap() {
        assert_holds(&outcome.unwrap_err().to_string(), "timed out");
    }
    RUNTIME.block_on(async {
        store.commit([insert("next", 1)]).await.unwrap();
        assert_eq!(total(&store).await, 1);
    });
}
