//! Counts every request against its address.

use std::sync::Arc;

use axum::Extension;
use axum::extract::{Request, State};
use axum::http::StatusCode;
use axum::http::header::RETRY_AFTER;
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use muhar_network::Peer;

use crate::rules::limits::{ClientAddress, Limits};

pub(crate) async fn admit(
    State(limits): State<Arc<Limits>>,
    Extension(peer): Extension<Peer>,
    mut request: Request,
    next: Next,
) -> Response {
    let client = ClientAddress(peer.client(request.headers()));
    if !limits.addresses.take(client) {
        let message = "Too many requests from this address. Wait a second and try again.";
        return too_many(message.into());
    }
    request.extensions_mut().insert(client);
    next.run(request).await
}

pub(crate) fn too_many(message: String) -> Response {
    (StatusCode::TOO_MANY_REQUESTS, [(RETRY_AFTER, "1")], message).into_response()
}
