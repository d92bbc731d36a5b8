//! Runs the CA.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use muhar_custody::Charter;
use muhar_lifecycle::Node;
use muhar_network::link::Routes;
use muhar_network::{Listener, Stop};

use crate::flows::issuing::Ca;
use crate::flows::publishing::Publisher;
use crate::records::register::Register;
use crate::settings::Settings;

const SWEEP_INTERVAL: Duration = Duration::from_secs(5);

pub async fn serve(settings: Settings) -> Result<()> {
    let (stop, node) = (Stop::on_signal()?, Node::open(&settings).await?);
    let link = &settings.link;
    let ca = Arc::new(settings.authority(&node)?);
    let (routes, reloader) =
        Routes::bind(link, link.read_clients()?, node.log.clone(), ca.clone()).await?;
    let (register, policy) = (Register::new(&node), settings.authority.timestamp_policy());
    let publisher = Publisher::new(ca.token.clone(), register, ca.own.clone(), policy);
    let listener = Listener::bind(settings.public.listen, None).await;
    let router = crate::routes::public(publisher, &settings.public);
    let public = listener
        .context("public.listen")?
        .serve(router, stop.clone());
    let routes = routes
        .route(Ca::validity)
        .route(Ca::generate)
        .route(Ca::confirm)
        .route(Ca::withdraw)
        .route(Ca::notify)
        .route(Ca::list_revoked);
    let sweep = muhar_network::repeat("holding abandoned certificates", SWEEP_INTERVAL, || {
        ca.register.hold_abandoned()
    });
    let work = async {
        tokio::select! {
            (served, ()) = async { tokio::join!(routes.serve(stop.clone()), public) } => served,
            never = sweep => match never {},
        }
    };
    let reload = |charter: &Charter| {
        let (own, trusted) = (settings.read_own(charter)?, settings.trusted()?);
        reloader.reload(link, link.read_clients()?)?;
        ca.own.set(own);
        ca.trusted.set(trusted);
        Ok(())
    };
    node.serve(&settings, &stop, async |_| Ok(()), reload, work)
        .await
}
