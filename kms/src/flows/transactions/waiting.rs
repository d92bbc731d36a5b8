//! Finds the transaction that a signer names, if it can still be signed.

use jiff::Timestamp;
use muhar_esign::redirect::TxnRef;
use muhar_protocol::api::Code;
use muhar_signer_api::ProblemKind;

use super::Transactions;
use crate::records::asps::Asp;
use crate::records::transactions::{Lock, Transaction};
use crate::rules::problem::{Because, Problem, parse_redirect};

impl Transactions {
    /// A transaction that can still be signed, with its ASP.
    pub(crate) async fn waiting(&self, txnref: &str) -> Result<(Transaction, Asp), Problem> {
        let reference = parse_redirect::<TxnRef>(txnref)?;
        self.check_waiting(self.current(&reference).await?).await
    }

    /// For a request that may end the transaction.
    pub(crate) async fn waiting_locked(
        &self,
        txnref: &str,
    ) -> Result<(Lock<'_>, Transaction, Asp), Problem> {
        let reference = parse_redirect::<TxnRef>(txnref)?;
        let lock = self.locks.take(reference.res_code).await?;
        let transaction = self.current_locked(&reference).await?;
        let (transaction, asp) = self.check_waiting(transaction).await?;
        Ok((lock, transaction, asp))
    }

    pub(crate) async fn check_waiting(
        &self,
        transaction: Option<Transaction>,
    ) -> Result<(Transaction, Asp), Problem> {
        let unknown = || {
            ProblemKind::NotFound.because(
                "There is no such signing request. Go back to the application and start again.",
            )
        };
        let transaction = transaction.ok_or_else(unknown)?;
        if let Some(end) = &transaction.end {
            return Err(ProblemKind::Ended.because(end.in_words().1));
        }
        // A clock that has leapt is not enough to end it (I11), and is enough not to sign.
        if transaction.is_overdue(Timestamp::now()) {
            return Err(Code::Expired.because("maxWaitPeriod is over").into());
        }
        let disabled = || {
            ProblemKind::BadRequest.because(
                "The application that made this request has been disabled. Tell its support.",
            )
        };
        let asp = self.asps.find_enabled(&transaction.request.asp).await?;
        Ok((transaction, asp.ok_or_else(disabled)?))
    }
}
