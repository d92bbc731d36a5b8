//! Puts the service together: hands each flow its parts, and each route its flows.

use std::sync::Arc;

use anyhow::Result;
use axum::Router;
use muhar_database::KeyedLocks;
use muhar_lifecycle::Node;
use muhar_protocol::Factor;
use muhar_protocol::api::Offer;
use tokio::sync::Semaphore;

use super::parties::Parties;
use super::settings::Settings;
use crate::flows::access::Access;
use crate::flows::authentication::Authentication;
use crate::flows::codes::CodeSender;
use crate::flows::envelopes::Envelopes;
use crate::flows::login::Login;
use crate::flows::managing::Managing;
use crate::flows::notifications::Notifications;
use crate::flows::officer_login::OfficerLogin;
use crate::flows::opening::applying::Applying;
use crate::flows::opening::bank::BankIntake;
use crate::flows::opening::confirming::Confirming;
use crate::flows::opening::decision::Decisions;
use crate::flows::opening::describing::Describing;
use crate::flows::second_factors::SecondFactors;
use crate::flows::upstream::UpstreamLogin;
use crate::records::identifiers::Identifiers;
use crate::records::keys::IdentityKey;
use crate::records::sealed_records::SealedRecords;
use crate::records::used_codes::UsedCodes;
use crate::routes::console;
use crate::routes::errand::Errands;
use crate::routes::link::{Link, MAX_SENDING};

pub(super) struct Assembled {
    pub(super) link: Arc<Link>,
    pub(super) console: Option<Router>,
    pub(super) access: Access,
}

pub(super) async fn assemble(node: &Node, settings: &Settings) -> Result<Assembled> {
    let parties = Parties::new(settings)?;
    let offer = offer(settings, &parties);
    let envelopes = Arc::new(Envelopes::new(node).await?);
    let (log, identity, records) = (
        &node.log,
        IdentityKey(node.clone()),
        SealedRecords::new(node)?,
    );
    let identifiers = Identifiers::open(&records, node.store()).await?;
    let (used_codes, locks) = (
        UsedCodes(node.store().clone()),
        Arc::new(KeyedLocks::default()),
    );
    let (messenger, sources) = (Arc::new(parties.messenger), Arc::new(parties.sources));
    let (passkeys, offers_sms) = (&settings.passkeys, offer.factors.contains(&Factor::Sms));

    let codes = Arc::new(CodeSender {
        log: log.clone(),
        records: records.clone(),
        identifiers: identifiers.clone(),
        locks: locks.clone(),
        messenger: messenger.clone(),
    });
    let authentication = Arc::new(Authentication {
        node: node.clone(),
        records: records.clone(),
        used_codes: used_codes.clone(),
        locks: locks.clone(),
        passkeys: passkeys.clone(),
        offers_sms,
    });
    let decisions = Arc::new(Decisions {
        log: log.clone(),
        records: records.clone(),
        identifiers: identifiers.clone(),
        messenger: messenger.clone(),
    });
    let upstream = parties.upstream.map(|provider| {
        Arc::new(UpstreamLogin {
            node: node.clone(),
            identity: identity.clone(),
            records: records.clone(),
            identifiers: identifiers.clone(),
            locks: locks.clone(),
            envelopes: envelopes.clone(),
            provider,
        })
    });
    let login = Login {
        log: log.clone(),
        identity: identity.clone(),
        records: records.clone(),
        identifiers: identifiers.clone(),
        envelopes: envelopes.clone(),
        authentication: authentication.clone(),
        upstream: upstream.clone(),
    };
    let access = Access {
        log: log.clone(),
        records: records.clone(),
        identifiers: identifiers.clone(),
        authentication,
        codes: codes.clone(),
        offers_sms,
    };
    let confirming = Confirming {
        log: log.clone(),
        records: records.clone(),
        codes: codes.clone(),
        sources: sources.clone(),
        offers_email: offer.factors.contains(&Factor::Email),
    };
    let describing = Describing {
        log: log.clone(),
        identity: identity.clone(),
        records: records.clone(),
        identifiers: identifiers.clone(),
        sources: sources.clone(),
    };
    let applying = Applying {
        log: log.clone(),
        records: records.clone(),
        identifiers: identifiers.clone(),
        messenger: messenger.clone(),
        confirming,
        describing,
        decisions: decisions.clone(),
    };
    let bank = BankIntake {
        log: log.clone(),
        records: records.clone(),
        identifiers: identifiers.clone(),
        sources,
    };
    let factors = SecondFactors {
        node: node.clone(),
        records: records.clone(),
        identifiers: identifiers.clone(),
        codes: codes.clone(),
        passkeys: passkeys.clone(),
        offered: offer.factors.clone(),
        issuer: settings.name.clone(),
    };
    let managing = Managing {
        records: records.clone(),
        factors,
        decisions: decisions.clone(),
    };
    let notifications = Arc::new(Notifications {
        log: log.clone(),
        records: records.clone(),
        identifiers: identifiers.clone(),
        messenger,
    });
    let officers = OfficerLogin {
        node: node.clone(),
        records: records.clone(),
        used_codes,
        locks,
    };

    let console = settings.console.as_ref().map(|settings| {
        let (log, records) = (log.clone(), records.clone());
        console::routes(log, records, identifiers, officers, decisions, settings)
    });
    let errands = Errands {
        log: log.clone(),
        records: records.clone(),
        envelopes: envelopes.clone(),
        applying,
        managing,
        is_upstream: upstream.is_some(),
    };
    let link = Arc::new(Link {
        offer,
        records,
        envelopes,
        login,
        upstream,
        codes,
        sending: Arc::new(Semaphore::new(MAX_SENDING)),
        errands,
        notifications,
        bank,
    });
    Ok(Assembled {
        link,
        console,
        access,
    })
}

fn offer(settings: &Settings, parties: &Parties) -> Offer {
    let (messenger, sources) = (&parties.messenger, &parties.sources);
    let is_upstream = parties.upstream.is_some();
    let factors = [
        (Factor::Sms, messenger.sms.is_some() || is_upstream),
        (Factor::Email, messenger.email.is_some()),
        (Factor::Totp, true),
        (Factor::Passkey, settings.passkeys.is_some()),
        (Factor::Key, !is_upstream),
        (Factor::Token, true),
    ];
    let offered = factors.into_iter().filter(|(_, is_offered)| *is_offered);
    let kinds = sources.kinds.iter().map(|kind| kind.as_str().into());
    Offer {
        factors: offered.map(|(factor, _)| factor).collect(),
        kinds: kinds.collect(),
        checks_pan: sources.pan.is_some(),
        passkey_domain: settings.passkeys.as_ref().map(|party| party.domain.clone()),
        is_upstream,
        resumes_logins: true,
    }
}
