//! Serves evidence. A picture or a video is shown; anything else can only be saved.

use std::sync::Arc;

use axum::extract::{Path, State};
use axum::http::header::{
    ACCEPT_RANGES, CONTENT_DISPOSITION, CONTENT_RANGE, CONTENT_SECURITY_POLICY, CONTENT_TYPE, RANGE,
};
use axum::http::{HeaderMap, StatusCode};
use axum::response::IntoResponse;
use muhar_audit::Event;
use muhar_protocol::Digest;

use super::login::LoggedIn;
use super::pages::{Console, Page, not_found};
use super::review::submitted;
use crate::records::evidence::{PART_BYTES, Role};
use crate::rules::media_type::OPAQUE;

/// A player asks for a video's rest, and gets this much at a time.
const MAX_RANGE_BYTES: usize = 16 * PART_BYTES;

pub(super) async fn file(
    State(console): State<Arc<Console>>,
    login: LoggedIn,
    Path((id, number)): Path<(Digest, usize)>,
    headers: HeaderMap,
) -> Page {
    let application = submitted(&console, id).await?;
    let evidence = &application.evidence;
    let file = evidence.files.get(number).ok_or_else(not_found)?;
    let range = headers
        .get(RANGE)
        .and_then(|range| bounds(range.to_str().ok()?, file.size));
    let (start, end) = range.unwrap_or((0, file.size));
    let entry = application
        .note(login.session.entry(Event::ApplicationViewed))
        .reason(file.role.field());
    console.log.record(entry).await?;

    let mut content = Vec::new();
    for part in start / PART_BYTES..end.div_ceil(PART_BYTES) {
        content.extend(evidence.part(console.log.store(), number, part).await?);
    }
    content.drain(..start % PART_BYTES);
    content.truncate(end - start);
    let media_type = file.media_type.split_once('/').unwrap_or_default();
    let (disposition, kind, extension) = match (file.role, media_type) {
        (Role::Source, _) => ("attachment", OPAQUE, "xml"),
        (Role::PanCheck, _) => ("attachment", OPAQUE, "json"),
        (_, ("image" | "video", extension)) => ("inline", &*file.media_type, extension),
        (_, (_, "pdf")) => ("attachment", OPAQUE, "pdf"),
        _ => ("attachment", OPAQUE, "bin"),
    };
    let (reference, role) = (application.reference(), file.role.field());
    let disposition = format!("{disposition}; filename=\"{reference}-{role}.{extension}\"");
    let headers = [
        (CONTENT_TYPE, kind),
        (CONTENT_DISPOSITION, &disposition),
        (CONTENT_SECURITY_POLICY, "default-src 'none'; sandbox"),
        (ACCEPT_RANGES, "bytes"),
    ];
    if range.is_none() {
        return Ok((StatusCode::OK, headers, content).into_response());
    }
    let range = format!("bytes {start}-{}/{}", end - 1, file.size);
    let range = [(CONTENT_RANGE, range)];
    Ok((StatusCode::PARTIAL_CONTENT, headers, range, content).into_response())
}

/// The start, and one past the end. Any other form of range gets the whole file, as RFC 9110 allows.
fn bounds(range: &str, size: usize) -> Option<(usize, usize)> {
    let (first, last) = range.strip_prefix("bytes=")?.split_once('-')?;
    let start: usize = first.parse().ok()?;
    let last = match last {
        "" => size,
        _ => last.parse().ok()?,
    };
    let end = size
        .min(last.saturating_add(1))
        .min(start.saturating_add(MAX_RANGE_BYTES));
    (start < end).then_some((start, end))
}
