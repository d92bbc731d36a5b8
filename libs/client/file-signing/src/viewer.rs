//! Lets a signer on this machine read what they are asked to sign.

use std::io::Read;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Result;
use axum::Router;
use axum::body::Bytes;
use axum::http::StatusCode;
use axum::http::header::{
    CACHE_CONTROL, CONTENT_DISPOSITION, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS,
};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use muhar_asp::pdf::Prepared;
use muhar_network::{Listener, Stop};
use muhar_protocol::ResCode;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::{Deserialize, Serialize};

/// Of a file that is not a PDF.
const MAX_SHOWN_BYTES: u64 = 256 << 20;

/// The secret keeps the machine's other users out.
#[derive(Clone, Copy, Deserialize, Serialize)]
pub(super) struct Address {
    port: u16,
    secret: ResCode,
}

#[derive(Clone)]
pub(super) enum Content {
    Pdf(Arc<Prepared>),
    /// With its hash.
    Other(PathBuf, [u8; 32]),
}

impl Address {
    pub(super) fn url(&self, number: usize) -> String {
        format!("http://127.0.0.1:{}/{}/{number}", self.port, self.secret)
    }
}

/// Serves until the process ends, at an earlier run's address if there was one.
pub(super) async fn serve(
    files: Vec<(String, Content)>,
    earlier: Option<Address>,
) -> Result<Address> {
    let wanted = earlier.unwrap_or(Address {
        port: 0,
        secret: ResCode::random(),
    });
    let (listener, mut router) = (
        Listener::bind(([127, 0, 0, 1], wanted.port).into(), None).await?,
        Router::new(),
    );
    for ((name, content), number) in files.into_iter().zip(1..) {
        let show = async move || match content.bytes() {
            Some(bytes) => shown(&name, bytes),
            None => (
                StatusCode::GONE,
                "The file has changed, or is too large to show here.",
            )
                .into_response(),
        };
        router = router.route(&format!("/{}/{number}", wanted.secret), get(show));
    }
    let port = listener.address()?.port();
    tokio::spawn(listener.serve(router, Stop::never()));
    Ok(Address { port, ..wanted })
}

impl Content {
    pub(super) fn hash(&self) -> [u8; 32] {
        match self {
            Self::Pdf(pdf) => pdf.hash(),
            Self::Other(_, hash) => *hash,
        }
    }

    /// Only ever what is being signed.
    fn bytes(&self) -> Option<Bytes> {
        let mut bytes = Vec::new();
        match self {
            Self::Pdf(pdf) => Some(Bytes::copy_from_slice(pdf.bytes())),
            Self::Other(path, hash) => {
                std::fs::File::open(path)
                    .ok()?
                    .take(MAX_SHOWN_BYTES)
                    .read_to_end(&mut bytes)
                    .ok()?;
                (muhar_pki::sha256(&bytes) == *hash).then(|| bytes.into())
            }
        }
    }
}

/// Never as a type that a browser would run.
pub(crate) fn shown(name: &str, bytes: Bytes) -> Response {
    let kind = match str::from_utf8(&bytes) {
        _ if crate::pdf::is_pdf(name.as_ref(), &bytes) => "application/pdf",
        Ok(_) => "text/plain; charset=utf-8",
        Err(_) => "application/octet-stream",
    };
    let disposition = format!(
        "inline; filename*=UTF-8''{}",
        utf8_percent_encode(name, NON_ALPHANUMERIC)
    );
    let headers = [
        (CONTENT_TYPE, kind),
        (CONTENT_DISPOSITION, &disposition),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (CACHE_CONTROL, "no-store"),
    ];
    (headers, bytes).into_response()
}
