//! The pages' static files. They are the same for everyone, so anyone can check their hashes.

use axum::Router;
use axum::http::header::CONTENT_TYPE;
use axum::routing::get;

macro_rules! asset {
    ($name:literal, $kind:expr) => {
        (
            $name,
            $kind,
            include_str!(concat!("../../../assets/", $name)),
        )
    };
}

pub const STYLESHEET: &str = include_str!("../../../assets/muhar.css");

const SCRIPT: &str = "text/javascript; charset=utf-8";
const ASSETS: [(&str, &str, &str); 20] = [
    ("muhar.css", "text/css; charset=utf-8", STYLESHEET),
    ("hi.json", "application/json", super::frame::HINDI_JSON),
    asset!("seal.svg", "image/svg+xml"),
    asset!("account.js", SCRIPT),
    asset!("apply.js", SCRIPT),
    asset!("documents.js", SCRIPT),
    asset!("enrol.js", SCRIPT),
    asset!("envelope.js", SCRIPT),
    asset!("errand.js", SCRIPT),
    asset!("keys.js", SCRIPT),
    asset!("leave.js", SCRIPT),
    asset!("login.js", SCRIPT),
    asset!("page.js", SCRIPT),
    asset!("passkey.js", SCRIPT),
    asset!("portal.js", SCRIPT),
    asset!("protocol.js", SCRIPT),
    asset!("ranges.js", SCRIPT),
    asset!("revoke.js", SCRIPT),
    asset!("sign.js", SCRIPT),
    asset!("words.js", SCRIPT),
];

pub(super) fn routes<S: Clone + Send + Sync + 'static>() -> Router<S> {
    let mut router = Router::new();
    for (name, kind, body) in ASSETS {
        let serve = get(([(CONTENT_TYPE, kind)], body));
        router = router.route(&format!("/assets/{name}"), serve);
    }
    router
}

#[cfg(test)]
mod tests {
    use muhar_protocol::Digest;

    use super::*;

    #[test]
    fn published_hashes_are_those_of_the_scripts() {
        let scripts = ASSETS.iter().filter(|(_, kind, _)| *kind == SCRIPT);
        let lines =
            scripts.map(|(name, _, body)| format!("{}  {name}\n", Digest::of(body.as_bytes())));
        assert_eq!(
            lines.collect::<String>(),
            include_str!("../../../assets/SHA256SUMS"),
            "in kms/assets, run: sha256sum *.js > SHA256SUMS"
        );
    }
}
