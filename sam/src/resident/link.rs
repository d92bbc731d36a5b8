//! The core's commands and replies, over the link to the device.

use anyhow::Result as Fallible;
use muhar_protocol::api::{Code, Refusal};
use muhar_sam_core::device::{Command, Status};
use muhar_sam_link::{Client, Lane, Settings};
use serde::de::DeserializeOwned;

pub(crate) struct Link(Client);

impl Link {
    pub(crate) fn new(settings: &Settings) -> Self {
        Self(Client::new(settings))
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

    async fn exchange<T: DeserializeOwned>(
        &self,
        lane: Lane,
        command: &Command,
    ) -> Fallible<Result<T, Refusal>> {
        let reply = self.0.call(lane, serde_json::to_vec(command)?).await?;
        // serde's own message may quote a value, and so a secret.
        serde_json::from_slice(&reply)
            .map_err(|_| anyhow::anyhow!("the device's reply is malformed; is it of this release?"))
    }
}
