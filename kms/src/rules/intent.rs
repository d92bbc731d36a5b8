//! Who may sign a transaction, and what they approve.

use muhar_esign::{InputHash, SignerId};
use muhar_protocol::{CertificateId, Intent, Username};
use muhar_signer_api::ProblemKind;

use super::problem::{Because, Problem};
use crate::records::asps::Asp;
use crate::records::transactions::Transaction;

pub(crate) fn intent(
    transaction: &Transaction,
    username: &Username,
    certificate_id: CertificateId,
    ticked: &[u8],
) -> Result<Intent, Problem> {
    let request = &transaction.request;
    let documents = request.documents.iter();
    let documents = documents.filter(|document| ticked.contains(&document.id));
    let intent = Intent {
        username: username.clone(),
        certificate_id,
        asp: request.asp.clone(),
        txn: request.txn.clone(),
        res_code: transaction.res_code,
        documents: documents.map(InputHash::document).collect(),
    };
    if !intent.is_well_formed() || intent.documents.len() != ticked.len() {
        return Err(
            ProblemKind::BadRequest.because("Tick one or more of this request's documents.")
        );
    }
    Ok(intent)
}

/// `checked` is the client's word, so this stops a careless client and not a hostile one.
pub(crate) fn require_checks(asp: &Asp, ticked: &[u8], checked: &[u8]) -> Result<(), Problem> {
    match asp.require_check && ticked.iter().any(|id| !checked.contains(id)) {
        true => Err(ProblemKind::BadRequest.because("This application needs each document checked before you sign it. Choose your copy of the file, or untick the document.")),
        false => Ok(()),
    }
}

/// When the ASP named a username, no other may be used.
pub(crate) fn check_signer(asked: &Option<SignerId>, username: &Username) -> Result<(), Problem> {
    match asked {
        Some(SignerId::Username(asked)) if asked != username => Err(another_signer()),
        _ => Ok(()),
    }
}

pub(crate) fn another_signer() -> Problem {
    ProblemKind::BadRequest.because("The application asked for another signer. Use that person's account, or ask the sender for a request in your own name.")
}
