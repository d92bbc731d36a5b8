//! Check Signing Status (Remote 4.5; eSign 3.3, 3.6), and the receipt.

use jiff::Timestamp;
use muhar_esign::{Dialect, ErrorCode, Fault, Message, StatusRequest};
use muhar_protocol::api::Code;

use super::{Exchange, unavailable};
use crate::records::transactions::{self, Transaction};

impl Exchange<'_> {
    pub(crate) async fn check_status(
        &mut self,
        xml: Result<String, Fault>,
    ) -> Result<String, Fault> {
        let transaction = self.own_transaction(xml).await?;
        match transaction.end {
            Some(end) => Ok(end.response),
            None => {
                // The other dialects have no pending response of their own.
                self.dialect = transaction.dialect.filter(|&its| its == Dialect::Emudhra);
                self.pending(transaction.res_code).await
            }
        }
    }

    pub(crate) async fn fetch_receipt(
        &mut self,
        xml: Result<String, Fault>,
    ) -> Result<String, Fault> {
        let Transaction { res_code, end, .. } = self.own_transaction(xml).await?;
        if end.is_none_or(|end| end.error != 0) {
            return Err(
                ErrorCode::NotFound.because("this transaction has no signature, and so no receipt")
            );
        }
        let receipt = self.flow.receipts.fetch(res_code).await;
        let receipt = receipt.map_err(|refusal| match refusal.code {
            Code::BadRequest => ErrorCode::NotFound.because(refusal),
            _ => unavailable(refusal),
        })?;
        Ok(serde_json::to_string_pretty(&receipt).expect("a receipt is plain data"))
    }

    async fn own_transaction(&mut self, xml: Result<String, Fault>) -> Result<Transaction, Fault> {
        let xml = xml?;
        let (message, now) = (Message::parse(&xml, StatusRequest::ROOT)?, Timestamp::now());
        let asp = self.sender(&message).await?;
        let (_, request) = self.admit(&message, &asp, now)?;

        let not_found = || ErrorCode::NotFound.because("this ASP has no transaction with this txn");
        let store = self.flow.log.store();
        let newest = transactions::newest(store, &asp.id, &request.txn).await;
        let reference = newest.map_err(unavailable)?.ok_or_else(not_found)?;
        let found = self.flow.transactions.current(&reference).await;
        if let Some(transaction) = found.map_err(unavailable)? {
            return Ok(transaction);
        }
        let is_in_doubt = transactions::is_in_doubt(store, reference.res_code).await;
        Err(match is_in_doubt.map_err(unavailable)? {
            true => ErrorCode::Other.because("the service was restored from a backup, and cannot tell how this transaction ended; any final answer that you have for it stands"),
            false => not_found(),
        })
    }
}
