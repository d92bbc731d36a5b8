//! An officer's two-factor login.

use std::sync::Arc;

use anyhow::Result;
use jiff::{SignedDuration, Timestamp};
use muhar_audit::{Entry, Event};
use muhar_database::KeyedLocks;
use muhar_lifecycle::Node;
use muhar_protocol::api::Refusal;
use muhar_protocol::{BindingSecret, OfficerName, Otp, PinHash, Purpose};

use super::authentication::{count_failure, refused};
use crate::records::attempts::{Attempts, Counter};
use crate::records::officer::{Officer, OfficerSession, subject};
use crate::records::sealed_records::{SealedRecords, Stored};
use crate::records::used_codes::UsedCodes;
use crate::rules::typed_code::Typed;

const SESSION_LIFETIME: SignedDuration = SignedDuration::from_hours(4);

pub(crate) struct OfficerLogin {
    pub(crate) node: Node,
    pub(crate) records: SealedRecords,
    pub(crate) used_codes: UsedCodes,
    pub(crate) locks: Arc<KeyedLocks>,
}

impl OfficerLogin {
    /// Gives the secret for the cookie. Failures pause an officer as they do an account.
    pub(crate) async fn log_in(
        &self,
        name: OfficerName,
        password: &str,
        code: &Otp,
    ) -> Result<BindingSecret, Refusal> {
        let (subject, log, now) = (subject(&name), &self.node.log, Timestamp::now());
        let _lock = self.locks.take(&subject).await;
        let attempts = Attempts::load(&self.node, &subject, Counter::Code(Purpose::Manage)).await?;
        let Some(officer) = self.records.get::<Officer>(&name).await? else {
            let entry = Entry::new(Event::OfficerAuthenticated, "console", now);
            return Err(log.refuse(entry.reason("no such officer"), refused()).await);
        };
        let entry = Entry::new(Event::OfficerAuthenticated, &subject, now);
        if attempts.is_paused(now) {
            return Err(log.refuse(entry.reason("paused"), refused()).await);
        }
        let step = officer.totp.step(&Typed::plain(code), now);
        let used_codes = &self.used_codes;
        let is_used = used_codes.contains(&subject, step.unwrap_or(-1)).await?;
        let Some(step) = step.filter(|_| !is_used && PinHash::of(password) == officer.password)
        else {
            return Err(count_failure(log, attempts, entry).await);
        };
        let (secret, officer) = (BindingSecret::random(), officer.into_value());
        let session = OfficerSession {
            name,
            full_name: officer.full_name,
            password: officer.password,
            expires: now + SESSION_LIFETIME,
        };
        let mut changes = vec![attempts.after(true, now).save()];
        changes.push(self.records.insert(secret.binding(), session).await?);
        changes.extend(UsedCodes::spend(&subject, step, &self.node.clock));
        log.commit(changes, [entry]).await?;
        Ok(secret)
    }

    pub(crate) async fn session(
        &self,
        secret: &BindingSecret,
    ) -> Result<Option<Stored<OfficerSession>>, Refusal> {
        let Some(session) = self.records.get::<OfficerSession>(secret.binding()).await? else {
            return Ok(None);
        };
        let officer = self.records.get::<Officer>(&session.name).await?;
        Ok(officer
            .filter(|officer| officer.password == session.password)
            .map(|_| session))
    }
}
