//! A log that is open for writing.

use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use muhar_audit::{Entry, Event, SUCCESSION};
use muhar_database::{Error, Statement, Store, sql};
use muhar_files::SettingPath;
use muhar_hsm::Token;
use muhar_protocol::api::Refusal;
use serde::Deserialize;
use tokio::sync::{Mutex, Notify, mpsc, oneshot};
use tokio::time::{Instant, sleep_until};

use crate::checkpointer::Checkpointer;
use crate::head::{Head, OwnLog};
use crate::writer::{Job, Writer};
use crate::{ArchiveSettings, KeyStore, Relay, StoredLog};

const MAX_WAITING: usize = 4096;
/// Between checkpoints. It bounds the wear on the token, and leaves each entry covered in a second.
const PACE: Duration = Duration::from_millis(800);

/// The `[audit]` table of a service's settings.
#[derive(Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    /// Each node of a service has a log of its own.
    node: String,
    /// Unless this is set, the log's key is Ed25519 where the token has that.
    pub use_p256: bool,
    /// A slower pace, for an HSM whose storage wears.
    checkpoint_seconds: u16,
    /// In place of a token.
    key_file: Option<SettingPath>,
    /// A service itself never writes there.
    pub archive: Option<ArchiveSettings>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            node: "1".into(),
            use_p256: false,
            checkpoint_seconds: 0,
            key_file: None,
            archive: None,
        }
    }
}

impl Settings {
    pub fn stored_log(&self, store: &Store) -> Result<StoredLog> {
        Ok(StoredLog::new(store, self.log_name(store.service())?))
    }

    pub fn key_file(&self) -> Option<&Path> {
        self.key_file.as_deref()
    }

    /// The least time between checkpoints.
    pub fn pace(&self) -> Duration {
        PACE.max(Duration::from_secs(self.checkpoint_seconds.into()))
    }

    pub fn log_name(&self, service: &str) -> Result<String> {
        let node = &self.node;
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || byte == b'-';
        ensure!(
            node.bytes().all(is_plain) && (1..=32).contains(&node.len()),
            "audit.node must have 1 to 32 letters, digits or hyphens"
        );
        Ok(format!("{service}/{node}"))
    }

    pub fn key_store(&self, token: Option<&Token>) -> Result<KeyStore> {
        match (token, &self.key_file) {
            (Some(token), None) => Ok(KeyStore::Token(token.clone())),
            (None, Some(file)) => Ok(KeyStore::File(file.to_path_buf())),
            _ => bail!("audit.key_file is needed where there is no [token], and only there"),
        }
    }
}

#[derive(Clone)]
pub struct Log {
    store: Store,
    keeper: Keeper,
    name: Arc<str>,
    /// Whether the last write failed.
    is_failing: Arc<AtomicBool>,
}

#[derive(Clone)]
enum Keeper {
    ThisProcess(mpsc::Sender<Job>, Arc<Mutex<Checkpointer>>),
    Device(Arc<dyn Relay>),
}

impl Log {
    /// Starts a log with its first entry and checkpoint. Gives the key that verifies it.
    pub async fn create(
        settings: &Settings,
        token: Option<&Token>,
        store: &Store,
        first: Entry,
    ) -> Result<String> {
        let (stored_log, key_store) = (settings.stored_log(store)?, settings.key_store(token)?);
        let name = stored_log.name.clone();
        let anchors = key_store.anchors(&name).await?;
        let is_unanchored = anchors.iter().flatten().all(|(size, _)| *size == 0);
        ensure!(
            is_unanchored && stored_log.row().await.is_err(),
            "the log {name} or its anchor exists, and Muhar never overwrites"
        );
        key_store.create_key(!settings.use_p256).await?;

        // Installations differ in their origins, so that one's checkpoint is never taken for another's.
        let origin = format!("muhar/{name}/{}", hex::encode(muhar_pki::random::<8>()));
        let stored = key_store.new_secret(&origin).await?;
        let signer = key_store.own_signer(&origin).await?;
        let key = signer.verifier.clone();
        let standby = key_store.standby_signer(&origin).await?.verifier;
        let text = format!("{SUCCESSION}{key}\n{standby}\n");
        let succession = key_store.sign_note(&signer, text.into()).await?;
        let own_log = OwnLog {
            secret: key_store.secret(&origin, stored.clone()).await?,
            stored_log,
            origin,
        };
        key_store.anchor(&name, 0, Head::empty().mark()).await?;
        let insert = sql("INSERT INTO audit_logs VALUES ($1, $2, $3, $4, 0, $5, '', 0, $6)")
            .bind(&*name)
            .bind(&*own_log.origin)
            .bind(&*key)
            .bind(&stored[..])
            .bind(&own_log.stamp(&Head::empty())[..])
            .bind(succession);
        store.commit([insert]).await?;

        let log = Self::open(settings, token, store).await?;
        log.record(first).await?;
        log.finish().await.map(|()| key)
    }

    /// Refuses a log that is not the one that the token's anchors describe.
    pub async fn open(settings: &Settings, token: Option<&Token>, store: &Store) -> Result<Self> {
        let (stored_log, key_store) = (settings.stored_log(store)?, settings.key_store(token)?);
        let name = stored_log.name.clone();
        let opened = Self::check_and_start(stored_log, key_store, settings.pace()).await;
        opened.with_context(|| format!("the audit log {name} cannot be used (for the ways on, see \"A damaged log\" in docs/operations.md)"))
    }

    async fn check_and_start(
        stored_log: StoredLog,
        key_store: KeyStore,
        pace: Duration,
    ) -> Result<Self> {
        let store = stored_log.store.clone();
        let (own_log, signer) = OwnLog::open(stored_log, &key_store).await?;
        let checkpointer = Checkpointer {
            own_log: own_log.clone(),
            key_store: key_store.clone(),
            signer: signer.context(
                "it was kept with another token's key; `restore` moves a log to a new token",
            )?,
            is_over: false,
            signed: None,
        };
        let (head, _) = checkpointer.head().await?;
        own_log.check_rows(&head).await?;

        let (queue, jobs) = mpsc::channel(MAX_WAITING);
        let grown = Arc::new(Notify::new());
        let checkpointer = Arc::new(Mutex::new(checkpointer));
        // A crash may have left entries that no checkpoint covers.
        grown.notify_one();
        tokio::spawn(follow(Arc::downgrade(&checkpointer), grown.clone(), pace));
        let name = own_log.stored_log.name.as_str().into();
        let writer = Writer {
            own_log,
            key_store,
            head,
            grown,
        };
        tokio::spawn(writer.run(jobs));
        Ok(Self {
            store,
            keeper: Keeper::ThisProcess(queue, checkpointer),
            name,
            is_failing: Arc::default(),
        })
    }

    /// One that a device keeps.
    pub fn relayed(stored_log: &StoredLog, relay: Arc<dyn Relay>) -> Self {
        Self {
            store: stored_log.store.clone(),
            keeper: Keeper::Device(relay),
            name: stored_log.name().into(),
            is_failing: Arc::default(),
        }
    }

    pub fn store(&self) -> &Store {
        &self.store
    }

    /// Makes the changes and their entries durable together, or neither. With a device, the changes go first.
    pub async fn commit(
        &self,
        changes: impl IntoIterator<Item = Statement>,
        entries: impl IntoIterator<Item = Entry>,
    ) -> Result<(), Error> {
        let (changes, entries): (Vec<_>, Vec<_>) =
            (changes.into_iter().collect(), entries.into_iter().collect());
        let outcome = match &self.keeper {
            Keeper::ThisProcess(queue, _) => {
                let (reply, outcome) = oneshot::channel();
                let full = |_| Error::Log(format!("{MAX_WAITING} writes are already waiting"));
                queue
                    .try_send(Job {
                        changes,
                        entries,
                        reply,
                    })
                    .map_err(full)?;
                let stopped = |_| Err(Error::Log("its writer has stopped".into()));
                outcome.await.unwrap_or_else(stopped)
            }
            Keeper::Device(relay) => self.relay(&**relay, changes, entries).await,
        };
        if matches!(outcome, Err(Error::Log(_))) {
            self.is_failing.store(true, Ordering::Relaxed);
        }
        outcome
    }

    async fn relay(
        &self,
        relay: &dyn Relay,
        changes: Vec<Statement>,
        entries: Vec<Entry>,
    ) -> Result<(), Error> {
        match self.store.commit(changes).await {
            Err(error @ Error::Database(_)) => return Err(Error::Log(error.to_string())),
            other => other?,
        }
        for entry in entries {
            relay.record(entry).await?;
        }
        Ok(())
    }

    /// Fails unless an entry could be written now.
    ///
    /// The trial row is taken back by a guard that cannot hold, so it shows nothing of a full disk.
    /// After a failure, therefore, only a real entry will do.
    pub async fn check(&self) -> Result<(), Error> {
        if self.is_failing.swap(false, Ordering::Relaxed) {
            return self.record(Entry::by_operator(Event::LogResumed)).await;
        }
        let trial = [
            sql("INSERT INTO audit_entries VALUES ($1, -1, '', $2, '')")
                .bind(&*self.name)
                .bind(&[][..]),
            sql("UPDATE audit_logs SET size = size WHERE 0 = 1").guarded(),
        ];
        match self.store.commit(trial).await {
            Ok(()) | Err(Error::Conflict) => Ok(()),
            Err(error) => {
                self.is_failing.store(true, Ordering::Relaxed);
                Err(Error::Log(error.to_string()))
            }
        }
    }

    pub async fn record(&self, entry: Entry) -> Result<(), Error> {
        self.commit([], [entry]).await
    }

    /// Records a refusal, and gives what the caller may be told: no verdict without its entry.
    pub async fn refuse(&self, entry: Entry, refusal: Refusal) -> Refusal {
        match self.record(entry.refused(refusal.code)).await {
            Ok(()) => refusal,
            Err(error) => error.into(),
        }
    }

    /// Records both ends of a service's run, and signs the last checkpoint.
    pub async fn around<T>(&self, run: impl Future<Output = T>) -> Result<T> {
        self.record(Entry::by_operator(Event::Started)).await?;
        let outcome = run.await;
        self.record(Entry::by_operator(Event::Stopped)).await?;
        if let Keeper::ThisProcess(_, checkpointer) = &self.keeper {
            checkpointer.lock().await.is_over = true;
        }
        self.finish().await.map(|()| outcome)
    }

    /// For the end of a command. Its work is durable, so a failure here is only a warning: the
    /// service signs those entries later.
    pub async fn leave(&self) {
        if let Err(error) = self.finish().await {
            tracing::warn!("{error:#}");
        }
    }

    /// Anchors and signs all that has been written.
    pub async fn finish(&self) -> Result<()> {
        let finished = match &self.keeper {
            Keeper::ThisProcess(_, checkpointer) => checkpointer.lock().await.checkpoint().await,
            Keeper::Device(relay) => relay.checkpoint().await,
        };
        finished.context("cannot sign the audit log's checkpoint")
    }
}

async fn follow(checkpointer: Weak<Mutex<Checkpointer>>, grown: Arc<Notify>, pace: Duration) {
    loop {
        grown.notified().await;
        let (Some(checkpointer), next) = (checkpointer.upgrade(), Instant::now() + pace) else {
            return;
        };
        let mut checkpointer = checkpointer.lock_owned().await;
        if checkpointer.is_over {
            return;
        }
        if let Err(error) = checkpointer.checkpoint().await {
            tracing::error!("cannot sign the audit log's checkpoint: {error:#}");
            grown.notify_one();
        }
        drop(checkpointer);
        sleep_until(next).await;
    }
}
