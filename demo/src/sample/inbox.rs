//! Stands in for an SMS gateway, a mail server, and everyone's phone and mailbox.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use askama::Template;
use axum::extract::State;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use muhar_esign::Form;
use serde::Serialize;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Mutex;

use super::Site;
use super::pages::{Page, show};

const KEPT: usize = 200;
const MAX_BYTES: usize = 16 << 10;
const TIMEOUT: Duration = Duration::from_secs(10);

/// Newest first.
#[derive(Default)]
pub(crate) struct Inbox(Mutex<VecDeque<Message>>);

#[derive(Serialize)]
struct Message {
    to: String,
    text: String,
    time: String,
}

#[derive(Template)]
#[template(path = "inbox.html")]
struct InboxPage<'a> {
    messages: &'a VecDeque<Message>,
}

pub(super) async fn page(State(site): State<Arc<Site>>) -> Page {
    show(&InboxPage {
        messages: &*site.inbox.0.lock().await,
    })
}

pub(super) async fn list(State(site): State<Arc<Site>>) -> Page {
    let json = serde_json::to_vec(&*site.inbox.0.lock().await)?;
    Ok(([(CONTENT_TYPE, "application/json")], json).into_response())
}

pub(super) async fn receive_sms(State(site): State<Arc<Site>>, body: axum::body::Body) -> Page {
    let form = Form::url_encoded(&muhar_network::read_body(body, MAX_BYTES).await?);
    let [to, text] = ["to", "text"].map(|name| form.text(&[name]).unwrap_or_default().into());
    site.inbox.add(to, text).await;
    Ok("sent".into_response())
}

impl Inbox {
    pub(crate) async fn receive_mail(self: Arc<Self>, listener: TcpListener) {
        while let Ok((stream, _)) = listener.accept().await {
            // A sender that fails has its own error to show.
            let _ = tokio::time::timeout(TIMEOUT, self.serve_smtp(stream)).await;
        }
    }

    /// As much of SMTP as the KYC service speaks.
    async fn serve_smtp(&self, mut stream: TcpStream) -> std::io::Result<()> {
        let (reader, mut writer) = stream.split();
        let mut lines = BufReader::new(reader.take(MAX_BYTES as u64)).lines();
        let mut to = String::new();
        writer.write_all(b"220 demo\r\n").await?;
        while let Some(line) = lines.next_line().await? {
            if let Some(address) = line.strip_prefix("RCPT TO:") {
                to = address.trim_matches(['<', '>']).into();
            } else if line == "QUIT" {
                return writer.write_all(b"221 bye\r\n").await;
            } else if line == "DATA" {
                writer.write_all(b"354 go on\r\n").await?;
                let mut message = String::new();
                while let Some(line) = lines.next_line().await?.filter(|line| line != ".") {
                    message.extend([&line, "\n"]);
                }
                let body = message.split_once("\n\n").unwrap_or_default().1;
                let text = body.replace("=\n", "").trim().replace('\n', " ");
                self.add(to.clone(), text).await;
            }
            writer.write_all(b"250 ok\r\n").await?;
        }
        Ok(())
    }

    async fn add(&self, to: String, text: String) {
        let time = muhar_esign::time::in_ist(jiff::Timestamp::now())
            .strftime("%H:%M:%S IST")
            .to_string();
        let mut messages = self.0.lock().await;
        messages.push_front(Message { to, text, time });
        messages.truncate(KEPT);
    }
}
