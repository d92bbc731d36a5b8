//! Runs the service: its listeners, and the work that it repeats.

use std::time::Duration;

use anyhow::Result;
use muhar_custody::Charter;
use muhar_lifecycle::Node;
use muhar_network::link::Routes;
use muhar_network::{Stop, repeat};
use tokio::task::JoinSet;

use super::service::assemble;
use super::settings::Settings;
use crate::records::keys::IdentityKey;
use crate::records::purging;
use crate::routes::listener::InternalListener;
use crate::routes::{access, link};

const NEWS_INTERVAL: Duration = Duration::from_secs(1);
const PURGE_INTERVAL: Duration = Duration::from_secs(600);

pub async fn serve(settings: Settings) -> Result<()> {
    let (stop, node) = (Stop::on_signal()?, Node::open(&settings).await?);
    let service = assemble(&node, &settings).await?;
    let (link, state) = (&settings.link, service.link.clone());
    let (routes, reloader) =
        Routes::bind(link, link.read_clients()?, node.log.clone(), state).await?;
    let routes = link::routes(routes);
    let (access, identity) = (settings.access.as_ref(), IdentityKey(node.clone()));
    let access = access.map(|settings| access::routes(service.access, identity, settings));
    let routers = [service.console, access.transpose()?].into_iter().flatten();
    let (mut listeners, mut serving) = (Vec::new(), JoinSet::new());
    for (address, router) in settings.addresses().into_iter().flatten().zip(routers) {
        let listener = InternalListener::new(address)?;
        serving.spawn(listener.bind(router, stop.clone()).await?);
        listeners.push(listener);
    }
    let (envelopes, notifications) = (&service.link.envelopes, &service.link.notifications);
    let adopt = async |charter: &Charter| envelopes.follow(&node, charter).await;
    let reload = |_: &Charter| {
        reloader.reload(link, link.read_clients()?)?;
        listeners.iter().try_for_each(InternalListener::reload)
    };
    let work = async {
        let others = async { Ok(serving.join_all().await) };
        let all = async { tokio::try_join!(routes.serve(stop.clone()), others) };
        tokio::select! {
            served = all => served.map(drop),
            never = repeat("telling holders", NEWS_INTERVAL, || notifications.send_due()) => match never {},
            never = repeat("purging", PURGE_INTERVAL, || purging::purge(&node)) => match never {},
        }
    };
    node.serve(&settings, &stop, adopt, reload, work).await
}
