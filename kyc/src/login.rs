//! Remote 5.1 and 5.2.

use std::sync::Arc;

use jiff::SignedDuration;
use muhar_audit::{Entry, Event, Log};
use muhar_esign::{KycResponse, XmlDraft};
use muhar_hsm::{Device, Token};
use muhar_link::Call;
use muhar_protocol::api::{
    AccountAuthenticated, AuthenticateAccount, Challenge, Code, InitiateAuthentication, Refusal,
};
use muhar_protocol::{
    CeremonyId, Factor, Grant, GrantId, KycLogin, Nonce, Pending, Purpose, Service, Signed,
    TransportKey, Username,
};
use muhar_store::{Store, Turns, sql};

use crate::UsedCodes;
use crate::account::Account;
use crate::attempts::Attempts;
use crate::setup::{IDENTITY, TRANSPORT};

const NONCE_LIFETIME: SignedDuration = SignedDuration::from_secs(120);
const GRANT_LIFETIME: SignedDuration = SignedDuration::from_mins(5);
const MAX_NONCES: usize = 100_000;

pub(crate) struct Kyc {
    token: Token,
    store: Store,
    log: Log,
    transport: TransportKey,
    encryption_key: Signed<TransportKey>,
    nonces: Pending<CeremonyId, (Nonce, Username)>,
    used_codes: UsedCodes,
    turns: Turns,
}

impl Kyc {
    pub(crate) async fn new(
        token: Token,
        store: Store,
        log: Log,
    ) -> Result<Self, muhar_hsm::Error> {
        let keys = |device: &Device| {
            let transport = device.transport_key(TRANSPORT, Service::Kyc)?;
            device
                .sign_statement(IDENTITY, &transport)
                .map(|signed| (transport, signed))
        };
        let (transport, encryption_key) = token.run(keys).await?;
        Ok(Self {
            token,
            used_codes: UsedCodes(store.clone()),
            store,
            log,
            transport,
            encryption_key,
            nonces: Pending::new(NONCE_LIFETIME, MAX_NONCES),
            turns: Turns::default(),
        })
    }

    /// It reads nothing, so the reply cannot show whether the account exists.
    pub(crate) async fn initiate(
        self: Arc<Self>,
        call: Call,
        request: InitiateAuthentication,
    ) -> Result<Challenge, Refusal> {
        let (nonce, username) = (Nonce::random(), request.username);
        self.nonces
            .insert(call.ceremony, (nonce, username.clone()), call.now);
        Ok(Challenge {
            username,
            nonce,
            encryption_key: self.encryption_key.clone(),
        })
    }

    pub(crate) async fn authenticate(
        self: Arc<Self>,
        call: Call,
        request: AuthenticateAccount,
    ) -> Result<AccountAuthenticated, Refusal> {
        let entry = call.entry(Event::AccountAuthenticated);
        let (login, nonce) = match self.open_login(&call, request).await {
            Ok(opened) => opened,
            Err(refusal) => return Err(self.log.refuse(entry, refusal).await),
        };
        let (username, purpose) = (login.username.clone(), login.purpose);
        let entry = entry.purpose(purpose);

        let _turn = self.turns.take(&username).await;
        let attempts = Attempts::load(&self.store, &username, purpose).await?;
        let account = match self.account(&username).await {
            Ok(Some(account)) => account,
            Ok(None) => {
                return Err(self
                    .log
                    .refuse(entry.reason("no such account"), refused())
                    .await);
            }
            Err(refusal) => return Err(self.log.refuse(entry, refusal).await),
        };
        let entry = entry.account(username.clone());
        if attempts.is_paused(call.now) {
            return Err(self.log.refuse(entry.reason("paused"), refused()).await);
        }

        let pin_is_right =
            !purpose.factors().contains(&Factor::Pin) || login.proves(&account.verifier, &nonce);
        let step = account.totp_step(&login.otp, call.now);
        let is_used = self
            .used_codes
            .contains(&username, step.unwrap_or(-1))
            .await?;
        let step = step.filter(|_| pin_is_right && !is_used);

        // The verdict, either way, waits for its count to be durable.
        let attempts = attempts.after(step.is_some(), call.now);
        let (count, entry) = (
            attempts.save(&username, purpose),
            entry.failures(attempts.failures),
        );
        let Some(step) = step else {
            let pause = attempts.is_paused(call.now).then(|| Entry {
                event: Event::AccountPaused,
                ..entry.clone()
            });
            let entries = [entry.refused(Code::NotAuthenticated)]
                .into_iter()
                .chain(pause);
            self.log.commit([count], entries).await?;
            return Err(refused());
        };
        let grant = GrantId::random();
        let changes = [count].into_iter().chain(UsedCodes::spend(&username, step));
        self.log.commit(changes, [entry.grant(grant)]).await?;
        self.token
            .run(move |device| vouch(device, &call, grant, login, account))
            .await
    }

    async fn open_login(
        &self,
        call: &Call,
        request: AuthenticateAccount,
    ) -> Result<(KycLogin, Nonce), Refusal> {
        let pending = self.nonces.take(&call.ceremony, call.now);
        let (nonce, username) = pending
            .filter(|(_, username)| *username == request.username)
            .ok_or_else(|| Code::Expired.because("the nonce is unknown, used or out of time"))?;
        let envelope = request.login.clone();
        let shared = self
            .token
            .run(move |device| device.agree(TRANSPORT, &envelope))
            .await?;
        let login = request
            .login
            .open::<KycLogin>(&shared, &self.transport, &nonce);
        match login.filter(|login| login.username == username) {
            Some(login) => Ok((login, nonce)),
            None => {
                Err(Code::BadEnvelope
                    .because("the envelope is not for this nonce, key and account"))
            }
        }
    }

    async fn account(&self, username: &Username) -> Result<Option<Account>, Refusal> {
        let query = sql("SELECT record FROM accounts WHERE username = $1").bind(username);
        let Some(row) = self.store.row(query).await? else {
            return Ok(None);
        };
        let (sealed, username): (Vec<u8>, _) = (row.get("record")?, username.clone());
        Ok(Some(
            self.token
                .run(move |device| Account::open(device, &username, &sealed))
                .await?,
        ))
    }
}

/// One answer for a wrong PIN, a wrong or used code, a paused account and no account at all.
fn refused() -> Refusal {
    Code::NotAuthenticated.because("the account was not authenticated")
}

fn vouch(
    device: &Device,
    call: &Call,
    id: GrantId,
    login: KycLogin,
    account: Account,
) -> Result<AccountAuthenticated, Refusal> {
    let grant = Grant {
        id,
        username: login.username.clone(),
        purpose: login.purpose,
        factors: login.purpose.factors().into(),
        expires: call.now + GRANT_LIFETIME,
        binding: login.secret.binding(),
    };
    let kyc_response = (login.purpose == Purpose::Enrol).then(|| {
        let response = KycResponse {
            username: login.username.clone(),
            ts: call.now,
            txn: call.ceremony.to_string(),
            grant: id,
            data: account.data,
        };
        let draft = XmlDraft::new(response.to_xml(), &device.public_key(IDENTITY)?);
        let signature = device.sign(IDENTITY, &draft.digest())?;
        draft
            .finish(&signature, None)
            .map_err(|_| muhar_hsm::Error::Malformed)
    });
    Ok(AccountAuthenticated {
        username: login.username,
        grant: device.sign_statement(IDENTITY, &grant)?,
        kyc_response: kyc_response.transpose()?,
    })
}
