//! The running service's state, its nonces, and the opening of envelopes.

use std::sync::Arc;

use anyhow::ensure;
use jiff::{SignedDuration, Timestamp};
use muhar_audit::Call;
use muhar_custody::Charter;
use muhar_database::Turns;
use muhar_hsm::Token;
use muhar_lifecycle::Node;
use muhar_network::Live;
use muhar_protocol::api::{
    Challenge, Code, GetOffer, InitiateAuthentication, IsNamedBy, Named, Offer, Refusal,
};
use muhar_protocol::{
    CeremonyId, Credential, Envelope, Factor, Nonce, Pending, Service, Signed, TransportKey,
    Username,
};
use tokio::sync::Semaphore;

use super::settings::Settings;
use crate::flows::opening::sources::Sources;
use crate::gateways::messenger::Messenger;
use crate::gateways::upstream::Provider;
use crate::gateways::{email, sms};
use crate::records::account::Account;
use crate::records::identifiers::Identifiers;
use crate::records::keys::{IDENTITY, TRANSPORT};
use crate::records::sealed_records::SealedRecords;
use crate::records::used_codes::UsedCodes;
use crate::rules::passkey::RelyingParty;

const NONCE_LIFETIME: SignedDuration = SignedDuration::from_secs(120);
const MAX_NONCES: usize = 100_000;
const MAX_SENDING: usize = 1024;

pub(crate) struct Kyc {
    pub(crate) node: Node,
    pub(crate) token: Token,
    pub(crate) records: SealedRecords,
    pub(crate) identifiers: Identifiers,
    pub(crate) used_codes: UsedCodes,
    pub(crate) turns: Turns,
    pub(crate) sending: Arc<Semaphore>,
    pub(crate) offer: Offer,
    pub(crate) messenger: Messenger,
    pub(crate) sources: Sources,
    pub(crate) passkeys: Option<RelyingParty>,
    pub(crate) upstream: Option<Provider>,
    /// The key that signers are given, and every key that one may have been given.
    transport: Live<(Signed<TransportKey>, Vec<TransportKey>)>,
    nonces: Pending<CeremonyId, (Nonce, Username, Timestamp)>,
}

/// The other parties that the settings name. Making this reads every file, and calls nobody.
pub(crate) struct Parties {
    messenger: Messenger,
    sources: Sources,
    upstream: Option<Provider>,
}

impl Parties {
    pub(crate) fn new(settings: &Settings) -> anyhow::Result<Self> {
        let Settings {
            sms,
            email,
            passkeys,
            opening,
            console,
            access,
            upstream,
            ..
        } = settings;
        let is_own = sms.is_some()
            || email.is_some()
            || passkeys.is_some()
            || !opening.kinds.is_empty()
            || console.is_some()
            || access.is_some();
        ensure!(
            upstream.is_none() || !is_own,
            "with [upstream] the provider keeps the accounts, so remove [sms], [email], [passkeys], [opening], [console] and [access]"
        );
        ensure!(
            opening.kinds.is_empty() || sms.is_some(),
            "opening.kinds needs [sms], to confirm applicants' numbers"
        );
        passkeys.as_ref().map(RelyingParty::check).transpose()?;
        let messenger = Messenger {
            issuer: settings.name.clone(),
            sms: sms.as_ref().map(sms::Gateway::new).transpose()?,
            email: email.as_ref().map(email::Relay::new).transpose()?,
        };
        Ok(Self {
            messenger,
            sources: Sources::new(opening)?,
            upstream: upstream.as_ref().map(Provider::new).transpose()?,
        })
    }
}

impl Kyc {
    pub(crate) async fn new(node: &Node, settings: &Settings) -> anyhow::Result<Self> {
        let Parties {
            messenger,
            sources,
            upstream,
        } = Parties::new(settings)?;
        let keys = node
            .transport_keys(&node.charter(), Service::Kyc, TRANSPORT, IDENTITY)
            .await?;
        let factors = [
            (Factor::Sms, messenger.sms.is_some() || upstream.is_some()),
            (Factor::Email, messenger.email.is_some()),
            (Factor::Totp, true),
            (Factor::Passkey, settings.passkeys.is_some()),
            (Factor::Key, upstream.is_none()),
            (Factor::Token, true),
        ];
        let offer = Offer {
            factors: factors
                .into_iter()
                .filter_map(|(factor, is_offered)| is_offered.then_some(factor))
                .collect(),
            kinds: sources
                .kinds
                .iter()
                .map(|kind| kind.as_str().into())
                .collect(),
            checks_pan: sources.pan.is_some(),
            passkey_domain: settings.passkeys.as_ref().map(|party| party.domain.clone()),
            is_upstream: upstream.is_some(),
        };
        let records = SealedRecords::new(node)?;
        Ok(Self {
            node: node.clone(),
            token: node.token()?.clone(),
            identifiers: Identifiers::open(&records, node.store()).await?,
            records,
            used_codes: UsedCodes(node.store().clone()),
            turns: Turns::default(),
            sending: Arc::new(Semaphore::new(MAX_SENDING)),
            offer,
            messenger,
            sources,
            passkeys: settings.passkeys.clone(),
            upstream,
            transport: Live::new(keys),
            nonces: Pending::new(NONCE_LIFETIME, MAX_NONCES),
        })
    }

    pub(crate) async fn follow(&self, charter: &Charter) -> anyhow::Result<()> {
        let keys = self
            .node
            .transport_keys(charter, Service::Kyc, TRANSPORT, IDENTITY);
        keys.await.map(|keys| self.transport.set(keys))
    }

    pub(crate) async fn describe(self: Arc<Self>, _: Call, _: GetOffer) -> Result<Offer, Refusal> {
        Ok(self.offer.clone())
    }

    pub(crate) async fn is_named_by(
        self: Arc<Self>,
        _: Call,
        request: IsNamedBy,
    ) -> Result<Named, Refusal> {
        if self.upstream.is_some() {
            return Err(Code::NotOffered.because("the eKYC provider keeps the accounts"));
        }
        let signer = request
            .signer
            .parse()
            .map_err(|_| Code::BadRequest.because("that is not a signerid"))?;
        let account = self.records.get::<Account>(&request.username).await?;
        Ok(Named {
            is_named: account.is_some_and(|account| account.is_named_by(&signer)),
        })
    }

    /// It reads nothing, so the reply cannot show whether the account exists.
    pub(crate) async fn initiate(
        self: Arc<Self>,
        call: Call,
        request: InitiateAuthentication,
    ) -> Result<Challenge, Refusal> {
        self.token.ensure_up()?;
        let (nonce, username) = (Nonce::random(), request.username);
        self.nonces
            .insert(call.ceremony, (nonce, username.clone(), call.now), call.now);
        Ok(Challenge {
            username,
            nonce,
            encryption_key: self.transport.get().0.clone(),
        })
    }

    pub(crate) fn take_nonce(&self, call: &Call, username: &Username) -> Result<Nonce, Refusal> {
        Ok(self.take_dated_nonce(call, username)?.0)
    }

    /// With the time at which it was given.
    pub(crate) fn take_dated_nonce(
        &self,
        call: &Call,
        username: &Username,
    ) -> Result<(Nonce, Timestamp), Refusal> {
        let pending = self
            .nonces
            .take(&call.ceremony, call.now)
            .filter(|pending| pending.1 == *username);
        pending
            .map(|(nonce, _, given)| (nonce, given))
            .ok_or_else(|| Code::Expired.because("the nonce is unknown, used or out of time"))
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
        let shared = self
            .token
            .run(move |device| device.agree(TRANSPORT, &copy))
            .await?;
        envelope
            .open(&shared, key, nonce)
            .filter(fits)
            .ok_or_else(bad_envelope)
    }
}

pub(crate) fn bad_envelope() -> Refusal {
    Code::BadEnvelope.because("the envelope is not for this nonce, key and account")
}
