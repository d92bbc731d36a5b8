//! What every HTTP call to another party has in common.

use std::time::Duration;

use anyhow::{Context, Result};
use reqwest::{Client, ClientBuilder};

pub(super) fn client(builder: ClientBuilder, timeout: Duration) -> Result<Client> {
    builder
        .no_proxy()
        // A redirect could lead to a server that no registration or certificate names.
        .redirect(reqwest::redirect::Policy::none())
        .user_agent("Muhar")
        .http1_title_case_headers()
        .timeout(timeout)
        .build()
        .context("cannot load the system's CA certificates")
}
