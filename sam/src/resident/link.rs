//! The core's commands and replies, over the link to the device.

use anyhow::{Context, Result as Fallible};
use muhar_custody::Charter;
use muhar_protocol::api::{Code, Refusal};
use muhar_protocol::{Blob, Digest, Signed};
use muhar_sam_core::device::{Command, Sealed, Status, Ticket};
use muhar_sam_link::{Client, Lane, Settings};
use parking_lot::Mutex;
use serde::de::DeserializeOwned;

pub(crate) struct Link {
    client: Client,
    /// The charter that the device last took up, and over which connection.
    opened: Mutex<Option<(Digest, u32)>>,
}

impl Link {
    pub(crate) fn new(settings: &Settings) -> Self {
        Self {
            client: Client::new(settings),
            opened: Mutex::default(),
        }
    }

    /// For a caller outside, who is not told why the device is out of reach.
    pub(crate) async fn call<T: DeserializeOwned>(
        &self,
        lane: Lane,
        command: &Command,
    ) -> Result<T, Refusal> {
        self.exchange(lane, command).await.unwrap_or_else(|cause| {
            tracing::error!("{cause:#}");
            Err(Code::Unavailable.because("the device is unavailable"))
        })
    }

    /// For the operator.
    pub(crate) async fn demand<T: DeserializeOwned>(
        &self,
        lane: Lane,
        command: &Command,
    ) -> Fallible<T> {
        Ok(self.exchange(lane, command).await??)
    }

    pub(crate) async fn status(&self) -> Fallible<Status> {
        self.demand(Lane::Quick, &Command::Status).await
    }

    /// Whether the device takes the charter for its own. The first time, it tries each master key, which
    /// would outlast a quick command's deadline and cost it its sessions.
    pub(crate) async fn open(&self, charter: &Signed<Charter>) -> Fallible<bool> {
        let this = Some((Digest(charter.digest()), self.client.connections()));
        let lane = match self.opened.lock().take() == this {
            true => Lane::Quick,
            false => Lane::Slow,
        };
        let is_own = self.demand(lane, &Command::Open(charter.clone())).await?;
        *self.opened.lock() = this.filter(|_| is_own);
        Ok(is_own)
    }

    pub(crate) async fn unanswered(&self) -> usize {
        self.client.unanswered().await
    }

    pub(crate) async fn seal(&self, tickets: Vec<Ticket>) -> Fallible<Sealed> {
        let command = serde_json::to_vec(&Command::Seal(tickets))?;
        let reply = self.client.call(Lane::First, command).await?;
        let (sealed, encrypted) = read::<Sealed>(&reply)?;
        let mut sealed = sealed?;
        if let Some(closed) = &mut sealed.closed {
            closed.encrypted = Blob(encrypted.into());
        }
        Ok(sealed)
    }

    /// The outer error is the link's, and the inner one the device's.
    async fn exchange<T: DeserializeOwned>(
        &self,
        lane: Lane,
        command: &Command,
    ) -> Fallible<Result<T, Refusal>> {
        let mut json = Vec::with_capacity(1024);
        serde_json::to_writer(&mut json, command)?;
        Ok(read(&self.client.call(lane, json).await?)?.0)
    }
}

/// Gives the bytes that follow the JSON too.
fn read<T: DeserializeOwned>(reply: &[u8]) -> Fallible<(Result<T, Refusal>, &[u8])> {
    let mut values = serde_json::Deserializer::from_slice(reply).into_iter();
    // serde's own message may quote a value, and so a secret.
    let first = values.next().and_then(Result::ok);
    let first = first.context("the device's reply is malformed; is it of this release?")?;
    Ok((first, &reply[values.byte_offset()..]))
}
