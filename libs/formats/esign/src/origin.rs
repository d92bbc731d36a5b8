//! Where an ASP's callbacks and redirects may go.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use url::Url;

use crate::{ErrorCode, Fault, SignRequest, is_loopback, web_url};

/// A scheme, host and port. For a loopback host the port may be `*`.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Origin(String);

impl Origin {
    /// Whether a request's callback and redirect are at these.
    pub fn check(registered: &[Self], request: &SignRequest) -> Result<(), Fault> {
        for (name, url) in [
            ("responseUrl", &request.response_url),
            ("redirectUrl", &request.redirect_url),
        ] {
            if let Some(url) = url
                && !registered.iter().any(|origin| origin.holds(url))
            {
                let origin = url.origin().ascii_serialization();
                return Err(ErrorCode::Format.because(format!(
                    "{name} is at {origin}, which is not an origin registered to this ASP"
                )));
            }
        }
        Ok(())
    }

    pub fn holds(&self, url: &Url) -> bool {
        let host = url.host_str().unwrap_or_default();
        let any_port = format!("{}://{host}:*", url.scheme());
        self.0 == url.origin().ascii_serialization() || self.0 == any_port
    }
}

impl FromStr for Origin {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim().trim_end_matches('/');
        let without_port = text.strip_suffix(":*");
        let url = web_url(without_port.unwrap_or(text)).ok();
        let url = url
            .filter(|url| url.path() == "/" && url.query().is_none() && url.fragment().is_none());
        let url = url.filter(|url| !url.as_str().contains('*'));
        let url = url.ok_or(
            "an origin is like https://asp.example or https://asp.example:8443, with no path",
        )?;
        let origin = url.origin().ascii_serialization();
        match without_port {
            None => Ok(Self(origin)),
            Some(_) if is_loopback(&url) && url.port().is_none() => Ok(Self(origin + ":*")),
            Some(_) => Err("only a loopback host may have * for its port"),
        }
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn holds(origin: &str, url: &str) -> bool {
        origin
            .parse::<Origin>()
            .unwrap()
            .holds(&url.parse().unwrap())
    }

    #[test]
    fn origin_holds_only_its_own_scheme_host_and_port() {
        assert!(holds(
            "HTTPS://Asp.Example:443/",
            "https://asp.example/back?a=1"
        ));
        for url in [
            "http://asp.example/",
            "https://asp.example:8443/",
            "https://asp.example.evil.example/",
        ] {
            assert!(!holds("https://asp.example", url), "{url}");
        }
        assert!(holds("http://127.0.0.1:*", "http://127.0.0.1:49152/"));
        assert!(!holds("http://127.0.0.1:*", "http://127.0.0.2:49152/"));
    }

    #[test]
    fn origin_has_no_path_and_no_wildcard_off_loopback() {
        for text in [
            "asp.example",
            "https://asp.example/app",
            "https://asp.example:*",
            "https://*.example",
        ] {
            assert!(text.parse::<Origin>().is_err(), "{text}");
        }
    }
}
