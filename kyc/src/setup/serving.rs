//! Runs the service: its listeners, and the work that it repeats.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use muhar_custody::Charter;
use muhar_lifecycle::Node;
use muhar_network::link::Routes;
use muhar_network::{Stop, repeat};

use super::service::Kyc;
use super::settings::Settings;
use crate::records::purging;
use crate::routes::listener::InternalListener;
use crate::routes::{access, console};

const NEWS_INTERVAL: Duration = Duration::from_secs(1);
const PURGE_INTERVAL: Duration = Duration::from_secs(600);

pub async fn serve(settings: Settings) -> Result<()> {
    let (stop, node, link) = (
        Stop::on_signal()?,
        Node::open(&settings).await?,
        &settings.link,
    );
    let kyc = Arc::new(Kyc::new(&node, &settings).await?);
    let (routes, reloader) =
        Routes::bind(link, link.read_clients()?, node.log.clone(), kyc.clone()).await?;
    let routes = routes
        .route(Kyc::describe)
        .route(Kyc::initiate)
        .route(Kyc::authenticate)
        .route(Kyc::request_code)
        .route(Kyc::run_errand)
        .route(Kyc::queue_key_news)
        .route(Kyc::is_named_by)
        .route(Kyc::receive_from_bank);
    let routers = [
        settings
            .console
            .as_ref()
            .map(|console| console::routes(kyc.clone(), console)),
        settings
            .access
            .as_ref()
            .map(|access| access::routes(kyc.clone(), access))
            .transpose()?,
    ];
    let (mut listeners, mut serving) = (Vec::new(), tokio::task::JoinSet::new());
    for (address, router) in settings
        .addresses()
        .into_iter()
        .flatten()
        .zip(routers.into_iter().flatten())
    {
        let listener = InternalListener::new(address)?;
        serving.spawn(listener.bind(router, stop.clone()).await?);
        listeners.push(listener);
    }
    let adopt = async |charter: &Charter| kyc.follow(charter).await;
    let reload = |_: &Charter| {
        reloader.reload(link, link.read_clients()?)?;
        listeners.iter().try_for_each(InternalListener::reload)
    };
    let work = async {
        let all = async {
            tokio::try_join!(routes.serve(stop.clone()), async {
                Ok(serving.join_all().await)
            })
        };
        tokio::select! {
            served = all => served.map(drop),
            never = repeat("telling holders", NEWS_INTERVAL, || kyc.send_news()) => match never {},
            never = repeat("purging", PURGE_INTERVAL, || purging::purge(&node)) => match never {},
        }
    };
    node.serve(&settings, &stop, adopt, reload, work).await
}
