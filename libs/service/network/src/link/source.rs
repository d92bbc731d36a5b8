//! The address that a request came to the KMS from, for the KYC service's log (eSign 3.3, 4.3.6.1).
//!
//! It is a header, so that a peer which does not know it still takes the message.

use std::net::IpAddr;

use axum::http::HeaderMap;

pub(crate) const HEADER: &str = "muhar-source";

#[cfg(feature = "client")]
tokio::task_local! {
    static SOURCE: IpAddr;
}

/// The calls to the KYC service that `work` makes will name this address.
#[cfg(feature = "client")]
pub fn on_behalf_of<F: Future>(source: IpAddr, work: F) -> impl Future<Output = F::Output> {
    SOURCE.scope(source, work)
}

/// No other service is told: the SAM's entries go to ASPs as receipts.
#[cfg(feature = "client")]
pub(crate) fn to_send(path: &str) -> Option<IpAddr> {
    let source = SOURCE.try_with(|source| *source).ok();
    source.filter(|_| path.starts_with("/kyc/"))
}

pub(crate) fn received(headers: &HeaderMap) -> Option<IpAddr> {
    headers.get(HEADER)?.to_str().ok()?.parse().ok()
}
