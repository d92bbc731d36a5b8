//! Each account's revocation code. It is kept apart from the account, so that it works for one that
//! is closed, or that an upstream provider keeps.

use jiff::{SignedDuration, Timestamp};
use muhar_audit::{Call, Event};
use muhar_audit_writer::Log;
use muhar_database::Statement;
use muhar_protocol::api::Refusal;
use muhar_protocol::{Digest, Errand, Factor, Grant, GrantId, Purpose, RevocationCode, Username};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::step::{Outcome, problem};
use crate::records::news::News;
use crate::records::sealed_records::{Record, SealedRecords, Stored};

const TICKET_LIFETIME: SignedDuration = SignedDuration::from_mins(5);

/// Its id is the username.
#[derive(Deserialize, Serialize)]
struct CodeDigest {
    digest: Digest,
}

/// Leave to fetch a new code, once. Its id is the binding of a two-factor login's secret.
#[derive(Deserialize, Serialize)]
struct Ticket {
    username: Username,
    grant: GrantId,
    /// An enrolment leaves alone a code that its holder has put away.
    may_replace: bool,
    expires: Timestamp,
}

impl Record for CodeDigest {
    const KIND: &str = "revocation-code";
}

impl Record for Ticket {
    const KIND: &str = "ticket";

    fn expires(&self) -> Timestamp {
        self.expires
    }
}

/// After a login: lets its client fetch a code, if that was its purpose or it is a first enrolment.
pub(crate) async fn allow(
    records: &SealedRecords,
    grant: &Grant,
    now: Timestamp,
) -> Result<(), Refusal> {
    let may_replace = match grant.purpose {
        Purpose::RevocationCode => true,
        Purpose::Enrol if records.get::<CodeDigest>(&grant.username).await?.is_none() => false,
        _ => return Ok(()),
    };
    let ticket = Ticket {
        username: grant.username.clone(),
        grant: grant.id,
        may_replace,
        expires: now + TICKET_LIFETIME,
    };
    match records.get::<Ticket>(grant.binding).await? {
        Some(_) => Ok(()),
        None => records.put(&mut Stored::new(grant.binding, ticket)).await,
    }
}

/// The code is given only once its digest is durable.
pub(crate) async fn issue(
    log: &Log,
    records: &SealedRecords,
    call: &Call,
    errand: &Errand,
) -> Outcome {
    let username = &errand.username;
    let ticket = records.get::<Ticket>(errand.secret.binding()).await?;
    let old = records.get::<CodeDigest>(username).await?;
    let Some(ticket) = ticket
        .filter(|ticket| ticket.username == *username && (ticket.may_replace || old.is_none()))
    else {
        return problem("session", "Log in again for a new revocation code.");
    };
    let code = RevocationCode::random();
    let digest = code.digest();
    let mut kept = old.unwrap_or_else(|| Stored::new(username, CodeDigest { digest }));
    kept.digest = digest;
    let mut changes = vec![ticket.delete(), records.save(&mut kept).await?];
    if ticket.may_replace {
        changes.extend(News::FactorAdded(Factor::RevocationCode).for_holder(username));
    }
    let entry = call.entry(Event::FactorAdded).account(username.clone());
    let entry = entry.grant(ticket.grant).factor(Factor::RevocationCode);
    log.commit(changes, [entry]).await?;
    Ok(json!({ "code": code.reveal().as_str() }))
}

/// The statement that ends the account's code, if it has one.
pub(crate) async fn end(
    records: &SealedRecords,
    username: &Username,
) -> Result<Option<Statement>, Refusal> {
    let kept = records.get::<CodeDigest>(username).await?;
    Ok(kept.as_ref().map(Stored::delete))
}

pub(crate) async fn is_right(
    records: &SealedRecords,
    username: &Username,
    code: &RevocationCode,
) -> Result<bool, Refusal> {
    let kept = records.get::<CodeDigest>(username).await?;
    Ok(kept.is_some_and(|kept| kept.digest == code.digest()))
}
