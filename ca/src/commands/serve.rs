//! Runs the CA.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use jiff::Timestamp;
use muhar_custody::Charter;
use muhar_lifecycle::{Node, note_expiry};
use muhar_network::link::Routes;
use muhar_network::{Listener, Stop, repeat};

use super::doctor::warnings;
use crate::flows::crls::Crls;
use crate::flows::issuing::Ca;
use crate::flows::publishing::Publisher;
use crate::flows::responder::Responder;
use crate::rules::authority::setting;
use crate::rules::keys::{CHARTERED, OwnKeys, RESPONDER};
use crate::settings::Settings;

const SWEEP_INTERVAL: Duration = Duration::from_secs(5);

pub async fn serve(settings: Settings) -> Result<()> {
    let (stop, node) = (Stop::on_signal()?, Node::open(&settings).await?);
    let (link, authority) = (&settings.link, &settings.authority);
    let ca = Arc::new(settings.authority(&node)?);
    let (keyring, clients) = (&ca.keyring, link.read_clients()?);
    ca.register.remember_url(authority.url()).await?;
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
    let router = crate::routes::public(publisher, Crls::new(keyring.clone()), &settings.public);
    let listener = Listener::bind(settings.public.listen, None).await;
    let public = listener
        .context("public.listen")?
        .serve(router, stop.clone());

    let reload = |charter: &Charter| {
        let (own, trusted) = (settings.own_keys(charter)?, settings.trusted()?);
        if charter.chains.is_empty() {
            check_new_files(&own, &keyring.own.get())?;
        }
        reloader.reload(link, link.read_clients()?)?;
        note_expiries(&own);
        keyring.own.set(own);
        ca.trusted.set(trusted);
        Ok(())
    };
    let renew = || async { responder.renew(&keyring.own.get()).await };
    let work = async {
        tokio::select! {
            (served, ()) = async { tokio::join!(routes.serve(stop.clone()), public) } => served,
            never = repeat("holding abandoned certificates", SWEEP_INTERVAL, || ca.register.hold_abandoned()) => match never {},
            never = repeat("certifying the OCSP responder", SWEEP_INTERVAL, renew) => match never {},
        }
    };
    node.serve(&settings, &stop, adopt, reload, work).await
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
