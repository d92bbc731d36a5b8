//! The headers on every response.

use std::collections::BTreeSet;

use axum::extract::Request;
use axum::http::HeaderValue;
use axum::http::header::{CONTENT_SECURITY_POLICY, HOST, STRICT_TRANSPORT_SECURITY};
use axum::middleware::Next;
use axum::response::Response;
use url::Url;

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; form-action 'self'; frame-ancestors 'none'; base-uri 'none'; \
    require-trusted-types-for 'script'";

/// For the page that posts back to an ASP, which has no field to type in. Browsers apply
/// `form-action` to the redirects that follow too, and those are the ASP's own affair.
pub(super) const LEAVING_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; \
    img-src 'self'; frame-ancestors 'none'; base-uri 'none'; require-trusted-types-for 'script'";

const ALWAYS: [(&str, &str); 5] = [
    ("cache-control", "no-store"),
    ("cross-origin-resource-policy", "same-origin"),
    ("referrer-policy", "strict-origin"),
    ("x-content-type-options", "nosniff"),
    ("x-frame-options", "DENY"),
];

/// For the signing page, which also fetches its documents. The tab that shows one inherits this policy,
/// and a browser may count its PDF viewer as an object.
pub(super) fn signing_policy<'a>(sources: impl Iterator<Item = &'a Url>) -> String {
    // Anything else in a host's name would be syntax here.
    let is_plain = |origin: &String| {
        origin
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || b".-_:/".contains(&byte))
    };
    let origins: BTreeSet<_> = sources
        .map(|url| url.origin().ascii_serialization())
        .filter(is_plain)
        .collect();
    let origins: String = origins.iter().flat_map(|origin| [" ", origin]).collect();
    POLICY.replace(
        "connect-src 'self'",
        &format!("object-src blob:; connect-src 'self'{origins}"),
    )
}

pub(crate) async fn protect(request: Request, next: Next) -> Response {
    // A browser would apply HSTS to every other server on localhost.
    let host = request.headers().get(HOST);
    let host = host.and_then(|host| host.to_str().ok());
    let is_local = host.and_then(|host| host.split(':').next()) == Some("localhost");

    let mut response = next.run(request).await;
    let headers = response.headers_mut();
    headers
        .entry(CONTENT_SECURITY_POLICY)
        .or_insert(HeaderValue::from_static(POLICY));
    for (name, value) in ALWAYS {
        headers.insert(name, HeaderValue::from_static(value));
    }
    if !is_local {
        let a_year = HeaderValue::from_static("max-age=31536000");
        headers.insert(STRICT_TRANSPORT_SECURITY, a_year);
    }
    response
}
