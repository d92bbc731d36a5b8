//! Initiate eSign (Remote 4.2; eSign 3.3, 3.3).

use jiff::Timestamp;
use muhar_esign::{ErrorCode, Fault, Flow, Message, Origin, SignRequest};
use muhar_protocol::ResCode;

use super::{Exchange, unavailable};
use crate::records::transactions;

impl Exchange<'_> {
    pub(crate) async fn initiate(
        &mut self,
        xml: Result<String, Fault>,
        flow: Flow,
    ) -> Result<String, Fault> {
        let xml = xml?;
        let (message, now) = (Message::parse(&xml, SignRequest::ROOT)?, Timestamp::now());
        let asp = self.sender(&message).await?;
        let (verified, _) = self.admit(&message, &asp, now)?;
        let request = match flow {
            Flow::Remote => SignRequest::read(verified, now)?,
            _ => SignRequest::read_one_time(verified, now)?,
        };
        Origin::check(&asp.origins, &request)?;

        let res_code = ResCode::random();
        let acknowledgement = self.pending(res_code).await?;
        self.begin(res_code, &request, &xml, now).await?;
        Ok(acknowledgement)
    }

    pub(super) async fn begin(
        &mut self,
        res_code: ResCode,
        request: &SignRequest,
        xml: &str,
        now: Timestamp,
    ) -> Result<(), Fault> {
        let (log, mac_key, esp) = (&self.flow.log, &self.flow.mac_key, &self.flow.esp);
        esp.get().check_valid_at(now).map_err(unavailable)?;
        let signer = request.signer.as_ref().map(|id| mac_key.signer_tag(id));
        match transactions::begin(log, res_code, request, self.dialect, xml, signer, now).await {
            Ok(()) => Ok(()),
            Err(muhar_database::Error::Conflict) => {
                // It may be someone else's replay.
                self.flow.limits.asps.refund(&request.asp);
                self.is_charged = false;
                Err(ErrorCode::Duplicate.because(
                    "this txn was already used on this day; send a new one, or ask for its status",
                ))
            }
            Err(error) => Err(unavailable(error)),
        }
    }
}
