//! Receives a bank's eKYC (eSign 3.3, 4.2.2).

use std::sync::Arc;

use jiff::SignedDuration;
use muhar_audit::{Call, Event};
use muhar_audit_writer::Log;
use muhar_database::Statement;
use muhar_esign::bank::response;
use muhar_protocol::api::{BankKycAnswered, Code, Refusal, SubmitBankKyc};
use muhar_protocol::{Digest, ResCode};

use super::sources::Sources;
use crate::records::bank_kyc::ReceivedKyc;
use crate::records::evidence::{Evidence, Role};
use crate::records::identifiers::{Identifiers, claim};
use crate::records::sealed_records::SealedRecords;
use crate::rules::bank::{Accepted, examine};

pub(crate) struct BankIntake {
    pub(crate) log: Log,
    pub(crate) records: SealedRecords,
    pub(crate) identifiers: Identifiers,
    pub(crate) sources: Arc<Sources>,
}

impl BankIntake {
    pub(crate) async fn receive(
        &self,
        call: Call,
        request: SubmitBankKyc,
    ) -> Result<BankKycAnswered, Refusal> {
        let (res_code, mut txn) = (ResCode::random(), String::new());
        let mut entry = call.entry(Event::BankKycReceived).res_code(res_code);
        let delivery = Digest::of(&[&call.ceremony.0[..], &request.xml].concat()).to_string();
        let (banks, max_age, xml) = (&self.sources.banks, self.sources.max_age, &request.xml);
        let fault = match examine(banks, max_age, xml, &mut txn, &mut entry.actor, call.now) {
            Ok(accepted) => match self.identifiers.owner(self.tag(&accepted)).await? {
                None => {
                    let changes = self.keep(accepted, xml, &delivery).await?;
                    let entry = entry.clone().reference(txn.clone());
                    self.log.commit(changes, [entry]).await?;
                    None
                }
                // The KMS lost the answer, and has turned to another node.
                Some(earlier) if earlier == delivery => None,
                Some(_) => Some((
                    405,
                    "a message with this txn was accepted on that day".into(),
                )),
            },
            Err(fault) => Some(fault),
        };
        if let Some((code, _)) = fault {
            let entry = entry.code(code).refused(Code::BadRequest);
            self.log.record(entry).await?;
        }
        let error = fault.as_ref().map(|(code, cause)| (*code, cause.as_str()));
        Ok(BankKycAnswered {
            is_accepted: fault.is_none(),
            xml: response(&txn, res_code, error, call.now),
        })
    }

    fn tag(&self, accepted: &Accepted) -> Digest {
        self.identifiers.tag("bank txn", &accepted.reference)
    }

    /// Of two for one mobile number, the later stays.
    async fn keep(
        &self,
        accepted: Accepted,
        xml: &[u8],
        delivery: &str,
    ) -> Result<Vec<Statement>, Refusal> {
        let (made, mobile) = (accepted.made, &accepted.data.mobile);
        let expires = made + self.sources.max_age;
        let remembered = expires + SignedDuration::from_hours(48);
        let mut changes = vec![claim(self.tag(&accepted), delivery, remembered)];
        match ReceivedKyc::find(&self.records, &self.identifiers, mobile).await? {
            Some(newer) if newer.made > made => return Ok(changes),
            Some(mut older) => changes.extend([older.evidence.empty(), older.delete()]),
            None => {}
        }
        let (id, mut evidence) = (self.identifiers.tag("bank", mobile), Evidence::new());
        changes.extend(evidence.add(Role::Source, xml, expires));
        changes.extend(evidence.add(Role::Photo, &accepted.photo, expires));
        let received = ReceivedKyc {
            data: accepted.data,
            evidence,
            made,
            expires,
        };
        changes.push(self.records.insert(id, received).await?);
        Ok(changes)
    }
}
