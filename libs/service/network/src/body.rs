//! Request bodies, within a limit of size and time.

use std::time::Duration;

use axum::body::Body;
use axum::http::header::CONTENT_TYPE;
use axum::http::{HeaderMap, HeaderValue};
use http_body_util::BodyExt;

const PATIENCE: Duration = Duration::from_secs(30);
/// Most clients send all of a body before they read, and would miss a refusal that came earlier.
const MAX_DISCARDED_BYTES: usize = 32 << 20;

#[derive(Clone, Copy, Debug, thiserror::Error)]
pub enum BodyError {
    #[error("the request is larger than {} KB", .limit >> 10)]
    TooLarge { limit: usize },
    #[error("the request did not arrive whole within 30 seconds")]
    Incomplete,
}

/// Empty if the request names none.
pub fn content_type(headers: &HeaderMap) -> &[u8] {
    headers.get(CONTENT_TYPE).map_or(&[], HeaderValue::as_bytes)
}

pub async fn read_body(mut body: Body, limit: usize) -> Result<Vec<u8>, BodyError> {
    let (mut kept, mut seen) = (Vec::new(), 0);
    let read = async {
        while let Some(frame) = body.frame().await {
            let data = frame.ok()?.into_data().unwrap_or_default();
            seen += data.len();
            if seen <= limit {
                kept.extend_from_slice(&data);
            } else if seen - limit > MAX_DISCARDED_BYTES {
                break;
            }
        }
        Some(())
    };
    match tokio::time::timeout(PATIENCE, read).await {
        _ if seen > limit => Err(BodyError::TooLarge { limit }),
        Ok(Some(())) => Ok(kept),
        _ => Err(BodyError::Incomplete),
    }
}
