//! A log that a device keeps. Its host only stores the lines, and says what it has done itself.

use std::pin::Pin;

use anyhow::{Context, Result};
use base64::prelude::{BASE64_STANDARD, Engine};
use muhar_audit::{Entry, Event, Frontier, Outcome};
use muhar_database::{Error, Statement, sql};
use muhar_protocol::ResCode;
use serde::Deserialize;
use tlog_tiles::record_hash;

use crate::StoredLog;
use crate::writer::{count, row};

pub type Later<'a, T> = Pin<Box<dyn Future<Output = T> + Send + 'a>>;

/// The way to the device.
pub trait Relay: Send + Sync {
    fn record(&self, entry: Entry) -> Later<'_, Result<(), Error>>;

    /// Has all that is stored signed.
    fn checkpoint(&self) -> Later<'_, Result<()>>;
}

/// A device's lines, ready to be stored.
pub struct Lines {
    pub statements: Vec<Statement>,
    events: Vec<(Event, Outcome)>,
}

#[derive(Deserialize)]
struct Gist {
    event: Event,
    outcome: Outcome,
    res_code: Option<ResCode>,
}

impl Lines {
    /// For the metrics, once they are durable.
    pub fn count(self) {
        self.events.into_iter().for_each(count);
    }
}

impl StoredLog {
    /// They follow the tree's last leaf, and are added to it.
    pub fn append(&self, tree: &mut Frontier, lines: Vec<String>) -> Result<Lines> {
        let (mut statements, mut events) = (Vec::new(), Vec::new());
        for line in lines {
            let Gist {
                event,
                outcome,
                res_code,
            } = serde_json::from_str(&line)?;
            let leaf = record_hash(line.as_bytes());
            statements.push(row(
                self.name(),
                tree,
                leaf,
                line,
                (event, outcome),
                res_code,
            ));
            events.push((event, outcome));
        }
        let grow = sql("UPDATE audit_logs SET size = $2 WHERE name = $1");
        statements.push(
            grow.bind(self.name())
                .bind(i64::try_from(tree.size())?)
                .guarded(),
        );
        Ok(Lines { statements, events })
    }

    /// Makes the log's row, or has the log go on under the key that has signed this succession.
    pub async fn take_key(&self, key: &str, text: &str, signature: &[u8]) -> Result<Statement> {
        let (origin, id, line) = signature_line(key, signature)?;
        if !self.exists().await? {
            let insert = sql("INSERT INTO audit_logs VALUES ($1, $2, $3, $4, 0, $4, '', 0, $5)");
            return Ok(insert
                .bind(self.name())
                .bind(origin)
                .bind(key)
                .bind(&[][..])
                .bind(format!("{text}\n{line}")));
        }
        let mut succession = self.succession().await?;
        let signers = succession
            .lines()
            .filter_map(|line| BASE64_STANDARD.decode(line.rsplit(' ').next()?).ok());
        if !signers
            .into_iter()
            .any(|signature| signature.starts_with(&id))
        {
            succession += &line;
        }
        let update = sql("UPDATE audit_logs SET key = $2, succession = $3 WHERE name = $1");
        Ok(update.bind(self.name()).bind(key).bind(succession))
    }

    /// Gives its size too. It is left out if the stored log is shorter, or has a later one.
    pub fn take_checkpoint(
        &self,
        key: &str,
        text: &str,
        signature: &[u8],
    ) -> Result<(Statement, u64)> {
        let size: i64 = text
            .lines()
            .nth(1)
            .context("the checkpoint has no size")?
            .parse()?;
        let update = sql("UPDATE audit_logs SET checkpoint = $2, checkpoint_size = $3
            WHERE name = $1 AND checkpoint_size < $3 AND size >= $3");
        let note = format!("{text}\n{}", signature_line(key, signature)?.2);
        Ok((
            update.bind(self.name()).bind(note).bind(size),
            size.try_into()?,
        ))
    }
}

/// A verifier key's name and id, and a signed note's line for its signature.
fn signature_line<'a>(key: &'a str, signature: &[u8]) -> Result<(&'a str, Vec<u8>, String)> {
    let mut parts = key.split('+');
    let (origin, id) = parts
        .next()
        .zip(parts.next())
        .context("the log's key is malformed")?;
    let id = hex::decode(id)?;
    let line = format!(
        "\u{2014} {origin} {}\n",
        BASE64_STANDARD.encode([&id, signature].concat())
    );
    Ok((origin, id, line))
}
