//! A transaction's way to its end, which comes exactly once (I8).

pub(crate) mod completion;
mod waiting;

use std::sync::Arc;

use muhar_audit::{Entry, Event};
use muhar_audit_writer::Log;
use muhar_database::Statement;
use muhar_esign::redirect::TxnRef;
use muhar_esign::{ErrorCode, Response};
use muhar_lifecycle::Clock;
use muhar_network::Live;
use muhar_protocol::api::Refusal;

use super::callbacks::Dispatcher;
use crate::clients::esp::Esp;
use crate::records::asps::Registry;
use crate::records::transactions::{self, Answers, End, Locks, Transaction};

pub(crate) struct Transactions {
    log: Log,
    clock: Clock,
    locks: Locks,
    answers: Answers,
    asps: Registry,
    esp: Live<Esp>,
    callbacks: Arc<Dispatcher>,
}

impl Transactions {
    pub(crate) fn new(log: Log, clock: Clock, esp: Live<Esp>, callbacks: Arc<Dispatcher>) -> Self {
        Self {
            locks: Locks::new(log.store()),
            answers: Answers::default(),
            asps: Registry::new(log.clone()),
            log,
            clock,
            esp,
            callbacks,
        }
    }

    /// The transaction as it stands, ended first if its time is up.
    pub(crate) async fn current(&self, reference: &TxnRef) -> Result<Option<Transaction>, Refusal> {
        match transactions::find(self.log.store(), reference).await? {
            Some(found) if found.is_overdue(self.clock.now()) => {
                let _lock = self.locks.take(reference.res_code).await?;
                self.current_locked(reference).await
            }
            found => Ok(found),
        }
    }

    pub(crate) async fn expire_overdue(&self) -> Result<(), Refusal> {
        for reference in transactions::overdue(self.log.store(), self.clock.now()).await? {
            self.current(&reference?).await?;
        }
        Ok(())
    }

    /// For a caller that holds the transaction's lock.
    async fn current_locked(&self, reference: &TxnRef) -> Result<Option<Transaction>, Refusal> {
        let mut found = transactions::find(self.log.store(), reference).await?;
        if let Some(found) = &mut found
            && found.is_overdue(self.clock.now())
        {
            let fault = ErrorCode::Timeout.because("the signer did not sign within maxWaitPeriod");
            let entry = found.entry(Event::TransactionEnded, "kms");
            let response = found.failure(&fault, None);
            self.end(found, response, vec![entry]).await?;
        }
        Ok(found)
    }

    /// With no signature.
    async fn end(
        &self,
        transaction: &mut Transaction,
        response: Response,
        entries: Vec<Entry>,
    ) -> Result<(), Refusal> {
        let asp = self.asps.find(&transaction.request.asp).await?;
        let error_details = asp.is_none_or(|asp| asp.error_details);
        self.store_end(transaction, response, entries, error_details, None)
            .await
    }

    /// Stores the final answer, its callback and its entries in one commit. The last entry gets the
    /// answer's error code.
    async fn store_end(
        &self,
        transaction: &mut Transaction,
        response: Response,
        mut entries: Vec<Entry>,
        error_details: bool,
        history: Option<Statement>,
    ) -> Result<(), Refusal> {
        let code = response.error.as_ref().map(|(code, _)| *code);
        let xml = match transaction.dialect {
            Some(dialect) => dialect.response(&response),
            None => response.to_xml(error_details),
        };
        let end = End {
            error: code.map_or(0, i64::from),
            response: self.esp.get().sign(xml).await?,
        };
        let (changes, filing) = self.answers.file(transaction, &end, self.clock.latest())?;
        let url = transaction.request.response_url.as_ref();
        let callback = url.map(|url| self.callbacks.add(transaction.res_code, url));
        let (row, first_try) = callback.unzip();
        if let Some(last) = entries.last_mut() {
            last.code = code;
        }
        let changes = changes.into_iter().chain(row).chain(history);
        let stored = self.log.commit(changes, entries).await;
        self.answers.note(filing, stored.is_ok());
        stored?;
        transaction.end = Some(end);
        if let Some(first_try) = first_try {
            self.callbacks.start(first_try, transaction);
        }
        Ok(())
    }
}
