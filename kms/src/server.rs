//! Sets up the KMS, and runs it.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use axum::Router;
use muhar_audit::Log;
use muhar_link::Client;
use muhar_server::{Listener, Stop, repeat, tls};
use muhar_store::Store;
use tokio::task::JoinSet;

use crate::limits::{self, Limits};
use crate::outbox::Outbox;
use crate::schema::SCHEMA;
use crate::signatures::Signatures;
use crate::{Certificates, Esp, Kms, Registry, Settings, Transactions, asp, pages, signer};

const CHORE_INTERVAL: Duration = Duration::from_secs(1);
const PURGE_INTERVAL: Duration = Duration::from_secs(600);

pub async fn init(settings: Settings) -> Result<()> {
    let token = settings.open_token()?;
    settings.audit.keeper(token.as_ref())?;
    let esp = Esp::prepare(&settings, token.clone()).await?;
    settings.link.create_files()?;
    let store = Store::create(&settings.database, &SCHEMA).await?;
    Certificates::create(&store).await?;
    esp.create(&settings).await?;
    let log_key = Log::create(&settings.audit, token.as_ref(), &store).await?;
    store.close().await;
    println!(
        "The KMS is ready. ASPs verify its responses with {}.",
        settings.esp.certificate.display()
    );
    println!("Give auditors its log's key:\n{log_key}");
    Ok(())
}

pub async fn serve(settings: Settings) -> Result<()> {
    let stop = Stop::on_signal()?;
    let token = settings.open_token()?;
    let log = settings.open_log(token.as_ref()).await?;
    let store = log.store().clone();
    let outbox = Arc::new(Outbox::new(log.clone(), &settings.callbacks)?);
    let (sam_key, kyc_key) = settings.identity_keys()?;
    let kms = Arc::new(Kms {
        name: settings.name.clone(),
        hosting: settings.hosting,
        esp: Esp::open(&settings, token).await?,
        log: log.clone(),
        board: Default::default(),
        asps: Registry::new(log.clone()),
        transactions: Transactions::new(log.clone(), outbox.clone()),
        certificates: Certificates::open(store.clone()).await?,
        signatures: Signatures::new(&settings)?,
        limits: Limits::new(&settings.limits),
        sam: Client::new("sam", &settings.link, &settings.sam)?,
        kyc: Client::new("kyc", &settings.link, &settings.kyc)?,
        ca: Client::new("ca", &settings.link, &settings.ca)?,
        sam_key,
        kyc_key,
    });
    let router = Router::new()
        .merge(asp::routes())
        .merge(signer::routes())
        .merge(crate::checkpoints::routes())
        .merge(pages::routes())
        .layer(axum::middleware::from_fn_with_state(
            kms.clone(),
            limits::admit,
        ))
        .layer(axum::middleware::from_fn(pages::headers::protect))
        .with_state(kms.clone());

    let listeners = bind(&settings).await?;
    let serving = async {
        let mut serving = JoinSet::new();
        for (scheme, listener) in listeners {
            tracing::info!("listening on {scheme}://{}", listener.address()?);
            serving.spawn(listener.serve(router.clone(), stop.clone()));
        }
        anyhow::Ok(serving.join_all().await)
    };
    // A chore may be cut off at any point, as a crash would: each of its steps is one commit.
    let run = async {
        tokio::select! {
            served = serving => served,
            never = outbox.run() => match never {},
            never = repeat("purging", PURGE_INTERVAL, || kms.transactions.purge(settings.retention_days)) => match never {},
            never = repeat("expiring transactions", CHORE_INTERVAL, || kms.expire_overdue()) => match never {},
            never = repeat("settling enrolments", CHORE_INTERVAL, || kms.settle_overdue()) => match never {},
        }
    };
    log.around(run).await??;
    store.close().await;
    Ok(())
}

async fn bind(settings: &Settings) -> Result<Vec<(&'static str, Listener)>> {
    let mut listeners = Vec::new();
    if let Some(https) = &settings.https {
        let config = tls::public_server(tls::identity("https", &https.certificate, &https.key)?)?;
        let listener = Listener::bind(https.listen, Some(config)).await;
        listeners.push(("https", listener.context("https.listen")?));
    }
    if let Some(http) = &settings.http {
        let listener = Listener::bind(http.listen, None).await;
        listeners.push(("http", listener.context("http.listen")?));
    }
    Ok(listeners)
}
