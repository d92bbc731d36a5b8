//! eSign 2.1: the signer's browser takes the answer back, and in most dialects brings the request.

use jiff::Timestamp;
use muhar_esign::redirect::TxnRef;
use muhar_esign::{Dialect, ErrorCode, Fault, Message, legacy, web_url};
use muhar_protocol::ResCode;
use url::Url;

use super::{Exchange, ReturnForm, logged_refusal};
use crate::records::asps::Asp;

impl Exchange<'_> {
    pub(crate) fn is_from_server(&self) -> bool {
        self.dialect == Some(Dialect::Emudhra)
    }

    /// Gives a server its acknowledgement too. `back` is set once it is known where a refusal may
    /// be taken.
    pub(crate) async fn initiate_legacy(
        &mut self,
        xml: Result<String, Fault>,
        back: &mut Option<(Asp, Url)>,
    ) -> Result<(TxnRef, Option<String>), Fault> {
        let xml = xml.map_err(|fault| Fault {
            code: ErrorCode::Malformed,
            ..fault
        })?;
        let (message, now) = (legacy::parse(&xml)?, Timestamp::now());
        let sender = self.sender(&message).await;
        *back = self.return_url(&message, sender.as_ref().ok()).await;
        if message.claim(&["aspId"])?.is_empty() {
            return Err(ErrorCode::NoAspId.because("set aspId"));
        }
        let asp = sender?;
        let dialect = self.dialect.unwrap_or_default();
        let request = dialect.read(asp.verify(&message, now)?, now)?;
        self.charge(&asp)?;
        if back.is_none() {
            return Err(
                ErrorCode::Format.because("responseUrl is not at an origin registered to this ASP")
            );
        }
        let res_code = ResCode::random();
        let acknowledgement = match self.is_from_server() {
            true => Some(self.pending(res_code).await?),
            false => None,
        };
        self.begin(res_code, &request, &xml, now).await?;
        let txn = request.txn;
        Ok((TxnRef { txn, res_code }, acknowledgement))
    }

    /// The form that takes a signed refusal back, where there may be one.
    pub(crate) async fn refusal_form(
        &self,
        fault: &Fault,
        back: Option<(Asp, Url)>,
    ) -> Option<ReturnForm> {
        let response = logged_refusal(fault);
        let (asp, url) = back.filter(|_| self.may_sign_refusal())?;
        let xml = self.sign(&response).await.ok()?;
        let dialect = self.dialect.unwrap_or_default();
        Some(ReturnForm {
            asp: asp.name,
            url,
            fields: dialect.fields(&xml, &self.txn, response.res_code),
            at_once: true,
        })
    }

    /// The `responseUrl`, if it is the sender's. Where the sender is unknown, any ASP's will do.
    async fn return_url(&self, message: &Message<'_>, sender: Option<&Asp>) -> Option<(Asp, Url)> {
        let url = web_url(message.claim(&["responseUrl"]).ok()?).ok()?;
        let asp = match sender {
            Some(asp) => asp.owns(&url).then(|| asp.clone()),
            None => self.flow.asps.owner(&url).await.ok()?,
        };
        Some((asp?, url))
    }
}
