//! The private listener: liveness, readiness and metrics. It can change nothing.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use axum::Router;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::routing::get;
use muhar_database::sql;
use muhar_network::{Listener, Live, Stop};
use tokio::task::JoinSet;

use crate::{Monitor, Node, Service, metrics};

/// A check that has not come back in this time is hanging.
const STALE: Duration = Duration::from_secs(4);
const QUERY_PATIENCE: Duration = Duration::from_secs(2);

#[derive(Eq, PartialEq)]
pub(crate) enum Health {
    SoundAt(Instant),
    Fault(String),
}

impl Health {
    pub(crate) fn sound() -> Self {
        Self::SoundAt(Instant::now())
    }
}

impl Monitor {
    /// It answers until the set is dropped, and so through a graceful stop.
    pub(crate) async fn start<S: Service>(
        &self,
        node: Node,
        health: Live<Health>,
        stop: Stop,
    ) -> Result<JoinSet<()>> {
        let fault = move || match &*health.get() {
            _ if stop.has_come() => Some("stopping".into()),
            Health::SoundAt(time) if time.elapsed() < STALE => None,
            Health::SoundAt(_) => Some("the token or the database does not answer".into()),
            Health::Fault(fault) => Some(fault.clone()),
        };
        let (unready, backlogs) = (fault.clone(), S::BACKLOGS);
        let ready = async move || match fault() {
            None => (StatusCode::OK, "ready\n".into()),
            Some(fault) => (StatusCode::SERVICE_UNAVAILABLE, fault + "\n"),
        };
        let metrics = move || {
            let node = node.clone();
            metrics::READY.set(unready().is_none().into());
            async move {
                // With the database down, its figures stay as they were and the rest still come.
                let _ = tokio::time::timeout(QUERY_PATIENCE, measure(&node, backlogs)).await;
                ([(CONTENT_TYPE, metrics::MEDIA_TYPE)], metrics::render())
            }
        };
        let router = Router::new()
            .route("/livez", get("alive\n"))
            .route("/readyz", get(ready))
            .route("/metrics", get(metrics));
        let listener = Listener::bind(self.listen, None).await;
        let listener = listener.context("monitor.listen")?;
        let mut task = JoinSet::new();
        task.spawn(listener.serve(router, Stop::never()));
        Ok(task)
    }
}

async fn measure(node: &Node, backlogs: &[(&'static str, &'static str)]) -> Result<()> {
    metrics::LAST_BACKUP.set(node.last_backup().await?.as_second());
    for &(queue, query) in backlogs {
        let row = node.store().row(sql(query)).await?.context("no count")?;
        let count = row.get("count")?;
        let labels = [("queue", queue)];
        metrics::BACKLOG.get_or_create(&labels).set(count);
    }
    Ok(())
}
