//! A service while it runs: it follows its charter, reloads on SIGHUP, and says whether it is ready.

use std::convert::Infallible;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use jiff::{SignedDuration, Timestamp};
use muhar_audit::{Entry, Event};
use muhar_custody::Charter;
use muhar_network::link::read_pinned;
use muhar_network::{Live, Stop};
use muhar_pki::Certificate;
use muhar_protocol::api::Code;

use crate::clock::in_words;
use crate::findings::is_in_last_year;
use crate::monitor::Health;
use crate::{Forged, Node, Service, metrics};

const PULSE: Duration = Duration::from_secs(1);
const SAVE_INTERVAL: Duration = Duration::from_secs(30);
const ADOPT_INTERVAL: SignedDuration = SignedDuration::from_hours(1);
/// A node that cannot follow a new charter in this time stops, rather than keep to the old one.
const PATIENCE: Duration = Duration::from_secs(30);

impl Node {
    /// Runs `work` to its end. `adopt` takes up a charter, and is called each hour besides. `reload`
    /// reads the service's credentials again.
    pub async fn serve<S: Service>(
        &self,
        service: &S,
        stop: &Stop,
        adopt: impl AsyncFn(&Charter) -> Result<()>,
        reload: impl Fn(&Charter) -> Result<()>,
        work: impl Future<Output = Result<()>>,
    ) -> Result<()> {
        if let Ok(token) = self.token() {
            token.be_prompt();
        }
        let health = Live::new(Health::Fault("starting".into()));
        let mut monitor = None;
        if let Some(settings) = service.parts().monitor {
            let started = settings.start::<S>(self.clone(), health.clone(), stop.clone());
            monitor = Some(started.await?);
        }
        note_expiries(service);
        let run = async {
            // Not before its first entry, for want of which it would still end.
            health.set(Health::sound());
            tokio::select! {
                ended = work => ended,
                failed = self.follow(service, stop, &health, adopt, reload) => failed,
                never = self.watch_clock() => match never {},
            }
        };
        self.log.around(run).await??;
        drop(monitor);
        self.store().close().await;
        Ok(())
    }

    /// Says when the clock leaps and when it settles, and stores the time for the next start.
    async fn watch_clock(&self) -> Infallible {
        let (mut was_out, mut saved) = (false, None::<Instant>);
        loop {
            let watch = async {
                self.clock.consult().await?;
                let leap = self.clock.leap();
                metrics::CLOCK_LEAP.set(leap.unwrap_or_default().as_secs());
                if leap.is_some() != was_out {
                    let event = match leap {
                        Some(leap) => {
                            tracing::error!("{}", in_words(leap));
                            Event::ClockLeapt
                        }
                        None => Event::ClockSettled,
                    };
                    let entry = Entry::by_operator(event).effective(self.clock.now());
                    self.log.record(entry).await?;
                    (was_out, saved) = (leap.is_some(), None);
                }
                if saved.is_none_or(|saved| saved.elapsed() > SAVE_INTERVAL) {
                    self.clock.save().await?;
                    saved = Some(Instant::now());
                }
                Ok::<_, muhar_database::Error>(())
            };
            if let Err(error) = watch.await {
                tracing::error!("cannot store the time: {error}");
            }
            tokio::time::sleep(PULSE).await;
        }
    }

    /// Reading the charter uses the token and the database. With a trial of the log, that is readiness.
    async fn follow<S: Service>(
        &self,
        service: &S,
        stop: &Stop,
        health: &Live<Health>,
        adopt: impl AsyncFn(&Charter) -> Result<()>,
        reload: impl Fn(&Charter) -> Result<()>,
    ) -> Result<()> {
        let (mut adopted, mut behind_since) = (Timestamp::now(), None);
        loop {
            if tokio::time::timeout(PULSE, stop.hangup()).await.is_ok() {
                let mut entry = Entry::by_operator(Event::Reloaded);
                match reload(&self.charter()) {
                    Ok(()) => tracing::info!("reloaded"),
                    Err(error) => {
                        tracing::error!("cannot reload, so the credentials in use stay: {error:#}");
                        entry = entry.refused(Code::BadRequest);
                    }
                }
                note_expiries(service);
                if let Err(error) = self.log.record(entry).await {
                    tracing::error!("{error}");
                }
            }
            let pulse = async {
                let charter = self.keeper.charter(self.store()).await?;
                if charter.revision != self.charter().revision {
                    behind_since.get_or_insert_with(Instant::now);
                    self.check_keys(service, &charter).await?;
                    adopt(&charter).await?;
                    reload(&charter)?;
                    tracing::info!("following revision {} of the charter", charter.revision);
                    self.charter.set(charter);
                    behind_since = None;
                } else if Timestamp::now().duration_since(adopted).abs() > ADOPT_INTERVAL {
                    adopt(&charter).await?;
                    note_expiries(service);
                    adopted = Timestamp::now();
                }
                anyhow::Ok(self.log.check().await?)
            };
            match pulse.await {
                Ok(()) => health.set(Health::sound()),
                Err(error) if error.is::<Forged>() => return Err(error),
                Err(error) if behind_since.is_some_and(|since| since.elapsed() > PATIENCE) => {
                    bail!("cannot follow the new charter: {error:#}")
                }
                Err(error) => {
                    let fault = Health::Fault(format!("{error:#}"));
                    if *health.get() != fault {
                        tracing::error!("not ready: {error:#}");
                    }
                    health.set(fault);
                }
            }
        }
    }
}

fn note_expiries<S: Service>(service: &S) {
    for (setting, path) in service.certificates() {
        if let Ok(certificate) = first_to_end(path) {
            note_expiry(setting, certificate.not_after());
            if is_in_last_year(&certificate, Timestamp::now()) {
                tracing::warn!(
                    "{setting} ends at {}; roll it over",
                    certificate.not_after()
                );
            }
        }
    }
}

/// For the metrics.
pub fn note_expiry(setting: &'static str, end: Timestamp) {
    let expiry = metrics::EXPIRY.get_or_create(&[("certificate", setting)]);
    expiry.set(end.as_second());
}

pub(crate) fn first_to_end(path: &std::path::Path) -> Result<Certificate> {
    let all = read_pinned(path)?;
    let first = all.into_iter().min_by_key(Certificate::not_after);
    first.context("it holds no certificate")
}
