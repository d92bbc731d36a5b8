//! The portal's sessions. Any node can check one, since it carries its own HMAC.

use aws_lc_rs::constant_time::verify_slices_are_equal;
use jiff::{SignedDuration, Timestamp};
use muhar_protocol::{Factor, Grant, Signed, Username};
use muhar_signer_api::ProblemKind;

use super::problem::{Because, Problem};
use crate::records::mac_key::MacKey;

const LIFETIME: SignedDuration = SignedDuration::from_mins(15);
/// What a session's HMAC is made under. One from a revocation code only lists and revokes.
const SESSION: &str = "session";
const REVOKING: &str = "revoking session";

/// Whose session it will be, and until when.
pub(crate) fn claim(username: &Username) -> String {
    format!("{username} {}", (Timestamp::now() + LIFETIME).as_second())
}

pub(crate) fn issue(key: &MacKey, claim: &str, grant: &Signed<Grant>) -> String {
    let label = match is_for_revoking_only(grant) {
        true => REVOKING,
        false => SESSION,
    };
    format!("{claim} {}", key.mac(label, claim))
}

pub(crate) fn holder(key: &MacKey, session: &str) -> Result<Username, Problem> {
    read(key, SESSION, session).ok_or_else(|| {
        ProblemKind::LoggedOut.because("You have been logged out. Please log in again.")
    })
}

pub(crate) fn holder_or_revoker(key: &MacKey, session: &str) -> Result<Username, Problem> {
    read(key, REVOKING, session).map_or_else(|| holder(key, session), Ok)
}

pub(crate) fn is_for_revoking_only(grant: &Signed<Grant>) -> bool {
    grant
        .unverified()
        .is_none_or(|grant| grant.factors.contains(&Factor::RevocationCode))
}

fn read(key: &MacKey, label: &str, session: &str) -> Option<Username> {
    let (claim, mac) = session.rsplit_once(' ')?;
    let expected = key.mac(label, claim).to_string();
    verify_slices_are_equal(expected.as_bytes(), mac.as_bytes()).ok()?;
    let (username, expires) = claim.split_once(' ')?;
    let is_current = Timestamp::now().as_second() < expires.parse::<i64>().ok()?;
    username.parse().ok().filter(|_| is_current)
}
