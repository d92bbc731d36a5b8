//! Runs the CA.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use jiff::Timestamp;
use muhar_custody::Charter;
use muhar_lifecycle::{Node, note_expiry};
use muhar_network::link::Routes;
use muhar_network::{Listener, Stop, repeat};
use tokio::task::JoinSet;

use super::doctor::warnings;
use crate::flows::crls::Crls;
use crate::flows::issuing::Ca;
use crate::flows::publishing::Publisher;
use crate::flows::registration::Registration;
use crate::flows::responder::Responder;
use crate::rules::authority::setting;
use crate::rules::keys::{CHARTERED, OwnKeys, RESPONDER};
use crate::settings::Settings;
use crate::upstream::CmpSettings;

const SWEEP_INTERVAL: Duration = Duration::from_secs(5);
const CMP_INTERVAL: Duration = Duration::from_secs(1);

pub async fn serve(settings: Settings) -> Result<()> {
    let (stop, node) = (Stop::on_signal()?, Node::open(&settings).await?);
    let (link, authority) = (&settings.link, &settings.authority);
    let ca = Arc::new(settings.authority(&node)?);
    let (keyring, clients) = (&ca.keyring, link.read_clients()?);
    if let Some(url) = authority.url() {
        ca.register.remember_url(url).await?;
    }
    let responder = Responder::new(
        keyring.clone(),
        settings.audit.stored_log(node.store())?.name(),
        authority.algorithm,
        ca.profiles.own(RESPONDER)?,
    );
    // It is called each hour too. The sweep tries again what fails here.
    let adopt = async |charter: &Charter| {
        if let Ok(own) = settings.own_keys(charter) {
            let _ = responder.renew(&own).await;
            for (warning, remedy) in warnings(&own, &ca.profiles, Timestamp::now()) {
                tracing::warn!("{warning}; {remedy}");
            }
        }
        Ok(())
    };
    adopt(&node.charter()).await?;
    note_expiries(&keyring.own.get());

    let (routes, reloader) = Routes::bind(link, clients, node.log.clone(), ca.clone()).await?;
    let routes = routes
        .route(Ca::validity)
        .route(Ca::generate)
        .route(Ca::confirm)
        .route(Ca::withdraw)
        .route(Ca::notify)
        .route(Ca::list_revoked);
    let publisher = Publisher::new(
        keyring.clone(),
        responder.credentials.clone(),
        authority.timestamp_policy(),
    );
    let mut public = JoinSet::new();
    if let Some(settings) = &settings.public {
        let router = crate::routes::public(publisher, Crls::new(keyring.clone()), settings);
        let listener = Listener::bind(settings.listen, None).await;
        public.spawn(
            listener
                .context("public.listen")?
                .serve(router, stop.clone()),
        );
    }

    let reload = |charter: &Charter| {
        let (own, trusted) = (settings.own_keys(charter)?, settings.trusted()?);
        if charter.chains.is_empty() {
            check_new_files(&own, &keyring.own.get())?;
        }
        let upstream = settings
            .cmp
            .as_ref()
            .map(CmpSettings::upstream)
            .transpose()?;
        reloader.reload(link, link.read_clients()?)?;
        if let Some((ra, upstream)) = ca.registration().zip(upstream) {
            ra.upstream.set(upstream);
        }
        note_expiries(&own);
        keyring.own.set(own);
        ca.trusted.set(trusted);
        Ok(())
    };
    let renew = || async { responder.renew(&keyring.own.get()).await };
    let work = async {
        tokio::select! {
            (served, _) = async { tokio::join!(routes.serve(stop.clone()), public.join_all()) } => served,
            never = repeat("holding abandoned certificates", SWEEP_INTERVAL, || ca.register.hold_abandoned()) => match never {},
            never = repeat("certifying the OCSP responder", SWEEP_INTERVAL, renew) => match never {},
            never = follow_up(ca.registration()) => match never {},
        }
    };
    node.serve(&settings, &stop, adopt, reload, work).await
}

async fn follow_up(ra: Option<&Registration>) -> Infallible {
    let Some(ra) = ra else {
        return std::future::pending().await;
    };
    tokio::select! {
        never = repeat("repeating CMP requests", CMP_INTERVAL, || ra.repeat_requests()) => never,
        never = repeat("telling the CA", CMP_INTERVAL, || ra.tell_changes()) => never,
    }
}

/// An expired certificate never takes another's place.
fn check_new_files(next: &OwnKeys, present: &OwnKeys) -> Result<()> {
    for (next, present) in next.0.iter().zip(&present.0) {
        let (certificate, setting) = (next.certificate(), setting(next.purpose));
        anyhow::ensure!(
            certificate == present.certificate() || certificate.is_valid_at(Timestamp::now()),
            "{setting} is valid only from {} to {}",
            certificate.not_before(),
            certificate.not_after()
        );
    }
    Ok(())
}

fn note_expiries(own: &OwnKeys) {
    for key in CHARTERED.iter().filter_map(|&purpose| own.in_use(purpose)) {
        note_expiry(setting(key.purpose), key.end());
    }
}
