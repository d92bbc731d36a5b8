//! Lets a signer on this machine read what they are asked to sign.

use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use axum::Router;
use axum::body::Bytes;
use axum::http::StatusCode;
use axum::http::header::{
    ACCESS_CONTROL_ALLOW_ORIGIN, CACHE_CONTROL, CONTENT_DISPOSITION, CONTENT_TYPE,
    X_CONTENT_TYPE_OPTIONS,
};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use muhar_protocol::ResCode;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::{Deserialize, Serialize};
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

use crate::content::Item;
use crate::files::is_pdf;

const MAX_CONNECTIONS: usize = 4096;
const MAX_HEADER_BYTES: usize = 64 << 10;
/// Also the longest that a connection stays idle.
const HEADER_TIMEOUT: Duration = Duration::from_secs(30);
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(720);

/// The secret keeps the machine's other users out.
#[derive(Clone, Copy, Deserialize, Serialize)]
pub(crate) struct Address {
    port: u16,
    secret: ResCode,
}

impl Address {
    pub(crate) fn url(&self, number: usize) -> String {
        format!("http://127.0.0.1:{}/{}/{number}", self.port, self.secret)
    }
}

/// Serves until the process ends, at an earlier run's address if there was one.
pub(crate) async fn serve(items: &[Item], earlier: Option<Address>) -> Result<Address> {
    let Address { port, secret } = earlier.unwrap_or(Address {
        port: 0,
        secret: ResCode::random(),
    });
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port)).await;
    let listener = listener.with_context(|| format!("cannot listen on 127.0.0.1:{port}"))?;
    let mut router = Router::new();
    for (Item { name, content, .. }, number) in items.iter().cloned().zip(1..) {
        let gone = "The file has changed, or is too large to show here.";
        let show = async move || match content.bytes() {
            Some(bytes) => shown(&name, bytes.into()),
            None => (StatusCode::GONE, gone).into_response(),
        };
        router = router.route(&format!("/{secret}/{number}"), get(show));
    }
    let port = listener.local_addr()?.port();
    tokio::spawn(accept(listener, router));
    Ok(Address { port, secret })
}

async fn accept(mut listener: TcpListener, router: Router) {
    let slots = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(slot) = slots.clone().acquire_owned().await {
        let (stream, _) = axum::serve::Listener::accept(&mut listener).await;
        let _ = stream.set_nodelay(true);
        let service = TowerToHyperService::new(router.clone());
        let connection = http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(HEADER_TIMEOUT)
            .max_buf_size(MAX_HEADER_BYTES)
            .serve_connection(TokioIo::new(stream), service);
        tokio::spawn(async move {
            // A connection's errors are the client's.
            let _ = tokio::time::timeout(CONNECTION_TIMEOUT, connection).await;
            drop(slot);
        });
    }
}

/// Never as a type that a browser would run. Any page may read it: its address is the secret.
pub fn shown(name: &str, bytes: Bytes) -> Response {
    let kind = match str::from_utf8(&bytes) {
        _ if is_pdf(name.as_ref(), &bytes) => "application/pdf",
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
        (ACCESS_CONTROL_ALLOW_ORIGIN, "*"),
    ];
    (headers, bytes).into_response()
}
