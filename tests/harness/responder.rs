//! An HTTP server whose answers a test supplies, most often by running openssl.

use std::sync::{Arc, Mutex};

use axum::body::Bytes;
use axum::http::{StatusCode, Uri};

use super::RUNTIME;

/// From a path and a body to an answer, or to HTTP 503.
type Answer = dyn Fn(&str, &[u8]) -> Option<Vec<u8>> + Send + Sync;

pub(crate) struct Responder {
    pub(crate) url: String,
    answer: Arc<Mutex<Arc<Answer>>>,
}

impl Responder {
    pub(crate) fn start() -> Self {
        let answer = Arc::new(Mutex::<Arc<Answer>>::new(Arc::new(|_, _| None)));
        let shared = answer.clone();
        let respond = move |uri: Uri, body: Bytes| async move {
            let answer = shared.lock().unwrap().clone();
            let body = tokio::task::spawn_blocking(move || answer(uri.path(), &body)).await;
            body.unwrap().ok_or(StatusCode::SERVICE_UNAVAILABLE)
        };
        Self {
            url: serve(axum::Router::new().fallback(respond)),
            answer,
        }
    }

    pub(crate) fn answer(
        &self,
        answer: impl Fn(&str, &[u8]) -> Option<Vec<u8>> + Send + Sync + 'static,
    ) {
        *self.answer.lock().unwrap() = Arc::new(answer);
    }

    /// Passes on to another server all but the paths that end in one of these.
    pub(crate) fn forward(&self, to: &str, except: &'static [&str]) {
        let to = to.to_owned();
        self.answer(move |path, body| {
            (!except.iter().any(|end| path.ends_with(end)))
                .then(|| fetch(&format!("{to}{path}"), body).1)
        });
    }
}

/// Gives the origin.
pub(crate) fn serve(router: axum::Router) -> String {
    let listener = RUNTIME
        .block_on(tokio::net::TcpListener::bind("127.0.0.1:0"))
        .unwrap();
    let origin = format!("http://{}", listener.local_addr().unwrap());
    RUNTIME.spawn(async { axum::serve(listener, router).await });
    origin
}

/// GET, or POST if there is a body.
pub(crate) fn fetch(url: &str, body: &[u8]) -> (u16, Vec<u8>) {
    let client = reqwest::Client::builder()
        .no_proxy()
        .tls_certs_only([])
        .build()
        .unwrap();
    let request = if body.is_empty() {
        client.get(url)
    } else {
        client.post(url).body(body.to_vec())
    };
    RUNTIME.block_on(async {
        let response = request.send().await.unwrap();
        (
            response.status().as_u16(),
            response.bytes().await.unwrap().into(),
        )
    })
}
