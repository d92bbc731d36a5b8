//! Which node of a service a call goes to.
//!
//! Nonces and session tokens are in one node's memory. So a ceremony's id itself names its node, and
//! any KMS can carry on what another began.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use axum::http::Uri;
use muhar_protocol::{CeremonyId, hash_fields};
use parking_lot::Mutex;
use serde::Deserialize;
use url::{Position, Url};

const MAX_NODES: usize = 64;

#[derive(Deserialize)]
#[serde(untagged, expecting = "a URL, or a list of them")]
pub(crate) enum Urls {
    One(String),
    Several(Vec<String>),
}

pub(crate) struct Node {
    pub(crate) url: Url,
    shunned_until: Mutex<Instant>,
}

pub(crate) struct Nodes {
    service: &'static str,
    pub(crate) all: Vec<Node>,
}

impl Nodes {
    pub(crate) fn new(service: &'static str, urls: &Urls) -> Result<Self> {
        let urls = match urls {
            Urls::One(url) => std::slice::from_ref(url),
            Urls::Several(urls) => urls,
        };
        ensure!(
            (1..=MAX_NODES).contains(&urls.len()),
            "{service}.url must name 1 to {MAX_NODES} nodes"
        );
        let node = |url: &String| {
            let url = Url::parse(url).ok().filter(|url| url.scheme() == "https");
            let url =
                url.with_context(|| format!("{service}.url must be like https://host:port"))?;
            let shunned_until = Mutex::new(Instant::now());
            Ok(Node { url, shunned_until })
        };
        let mut all = urls.iter().map(node).collect::<Result<Vec<_>>>()?;
        // So that the order in each KMS's settings makes no difference.
        all.sort_by(|a, b| a.url.cmp(&b.url));
        Ok(Self { service, all })
    }

    pub(crate) fn home(&self, ceremony: CeremonyId) -> &Node {
        &self.all[self.position(ceremony)]
    }

    /// Every node, from the ceremony's own, and those that have lately failed last.
    pub(crate) fn in_order(&self, ceremony: CeremonyId) -> Vec<&Node> {
        let mut all: Vec<_> = self.all.iter().collect();
        all.rotate_left(self.position(ceremony));
        all.sort_by_cached_key(|node| node.is_shunned());
        all
    }

    /// Whether the ceremony's node has not failed lately or, if all have, is the next to be forgiven.
    pub(crate) fn is_best(&self, ceremony: CeremonyId) -> bool {
        let home = self.home(ceremony);
        let until = *home.shunned_until.lock();
        !home.is_shunned()
            || self
                .all
                .iter()
                .all(|node| until <= *node.shunned_until.lock())
    }

    fn position(&self, ceremony: CeremonyId) -> usize {
        let [high, low, ..] = hash_fields(&[self.service.as_bytes(), &ceremony.0]).0;
        usize::from(u16::from_be_bytes([high, low])) % self.all.len()
    }
}

impl Node {
    pub(crate) fn uri(&self, path: &'static str) -> Result<Uri> {
        let address = &self.url[Position::BeforeHost..Position::AfterPort];
        let uri = Uri::builder().scheme("https").authority(address);
        Ok(uri.path_and_query(path).build()?)
    }

    pub(crate) fn is_shunned(&self) -> bool {
        Instant::now() < *self.shunned_until.lock()
    }

    pub(crate) fn shun(&self, time: Duration) {
        *self.shunned_until.lock() = Instant::now() + time;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn node_that_failed_earlier_is_tried_before_one_that_has_just_failed() {
        let urls = ["https://one.invalid", "https://two.invalid"].map(String::from);
        let nodes = Nodes::new("sam", &Urls::Several(urls.into())).unwrap();
        let [first, second] = [0, 1].map(|position| {
            let mut ids = std::iter::repeat_with(CeremonyId::random);
            ids.find(|&id| nodes.position(id) == position).unwrap()
        });
        let best = || [first, second].map(|id| nodes.is_best(id));
        assert_eq!(best(), [true, true]);
        nodes.home(first).shun(Duration::from_secs(3600));
        assert_eq!(best(), [false, true]);
        nodes.home(second).shun(Duration::from_secs(7200));
        assert_eq!(best(), [true, false]);
    }
}
