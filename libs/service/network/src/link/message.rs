//! What crosses a link, and the HMAC over it.

use std::path::Path;

use anyhow::{Result, ensure};
use aws_lc_rs::constant_time::verify_slices_are_equal;
use axum::http::HeaderMap;
use jiff::Timestamp;
use muhar_protocol::api::{
    GetCheckpoints, GetLastRestore, GetNotices, GetRevoked, Operation, Refusal,
};
use muhar_protocol::{CeremonyId, Nonce, mac_fields};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

pub(crate) const MAC_HEADER: &str = "muhar-mac";
pub(crate) const MAX_MESSAGE_BYTES: usize = 1 << 20;

#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Request<T> {
    pub(crate) txn: CeremonyId,
    pub(crate) ts: Timestamp,
    /// Makes two honest requests differ, so that an equal one is a replay.
    pub(crate) id: Nonce,
    pub(crate) request: T,
}

#[derive(Deserialize, Serialize)]
pub(crate) struct Response<T> {
    pub(crate) txn: CeremonyId,
    pub(crate) ts: Timestamp,
    #[serde(flatten)]
    pub(crate) status: Status<T>,
}

#[derive(Deserialize, Serialize)]
#[serde(tag = "status", rename_all = "lowercase")]
pub(crate) enum Status<T> {
    Ok { reply: T },
    Refused { error: Refusal },
}

impl<T> Status<T> {
    /// Each end of a call writes one line, so that a ceremony can be followed across services.
    pub(crate) fn logged(path: &str, outcome: Result<T, Refusal>) -> Self {
        match outcome {
            Ok(reply) if is_routine(path) => Self::Ok { reply },
            Ok(reply) => {
                tracing::info!(path, outcome = "ok");
                Self::Ok { reply }
            }
            Err(error) => {
                tracing::info!(path, outcome = ?error.code, "{error}");
                Self::Refused { error }
            }
        }
    }

    #[cfg(feature = "client")]
    pub(crate) fn into_result(self) -> Result<T, Refusal> {
        match self {
            Self::Ok { reply } => Ok(reply),
            Self::Refused { error } => Err(error),
        }
    }
}

/// Whether a call is one that the KMS repeats all day, and so is left out of the process's log.
fn is_routine(path: &str) -> bool {
    [
        GetCheckpoints::PATH,
        GetLastRestore::PATH,
        GetNotices::PATH,
        GetRevoked::PATH,
    ]
    .contains(&path)
}

/// The secret that the KMS shares with one service.
#[derive(Clone)]
pub(crate) struct Secret(Zeroizing<String>);

pub(crate) struct Mac([u8; 32]);

impl Secret {
    /// Makes the file, unless the operator has supplied it.
    pub(crate) fn create(path: &Path) -> Result<()> {
        if path.exists() {
            return Ok(());
        }
        let secret = Zeroizing::new(hex::encode(muhar_pki::random::<32>()));
        muhar_files::write_new_private(path, secret)
    }

    /// One to a line. A caller uses the first, and a service accepts any, so that they can roll over.
    pub(crate) fn read_all(path: &Path) -> Result<Vec<Self>> {
        let text = muhar_files::read_text(path)?;
        let lines = text.lines().map(str::trim);
        let lines: Vec<_> = lines.filter(|line| !line.is_empty()).collect();
        ensure!(
            (1..=2).contains(&lines.len()) && lines.iter().all(|line| line.len() >= 32),
            "{} must hold one secret, or two while it rolls over, each a line of at least 32 characters",
            path.display()
        );
        let secret = |line: &str| Self(line.to_owned().into());
        Ok(lines.into_iter().map(secret).collect())
    }

    /// The body holds the transaction ID and the time.
    pub(crate) fn request_mac(&self, path: &str, body: &[u8]) -> Mac {
        let fields = [b"muhar/1 request", path.as_bytes(), body];
        Mac(mac_fields(self.0.as_bytes(), &fields))
    }

    /// Covers the request's MAC, so that a response answers one request only.
    pub(crate) fn response_mac(&self, request: &Mac, body: &[u8]) -> Mac {
        let fields = [b"muhar/1 response", &request.0[..], body];
        Mac(mac_fields(self.0.as_bytes(), &fields))
    }
}

impl Mac {
    pub(crate) fn to_hex(&self) -> String {
        hex::encode(self.0)
    }

    pub(crate) fn is_in(&self, headers: &HeaderMap) -> bool {
        let header = headers.get(MAC_HEADER);
        let stated = header.and_then(|text| hex::decode(text).ok());
        stated.is_some_and(|stated| verify_slices_are_equal(&stated, &self.0).is_ok())
    }
}
