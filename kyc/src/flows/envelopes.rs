//! Nonces, and the opening of what a client sealed under one (Remote 5.1).

use jiff::{SignedDuration, Timestamp};
use muhar_audit::Call;
use muhar_custody::Charter;
use muhar_hsm::{Device, Token};
use muhar_lifecycle::Node;
use muhar_network::Live;
use muhar_protocol::api::{Challenge, Code, Refusal};
use muhar_protocol::{
    CeremonyId, Credential, Envelope, Nonce, Pending, Service, Signed, TransportKey, Username,
};

use crate::records::keys::{IDENTITY, TRANSPORT};

const NONCE_LIFETIME: SignedDuration = SignedDuration::from_secs(120);
const MAX_NONCES: usize = 100_000;

pub(crate) struct Envelopes {
    token: Token,
    /// The key that signers are given, and every key that one may have been given.
    transport: Live<(Signed<TransportKey>, Vec<TransportKey>)>,
    nonces: Pending<CeremonyId, (Nonce, Username, Timestamp)>,
}

impl Envelopes {
    pub(crate) async fn new(node: &Node) -> anyhow::Result<Self> {
        let charter = node.charter();
        let keys = node.transport_keys(&charter, Service::Kyc, TRANSPORT, IDENTITY);
        Ok(Self {
            transport: Live::new(keys.await?),
            token: node.token()?.clone(),
            nonces: Pending::new(NONCE_LIFETIME, MAX_NONCES),
        })
    }

    pub(crate) async fn follow(&self, node: &Node, charter: &Charter) -> anyhow::Result<()> {
        let keys = node.transport_keys(charter, Service::Kyc, TRANSPORT, IDENTITY);
        keys.await.map(|keys| self.transport.set(keys))
    }

    /// It reads nothing, so the reply cannot show whether the account exists.
    pub(crate) fn challenge(&self, call: &Call, username: Username) -> Result<Challenge, Refusal> {
        self.token.ensure_up()?;
        let nonce = Nonce::random();
        let pending = (nonce, username.clone(), call.now);
        self.nonces.insert(call.ceremony, pending, call.now);
        Ok(Challenge {
            username,
            nonce,
            encryption_key: self.transport.get().0.clone(),
        })
    }

    /// With the time at which it was given.
    pub(crate) fn take_nonce(
        &self,
        call: &Call,
        username: &Username,
    ) -> Result<(Nonce, Timestamp), Refusal> {
        match self.nonces.take(&call.ceremony, call.now) {
            Some((nonce, owner, given)) if owner == *username => Ok((nonce, given)),
            _ => Err(Code::Expired.because("the nonce is unknown, used or out of time")),
        }
    }

    /// `fits` says whether the contents belong with the rest of the request.
    pub(crate) async fn open<C: Credential>(
        &self,
        envelope: Envelope,
        nonce: &Nonce,
        fits: impl FnOnce(&C) -> bool,
    ) -> Result<C, Refusal> {
        let (keys, copy) = (self.transport.get(), envelope.clone());
        let key = envelope.recipient_among(&keys.1)?;
        let agree = move |device: &Device| device.agree(TRANSPORT, &copy);
        let shared = self.token.run(agree).await?;
        let contents = envelope.open(&shared, key, nonce);
        contents.filter(fits).ok_or_else(bad_envelope)
    }
}

pub(crate) fn bad_envelope() -> Refusal {
    Code::BadEnvelope.because("the envelope is not for this nonce, key and account")
}
