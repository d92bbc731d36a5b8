//! Runs the KMS.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use axum::middleware::{from_fn, from_fn_with_state};
use muhar_custody::Charter;
use muhar_lifecycle::Node;
use muhar_network::{Listener, Live, Stop, repeat};
use tokio::task::JoinSet;

use crate::clients::asps::AspClient;
use crate::clients::esp::Esp;
use crate::clients::identities::KeysInUse;
use crate::clients::receipts::Receipts;
use crate::flows::asp::AspRequests;
use crate::flows::callbacks::Dispatcher;
use crate::flows::checkpoints::Checkpoints;
use crate::flows::news;
use crate::flows::reconciliation::Reconciler;
use crate::flows::signer::{Accounts, Certifier, Enrolment, OneTimeSigning, Portal, RemoteSigning};
use crate::flows::transactions::Transactions;
use crate::records::asps::Registry;
use crate::records::certificates::Certificates;
use crate::records::mac_key::MacKey;
use crate::records::{history, transactions};
use crate::routes::pages::{self, Pages};
use crate::routes::{self, signer};
use crate::rules::limits::Limits;
use crate::settings::Settings;

const JOB_INTERVAL: Duration = Duration::from_secs(1);
const SLOW_INTERVAL: Duration = Duration::from_secs(5);
const PURGE_INTERVAL: Duration = Duration::from_secs(600);

pub async fn serve(settings: Settings) -> Result<()> {
    let (stop, node) = (Stop::on_signal()?, Node::open(&settings).await?);
    let (log, store, clock) = (&node.log, node.store(), &node.clock);
    let [sam, kyc, ca] = settings.clients()?.map(Arc::new);
    let asp_client = AspClient::new(settings.callbacks.ca_certificates.as_deref())?;
    let identities = Live::new(settings.identities()?);
    let esp = Live::new(Esp::open(&settings.esp, &node, &node.charter())?);
    let mac_key = Arc::new(MacKey::load(store).await?);
    let signatures = Arc::new(settings.signatures()?);
    let limits = Arc::new(Limits::new(&settings.limits));
    let receipts = Arc::new(Receipts::new(sam.clone(), settings.sam_archive()));
    let asps = || Registry::new(log.clone());
    let certificates = Arc::new(Certificates::new(log.clone(), mac_key.clone()));

    let callbacks = Arc::new(Dispatcher::new(log.clone(), asp_client));
    let transactions =
        Transactions::new(log.clone(), clock.clone(), esp.clone(), callbacks.clone());
    let transactions = Arc::new(transactions);
    let reconciler = Arc::new(Reconciler {
        store: store.clone(),
        clock: clock.clone(),
        certificates: certificates.clone(),
        sam: sam.clone(),
        ca: ca.clone(),
        identities: identities.clone(),
    });
    let certifier = Arc::new(Certifier {
        sam: sam.clone(),
        ca: ca.clone(),
        identities: identities.clone(),
    });
    let requests = AspRequests {
        log: log.clone(),
        asps: asps(),
        mac_key: mac_key.clone(),
        limits: limits.clone(),
        esp: esp.clone(),
        receipts: receipts.clone(),
        transactions: transactions.clone(),
    };
    let enrolment = Enrolment {
        asps: asps(),
        certificates: certificates.clone(),
        sam: sam.clone(),
        kyc: kyc.clone(),
        signatures: signatures.clone(),
        transactions: transactions.clone(),
        certifier: certifier.clone(),
        reconciler: reconciler.clone(),
    };
    let remote = RemoteSigning {
        hosting: settings.hosting,
        mac_key: mac_key.clone(),
        certificates: certificates.clone(),
        esp: esp.clone(),
        sam: sam.clone(),
        kyc: kyc.clone(),
        signatures: signatures.clone(),
        transactions: transactions.clone(),
        reconciler: reconciler.clone(),
    };
    let one_time = OneTimeSigning {
        esp: esp.clone(),
        sam: sam.clone(),
        kyc: kyc.clone(),
        signatures: signatures.clone(),
        transactions: transactions.clone(),
        certifier: certifier.clone(),
    };
    let accounts = Accounts {
        store: store.clone(),
        asps: asps(),
        mac_key: mac_key.clone(),
        kyc: kyc.clone(),
        transactions: transactions.clone(),
    };
    let portal = Portal {
        store: store.clone(),
        mac_key: mac_key.clone(),
        certificates: certificates.clone(),
        sam: sam.clone(),
        kyc: kyc.clone(),
        receipts,
        signatures: signatures.clone(),
        reconciler: reconciler.clone(),
    };
    let pages = Pages {
        name: settings.name.clone(),
        hosting: settings.hosting,
        asps: asps(),
        certificates: certificates.clone(),
        transactions: transactions.clone(),
    };
    let checkpoints = Checkpoints::new(store.clone(), [&sam, &kyc, &ca].map(Arc::clone));
    let keys = KeysInUse {
        identities: identities.clone(),
        sam: sam.clone(),
        kyc: kyc.clone(),
    };

    let router = signer::keys(keys)
        .merge(signer::enrolment(enrolment))
        .merge(signer::signing(remote, one_time))
        .merge(signer::accounts(accounts))
        .merge(signer::portal(portal))
        .with_state(limits.clone())
        .merge(routes::asp::routes(Arc::new(requests), &settings.name))
        .merge(routes::banks::routes(kyc.clone(), limits.clone()))
        .merge(routes::checkpoints::routes(checkpoints))
        .merge(pages::routes(pages))
        .layer(from_fn_with_state(limits, routes::limits::admit))
        .layer(from_fn(pages::headers::protect));

    let tls = settings.tls()?.map(Live::new);
    let listeners = bind(&settings, tls.clone()).await?;
    // All is read before any is changed.
    let reload = |charter: &Charter| {
        let (config, clients) = (settings.tls()?, settings.clients()?);
        let next_esp = Esp::open(&settings.esp, &node, charter)?;
        let (next_signatures, next_identities) = (settings.signatures()?, settings.identities()?);
        if let Some((tls, config)) = tls.as_ref().zip(config) {
            tls.set(config);
        }
        for (client, next) in [&sam, &kyc, &ca].into_iter().zip(clients) {
            client.take_over(next);
        }
        esp.set(next_esp);
        identities.set(next_identities);
        signatures.take_over(next_signatures);
        Ok(())
    };
    let serving = async {
        let mut serving = JoinSet::new();
        for (scheme, listener) in listeners {
            tracing::info!("listening on {scheme}://{}", listener.address()?);
            serving.spawn(listener.serve(router.clone(), stop.clone()));
        }
        serving.join_all().await;
        Ok(())
    };
    // A job may be cut off at any point, as a crash would: each of its steps is one commit.
    let run = async {
        tokio::select! {
            served = serving => served,
            never = callbacks.run() => match never {},
            never = repeat("purging", PURGE_INTERVAL, || transactions::purge(log, clock.now(), settings.retention_days)) => match never {},
            never = repeat("purging history", PURGE_INTERVAL, || history::purge(log, clock.now(), settings.history_days)) => match never {},
            never = repeat("expiring transactions", JOB_INTERVAL, || transactions.expire_overdue()) => match never {},
            never = repeat("settling enrolments", JOB_INTERVAL, || reconciler.settle_overdue()) => match never {},
            never = repeat("carrying news", JOB_INTERVAL, || news::carry(store, &kyc)) => match never {},
            never = repeat("noting revocations", SLOW_INTERVAL, || reconciler.note_revocations()) => match never {},
            never = repeat("finding lost keys", JOB_INTERVAL, || reconciler.find_lost_keys()) => match never {},
            never = repeat("carrying notices", JOB_INTERVAL, || reconciler.carry_notices()) => match never {},
        }
    };
    node.serve(&settings, &stop, async |_| Ok(()), reload, run)
        .await
}

async fn bind(
    settings: &Settings,
    tls: Option<Live<rustls::ServerConfig>>,
) -> Result<Vec<(&'static str, Listener)>> {
    let mut listeners = Vec::new();
    if let Some(https) = &settings.https {
        let listener = Listener::bind(https.listen, tls).await;
        listeners.push(("https", listener.context("https.listen")?));
    }
    if let Some(http) = &settings.http {
        let listener = Listener::bind(http.listen, None).await;
        listeners.push(("http", listener.context("http.listen")?));
    }
    Ok(listeners)
}
