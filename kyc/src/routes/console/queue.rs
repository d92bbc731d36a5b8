//! The applications that wait, those decided lately, and the search for one.

use std::sync::Arc;

use askama::Template;
use axum::extract::State;
use axum::http::{StatusCode, Uri};
use axum::response::{IntoResponse, Redirect};
use muhar_esign::Form;
use muhar_protocol::Digest;
use muhar_protocol::api::Refusal;

use super::login::LoggedIn;
use super::pages::{Console, Page, not_found, show};
use crate::records::account::Account;
use crate::records::application::{Application, DECIDED, Stage, WAITING};
use crate::records::sealed_records::Stored;

const PAGE_LENGTH: i64 = 50;
const RECENT: i64 = 10;

#[derive(Template)]
#[template(path = "queue.html")]
struct QueuePage<'a> {
    login: &'a LoggedIn,
    count: i64,
    waiting: Vec<Stored<Application>>,
    next: Option<i64>,
    decided: Vec<Stored<Application>>,
}

pub(super) async fn queue(State(console): State<Arc<Console>>, login: LoggedIn, uri: Uri) -> Page {
    let records = &console.records;
    let query = Form::url_encoded(uri.query().unwrap_or_default().as_bytes());
    if let Some(wanted) = query.text(&["find"]) {
        let found = find(&console, &wanted.trim().to_lowercase()).await?;
        let id = found.ok_or_else(not_found)?;
        return Ok(Redirect::to(&format!("/applications/{id}")).into_response());
    }
    let from = query.text(&["from"]).unwrap_or_default();
    let skipped = i64::from(from.parse::<u32>().unwrap_or(0));
    let count = records.count(WAITING).await?;
    let page = QueuePage {
        login: &login,
        count,
        waiting: records.oldest(WAITING, PAGE_LENGTH, skipped).await?,
        next: Some(skipped + PAGE_LENGTH).filter(|&next| next < count),
        decided: records.newest(DECIDED, RECENT).await?,
    };
    Ok(show(StatusCode::OK, &page))
}

/// By the username that it asks for or has opened, or by its reference.
async fn find(console: &Console, wanted: &str) -> Result<Option<Digest>, Refusal> {
    let Ok(name) = wanted.parse::<muhar_protocol::Username>() else {
        return Ok(None);
    };
    let (records, identifiers) = (&console.records, &console.identifiers);
    if let Some(waiting) = identifiers.owner_of("username", name.as_str()).await? {
        return Ok(waiting.parse().ok());
    }
    match records.get::<Account>(&name).await? {
        Some(account) => Ok(account.origin),
        None if wanted.len() >= 12 => {
            let first = records.first_id_from::<Application>(wanted).await?;
            let found = first.filter(|id| id.starts_with(wanted));
            Ok(found.and_then(|id| id.parse().ok()))
        }
        None => Ok(None),
    }
}
