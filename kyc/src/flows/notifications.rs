//! Sends queued news to holders, at least once, through outages of the gateway or the relay.

use std::sync::Arc;

use jiff::{SignedDuration, Timestamp};
use muhar_audit::{Entry, Event};
use muhar_audit_writer::Log;
use muhar_database::{Error, Row, sql};
use muhar_protocol::api::{Code, Done, Refusal, TellHolder};
use muhar_protocol::{Factor, Username};
use tokio::task::JoinSet;

use crate::gateways::messenger::Messenger;
use crate::records::account::Account;
use crate::records::identifiers::Identifiers;
use crate::records::news::News;
use crate::records::sealed_records::SealedRecords;

const AT_ONCE: usize = 32;
/// Longer than the tries at all of an account's addresses, so that two nodes do not both send.
const FIRST_WAIT: SignedDuration = SignedDuration::from_secs(30);
const LONGEST_WAIT: SignedDuration = SignedDuration::from_hours(1);
/// About three days.
const MAX_ATTEMPTS: i64 = 80;

pub(crate) struct Notifications {
    pub(crate) log: Log,
    pub(crate) records: SealedRecords,
    pub(crate) identifiers: Identifiers,
    pub(crate) messenger: Arc<Messenger>,
}

impl Notifications {
    pub(crate) async fn queue(&self, request: TellHolder) -> Result<Done, Refusal> {
        let (username, news) = (&request.username, News::Key(request.news));
        let name = username.as_str();
        if self.identifiers.is_username_taken(name).await? {
            self.log.store().commit(news.for_holder(username)).await?;
        }
        Ok(Done {})
    }

    pub(crate) async fn send_due(self: &Arc<Self>) -> Result<(), Refusal> {
        loop {
            // What is due later than any wait was dated by a wrong clock. What a KMS can queue
            // at will goes after what it must not be able to hold up.
            let due = sql(
                "SELECT * FROM news WHERE (due > 0 AND due <= $1) OR due > $2
                 ORDER BY news NOT IN ('\"enrolling\"', '\"resetting_pin\"'), due LIMIT $3",
            );
            let now = Timestamp::now();
            let due = due.bind(now).bind(now + 2 * LONGEST_WAIT);
            let rows = self.log.store().rows(due.bind(AT_ONCE as i64)).await?;
            let is_last = rows.len() < AT_ONCE;
            let sending = rows.into_iter().map(|row| {
                let this = self.clone();
                async move { this.send_one(row).await }
            });
            let outcomes = sending.collect::<JoinSet<_>>().join_all().await;
            outcomes.into_iter().collect::<Result<(), _>>()?;
            if is_last {
                return Ok(());
            }
        }
    }

    async fn send_one(&self, row: Row) -> Result<(), Refusal> {
        let (username, json, channel): (Username, String, String) =
            (row.parse("account")?, row.get("news")?, row.get("channel")?);
        let this = |text| sql(text).bind(&username).bind(&*json).bind(&*channel);
        let attempts = row.get::<i64>("attempts")? + 1;
        let retry =
            Timestamp::now() + LONGEST_WAIT.min(FIRST_WAIT * (1 << (attempts - 1).clamp(0, 8)));
        let claim = this(
            "UPDATE news SET due = $4, attempts = $5 WHERE account = $1 AND news = $2 AND channel = $3 AND due = $6",
        );
        let due: i64 = row.get("due")?;
        let claim = claim.bind(retry).bind(attempts).bind(due).guarded();
        match self.log.store().commit([claim]).await {
            Err(Error::Conflict) => return Ok(()),
            other => other?,
        }

        let news: News = row.decode("news", |json: String| serde_json::from_str(&json))?;
        let by = if channel == Factor::Sms.as_str() {
            Factor::Sms
        } else {
            Factor::Email
        };
        let recipients = self.recipients(&username, news, by).await?;
        let text = news.in_words(&username, row.time("time")?);
        let mut entry = Entry::new(Event::HolderTold, "kyc", Timestamp::now())
            .account(username.clone())
            .factor(by)
            .reference(news.name());
        for recipient in &recipients {
            if let Err(error) = self.messenger.send_notice(by, recipient, &text).await {
                tracing::warn!("news for {username}, attempt {attempts}: {error:#}");
                entry = entry.refused(Code::Unavailable);
            }
        }
        if entry.outcome != muhar_audit::Outcome::Ok && attempts < MAX_ATTEMPTS {
            return Ok(());
        }
        // If the same news has come again meanwhile, it stays due.
        let done = this(
            "UPDATE news SET sent = $4, due = CASE due WHEN $5 THEN 0 ELSE due END
             WHERE account = $1 AND news = $2 AND channel = $3",
        );
        let done = done.bind(entry.time).bind(retry);
        let entry = (!recipients.is_empty()).then_some(entry);
        Ok(self.log.commit([done], entry).await?)
    }

    /// A closed account's number may be someone else's by now.
    async fn recipients(
        &self,
        username: &Username,
        news: News,
        by: Factor,
    ) -> Result<Vec<String>, Refusal> {
        let account = self.records.get::<Account>(username).await?;
        let account = account.filter(|account| {
            self.messenger.can_notify(by) && (!account.is_closed || news == News::Closed)
        });
        let Some(account) = account else {
            return Ok(Vec::new());
        };
        let former = account.former_email.clone();
        let former = former.filter(|(_, until)| Timestamp::now() < *until);
        let mut all = match by {
            Factor::Sms => vec![account.data.mobile.clone()],
            _ => vec![
                account.data.email.clone(),
                account.code_email.clone().unwrap_or_default(),
                former.map(|(address, _)| address).unwrap_or_default(),
            ],
        };
        all.sort();
        all.dedup();
        all.retain(|recipient| !recipient.is_empty());
        Ok(all)
    }
}
