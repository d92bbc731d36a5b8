//! Carries a bank's signed eKYC to the KYC service, and its answer back (eSign 3.3, 4.2.2).

use muhar_network::link::Client;
use muhar_protocol::api::SubmitBankKyc;
use muhar_protocol::{Blob, CeremonyId};

use crate::rules::limits::{ClientAddress, Limits};

/// A refusal is the specification's code and a message.
pub(crate) async fn submit(
    kyc: &Client,
    limits: &Limits,
    client: ClientAddress,
    xml: String,
) -> Result<String, (u16, String)> {
    let permit = limits.admission.admit();
    let _permit = permit.ok_or((499, "the service is overloaded; try again shortly".into()))?;
    let xml = Blob(xml.into());
    let answer = kyc.call(CeremonyId::random(), SubmitBankKyc { xml }).await;
    let answer = answer.map_err(|refusal| (499, refusal.message))?;
    if answer.is_accepted {
        limits.failed_logins.refund(&client);
    }
    Ok(answer.xml)
}
