//! What one address or one ASP may cost.
//!
//! A stranger's junk makes the ESP's key sign a refusal, and a failed login makes another service
//! write an audit entry. Those have small allowances of their own, so that spending them does not
//! hold up anyone's good requests.

use std::net::IpAddr;
use std::num::NonZeroU32;
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::StatusCode;
use axum::http::header::RETRY_AFTER;
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use muhar_protocol::AspId;
use muhar_server::{Peer, Rate, network};
use serde::Deserialize;

use crate::Kms;

/// All addresses together get this many times one address's refusals.
const ALL_REFUSALS: NonZeroU32 = NonZeroU32::new(4).expect("it is not zero");

/// The `[limits]` table. Each is a rate per second.
#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Settings {
    per_address: NonZeroU32,
    per_asp: NonZeroU32,
    refusals_per_address: NonZeroU32,
    failed_logins_per_address: NonZeroU32,
}

impl Default for Settings {
    fn default() -> Self {
        let rate = |count| NonZeroU32::new(count).expect("no default is zero");
        Self {
            per_address: rate(2000),
            per_asp: rate(500),
            refusals_per_address: rate(25),
            failed_logins_per_address: rate(10),
        }
    }
}

pub(crate) struct Limits {
    addresses: Rate<Client>,
    pub(crate) asps: Rate<AspId>,
    refusals: Rate<Client>,
    all_refusals: Rate<()>,
    pub(crate) failed_logins: Rate<Client>,
}

/// Whom a request is counted against. Every request carries it as an extension.
#[derive(Clone, Copy, Eq, Hash, PartialEq)]
pub(crate) struct Client(IpAddr);

impl Limits {
    pub(crate) fn new(settings: &Settings) -> Self {
        Self {
            addresses: Rate::per_second(settings.per_address),
            asps: Rate::per_second(settings.per_asp),
            refusals: Rate::per_second(settings.refusals_per_address),
            all_refusals: Rate::per_second(
                settings.refusals_per_address.saturating_mul(ALL_REFUSALS),
            ),
            failed_logins: Rate::per_second(settings.failed_logins_per_address),
        }
    }

    pub(crate) fn may_sign_refusal(&self, client: Client) -> bool {
        self.refusals.take(client) && self.all_refusals.take(())
    }
}

pub(crate) async fn admit(
    State(kms): State<Arc<Kms>>,
    axum::Extension(peer): axum::Extension<Peer>,
    mut request: Request,
    next: Next,
) -> Response {
    // The plain listener is for a proxy on this host, whose word is the last in the list.
    let forwarded = request
        .headers()
        .get_all("x-forwarded-for")
        .iter()
        .next_back();
    let forwarded =
        forwarded.and_then(|list| list.to_str().ok()?.rsplit(',').next()?.trim().parse().ok());
    let client = Client(network(
        forwarded
            .filter(|_| !peer.is_tls)
            .unwrap_or(peer.address.ip()),
    ));
    if !kms.limits.addresses.take(client) {
        return too_many(
            "Too many requests from this address. Wait a second and try again.".into(),
        );
    }
    request.extensions_mut().insert(client);
    next.run(request).await
}

pub(crate) fn too_many(message: String) -> Response {
    (StatusCode::TOO_MANY_REQUESTS, [(RETRY_AFTER, "1")], message).into_response()
}
