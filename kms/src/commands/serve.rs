//! Runs the KMS.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use axum::Router;
use muhar_custody::Charter;
use muhar_lifecycle::Node;
use muhar_network::{Listener, Live, Stop, repeat};
use tokio::task::JoinSet;

use crate::clients::asps::AspClient;
use crate::clients::esp::Esp;
use crate::flows::asp::AspRequests;
use crate::flows::callbacks::Dispatcher;
use crate::flows::checkpoints::Checkpoints;
use crate::flows::news;
use crate::flows::reconciliation::Reconciler;
use crate::flows::transactions::Transactions;
use crate::records::asps::Registry;
use crate::records::certificates::Certificates;
use crate::records::mac_key::MacKey;
use crate::records::{history, transactions};
use crate::routes::{limits, pages, signer};
use crate::rules::limits::Limits;
use crate::settings::Settings;
use crate::{Kms, routes};

const JOB_INTERVAL: Duration = Duration::from_secs(1);
const SLOW_INTERVAL: Duration = Duration::from_secs(5);
const PURGE_INTERVAL: Duration = Duration::from_secs(600);

pub async fn serve(settings: Settings) -> Result<()> {
    let (stop, node) = (Stop::on_signal()?, Node::open(&settings).await?);
    let (log, [sam, kyc, ca]) = (&node.log, settings.clients()?.map(Arc::new));
    let asp_client = AspClient::new(settings.callbacks.ca_certificates.as_deref())?;
    let callbacks = Arc::new(Dispatcher::new(log.clone(), asp_client));
    let (sam_key, kyc_key) = settings.identity_keys()?;
    let esp = Live::new(Esp::open(&settings.esp, &node, &node.charter())?);
    let mac_key = Arc::new(MacKey::load(log.store()).await?);
    let certificates = Arc::new(Certificates::new(log.clone(), mac_key.clone()));
    let reconciler = Arc::new(Reconciler {
        store: log.store().clone(),
        clock: node.clock.clone(),
        certificates: certificates.clone(),
        sam: sam.clone(),
        ca: ca.clone(),
        sam_key: sam_key.clone(),
    });
    let limits = Arc::new(Limits::new(&settings.limits));
    let kms = Arc::new(Kms {
        name: settings.name.clone(),
        hosting: settings.hosting,
        esp: esp.clone(),
        log: log.clone(),
        clock: node.clock.clone(),

        asps: Registry::new(log.clone()),
        transactions: Arc::new(Transactions::new(
            log.clone(),
            node.clock.clone(),
            esp.clone(),
            callbacks.clone(),
        )),
        certificates,
        reconciler,
        mac_key: mac_key.clone(),
        signatures: settings.signatures()?,
        limits: limits.clone(),
        sam: sam.clone(),
        kyc: kyc.clone(),
        ca: ca.clone(),
        sam_key,
        kyc_key,
    });
    let requests = Arc::new(AspRequests {
        log: log.clone(),
        asps: Registry::new(log.clone()),
        mac_key,
        limits: limits.clone(),
        esp,
        sam: sam.clone(),
        transactions: kms.transactions.clone(),
    });
    let checkpoints = Checkpoints::new(log.store().clone(), [&sam, &kyc, &ca].map(Arc::clone));
    let router = Router::new()
        .merge(routes::asp::routes(requests, &settings.name))
        .merge(signer::routes().with_state(kms.clone()))
        .merge(routes::banks::routes(kyc.clone(), limits.clone()))
        .merge(routes::checkpoints::routes(checkpoints))
        .merge(pages::routes().with_state(kms.clone()))
        .layer(axum::middleware::from_fn_with_state(limits, limits::admit))
        .layer(axum::middleware::from_fn(pages::headers::protect));

    let tls = settings.tls()?.map(Live::new);
    let listeners = bind(&settings, tls.clone()).await?;
    // All is read before any is changed.
    let reload = |charter: &Charter| {
        let (config, clients, esp, signatures) = (
            settings.tls()?,
            settings.clients()?,
            Esp::open(&settings.esp, &node, charter)?,
            settings.signatures()?,
        );
        if let Some((tls, config)) = tls.as_ref().zip(config) {
            tls.set(config);
        }
        for (client, next) in [&sam, &kyc, &ca].into_iter().zip(clients) {
            client.take_over(next);
        }
        kms.esp.set(esp);
        kms.signatures.take_over(signatures);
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
            never = repeat("purging", PURGE_INTERVAL, || transactions::purge(log, kms.clock.now(), settings.retention_days)) => match never {},
            never = repeat("purging history", PURGE_INTERVAL, || history::purge(log, kms.clock.now(), settings.history_days)) => match never {},
            never = repeat("expiring transactions", JOB_INTERVAL, || kms.transactions.expire_overdue()) => match never {},
            never = repeat("settling enrolments", JOB_INTERVAL, || kms.reconciler.settle_overdue()) => match never {},
            never = repeat("carrying news", JOB_INTERVAL, || news::carry(node.store(), &kms.kyc)) => match never {},
            never = repeat("noting revocations", SLOW_INTERVAL, || kms.reconciler.note_revocations()) => match never {},
            never = repeat("finding lost keys", JOB_INTERVAL, || kms.reconciler.find_lost_keys()) => match never {},
            never = repeat("carrying notices", JOB_INTERVAL, || kms.reconciler.carry_notices()) => match never {},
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
