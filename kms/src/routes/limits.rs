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
        // A signer may see it too, and it is too early to know in which language.
        let message = "Too many requests from this address. Wait a second and try again.\n\
            इस पते से बहुत अधिक अनुरोध आए हैं। एक पल रुकें और फिर कोशिश करें।";
        return too_many(message.into());
    }
    request.extensions_mut().insert(client);
    next.run(request).await
}

pub(crate) fn too_many(message: String) -> Response {
    (StatusCode::TOO_MANY_REQUESTS, [(RETRY_AFTER, "1")], message).into_response()
}
