//! One request, from its facts to its journal.

mod catch_up;
mod enrolment;
mod grant;
mod management;
mod one_time;
pub(crate) mod sealing;
mod signing;
pub(crate) mod trust;
pub(crate) mod upkeep;

use jiff::Timestamp;
use muhar_portable::api::Code;
use muhar_portable::{
    Call, CertificateId, Credential, Envelope, Nonce, Signed, Statement, Username,
};
use serde::Serialize;
use serde_json::value::to_raw_value;

use crate::platform::state;
use crate::{Answer, Durable, Facts, Held, Journal, Platform, Request, Result, Trust, keys};

pub(crate) struct Decision<'a, P> {
    pub(crate) platform: &'a P,
    pub(crate) trust: &'a Trust,
    pub(crate) call: Call,
    pub(crate) facts: Facts,
    pub(crate) journal: Journal,
}

/// The time is the platform's, and never the caller's: a call may have waited long.
pub fn decide(
    platform: &impl Platform,
    trust: &Trust,
    mut call: Call,
    request: Request,
    facts: Facts,
) -> Held {
    call.now = platform.now();
    let journal = Journal::new(&call, request.event());
    let mut it = Decision {
        platform,
        trust,
        call,
        facts,
        journal,
    };
    let answer = match request {
        Request::InitiateEnrolment(request) => answer(it.initiate_enrolment(request)),
        Request::EnrolCertificate(request) => answer(it.enrol_certificate(request)),
        Request::AbandonEnrolment(request) => answer(Ok(it.abandon_enrolment(request.key_id))),
        Request::RepeatReceipt(request) => answer(it.repeat_receipt(&request.username)),
        Request::InitiateSigning(request) => answer(Ok(it.initiate_signing(request))),
        Request::Authenticate(request) => answer(it.authenticate(request)),
        Request::PerformSigning(request) => answer(it.perform_signing(request)),
        Request::SignOnce(request) => answer(it.sign_once(request)),
        Request::ManageKey(request) => answer(it.manage_key(request)),
        Request::RevokeLostKey(request) => answer(it.revoke_lost_key(request)),
        Request::FollowCa(key, word) => answer(it.follow_ca(&key, &word)),
        Request::Obey(key, order) => answer(it.obey(&key.0, order)),
        Request::Describe(key) => answer(it.describe(&key.0)),
        Request::Renew(key) => answer(it.renew(&key.0)),
        Request::DestroyExpired(key, now) => answer(it.destroy_expired(&key.0, now)),
        Request::MakeSpare(wanted) => answer(it.make_spare(wanted.into())),
        Request::RestoreFailures(key, count, time) => {
            answer(it.restore_failures(&key.0, count, time))
        }
        Request::RestoreStop(key, standing, officers, time) => {
            answer(it.restore_stop(&key.0, standing, officers, time))
        }
    };
    it.journal.hold(answer)
}

pub(crate) fn answer(outcome: Result<impl Serialize>) -> Answer {
    outcome.map(|reply| to_raw_value(&reply).expect("a reply is plain data"))
}

impl<P: Platform> Decision<'_, P> {
    /// The nonce that this ceremony was given for this key, and when. It works once.
    pub(crate) fn take_nonce(
        &self,
        account: &Username,
        certificate: CertificateId,
    ) -> Result<(Nonce, Timestamp)> {
        let call = &self.call;
        let pending = self
            .platform
            .with_memory(|memory| memory.nonces.take(&call.ceremony, call.now));
        let own = pending.filter(|(_, asked, _)| {
            asked.username == *account && asked.certificate_id == certificate
        });
        own.map(|(nonce, _, given)| (nonce, given))
            .ok_or_else(|| Code::Expired.because("the nonce is unknown, used or out of time"))
    }

    pub(crate) fn open_envelope<C: Credential>(
        &self,
        envelope: &Envelope,
        nonce: &Nonce,
    ) -> Result<C> {
        let key = envelope.recipient_among(&self.trust.transport_keys)?;
        let shared = self.platform.agree(keys::TRANSPORT, envelope)?;
        let opened = envelope.open_using(self.platform, &shared, key, nonce);
        opened
            .ok_or_else(|| Code::BadEnvelope.because("the envelope is not for this nonce and key"))
    }

    /// Signs with the SAM's identity key.
    pub(crate) fn state<T: Statement>(&self, statement: &T) -> Result<Signed<T>> {
        let identity = self.trust.charter.in_use(keys::IDENTITY);
        state(self.platform, identity, statement)
    }
}

impl Held {
    /// A session token works only from now on.
    pub fn release(self, platform: &impl Platform, _: Durable) -> Answer {
        if let Some((token, approval)) = self.journal.session {
            let now = platform.now();
            platform.with_memory(|memory| memory.sessions.insert(token, approval, now));
        }
        self.answer
    }
}
