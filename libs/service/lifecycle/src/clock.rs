//! The time that every purge and expiry goes by (I11).
//!
//! The host's clock is compared with the kernel's count of seconds since boot, which nobody sets.
//! While the two agree, the clock is believed. After a leap, time goes on from where it was until
//! the leap has lasted a day, or an operator or another node vouches for it.

use std::sync::Arc;

use anyhow::{Context, Result};
use jiff::{SignedDuration, Timestamp};
use muhar_audit::{Entry, Event};
use muhar_audit_writer::{Log, StoredLog};
use muhar_database::{Error, Row, Statement, Store, sql};
use parking_lot::{Mutex, MutexGuard};
use rustix::time::{ClockId, clock_gettime};

use crate::setback::last_restore;

/// For each service's migration: a row for each node, and one for the operator's word.
pub const CLOCKS: &str = "CREATE TABLE clocks (
    name TEXT PRIMARY KEY, time BIGINT NOT NULL, leap BIGINT NOT NULL, lasted BIGINT NOT NULL,
    uptime BIGINT NOT NULL)";

/// A smaller difference is no leap.
const TOLERANCE: SignedDuration = SignedDuration::from_mins(5);
const PROBATION: SignedDuration = SignedDuration::from_hours(24);
/// Believed time closes in on the clock by one second in this many, which outruns any drift.
const SLEW: i32 = 100;
const OPERATOR: &str = "operator";

#[derive(Clone)]
pub struct Clock {
    log: Log,
    name: String,
    watch: Arc<Mutex<Watch>>,
}

/// What the host says at one moment.
#[derive(Clone, Copy)]
struct Reading {
    clock: Timestamp,
    uptime: SignedDuration,
}

#[derive(Clone, Copy)]
struct Watch {
    believed: Timestamp,
    /// How far the clock was ahead of that, and for how long this leap has been watched.
    leap: SignedDuration,
    lasted: SignedDuration,
    uptime: SignedDuration,
}

impl Clock {
    pub(crate) async fn open(log: &Log, stored_log: &StoredLog) -> Result<Self> {
        let (name, reading) = (stored_log.name().to_owned(), Reading::take());
        let own = sql("SELECT * FROM clocks WHERE name = $1").bind(&*name);
        let stored = log.store().row(own).await?;
        let watch = match &stored {
            Some(row) => Watch::read(row)?.resumed(reading),
            None => Watch::at(last_known(log.store(), reading).await?, reading),
        };
        let clock = Self {
            log: log.clone(),
            name,
            watch: Arc::new(Mutex::new(watch)),
        };
        clock.consult().await?;
        if stored.is_none() {
            clock.save().await.context("cannot store the time")?;
        }
        Ok(clock)
    }

    /// Never later than the host's clock.
    pub fn now(&self) -> Timestamp {
        self.advanced().now()
    }

    /// Never earlier than the host's clock. It dates what will be purged by its age, which would
    /// otherwise look old as soon as a clock that was behind is put right.
    pub fn latest(&self) -> Timestamp {
        let watch = self.advanced();
        watch.believed + watch.leap.max(SignedDuration::ZERO)
    }

    /// How far the host's clock is ahead of the time that is believed, if it has leapt.
    pub(crate) fn leap(&self) -> Option<SignedDuration> {
        Some(self.advanced().leap).filter(|leap| leap.abs() > TOLERANCE)
    }

    /// After a leap, takes the word of an operator or a node whose time agrees with the clock.
    pub(crate) async fn consult(&self) -> Result<(), Error> {
        if self.leap().is_none() {
            return Ok(());
        }
        let others = sql("SELECT * FROM clocks WHERE name <> $1").bind(&*self.name);
        for row in self.log.store().rows(others).await? {
            let reading = Reading::take();
            let vouched = Watch::at(Watch::read(&row)?.resumed(reading).believed, reading);
            if vouched.leap.abs() <= TOLERANCE {
                *self.advanced() = vouched;
            }
        }
        Ok(())
    }

    /// Through the log's writer, so that a full disk shows in `/readyz` on an idle node too.
    pub(crate) async fn save(&self) -> Result<(), Error> {
        let row = self.advanced().saved_as(&self.name);
        self.log.commit([row], []).await
    }

    /// The operator's word that this host's clock is right. Gives that time.
    pub(crate) async fn confirm(&self) -> Result<Timestamp, Error> {
        let reading = Reading::take();
        let row = Watch::at(reading.clock, reading).saved_as(OPERATOR);
        let entry = Entry::by_operator(Event::ClockConfirmed).effective(self.now());
        self.log.commit([row], [entry]).await?;
        // So that a later command on this host needs no second word.
        self.consult().await?;
        self.save().await.map(|()| reading.clock)
    }

    fn advanced(&self) -> MutexGuard<'_, Watch> {
        let mut watch = self.watch.lock();
        watch.advance(Reading::take());
        watch
    }
}

/// For a node that has no row yet. Its own log will not do alone: a `join` or a restore has just
/// written to it, by the clock that is in question.
async fn last_known(store: &Store, reading: Reading) -> Result<Timestamp> {
    let mut believed = None;
    for row in store.rows(sql("SELECT * FROM clocks")).await? {
        let time = Watch::read(&row)?.believed;
        if time <= reading.clock + TOLERANCE {
            believed = believed.max(Some(time));
        }
    }
    if let Some(time) = believed {
        return Ok(time);
    }
    let restore = last_restore(store).await?;
    let mut earliest = restore.map_or(reading.clock, |restore| restore.since);
    for published in StoredLog::published(store).await? {
        earliest = earliest.min(StoredLog::new(store, published.log).newest_time().await?);
    }
    Ok(earliest)
}

pub(crate) fn in_words(leap: SignedDuration) -> String {
    let way = if leap.is_positive() { "ahead" } else { "back" };
    let whole = leap.abs().as_mins();
    let (days, hours, minutes) = (whole / 1440, whole / 60 % 24, whole % 60);
    format!(
        "the clock has leapt {days} days, {hours} hours and {minutes} minutes {way}; nothing is purged or expired on its word"
    )
}

impl Reading {
    /// This uptime counts the time that a virtual machine was suspended.
    fn take() -> Self {
        let uptime = clock_gettime(ClockId::Boottime);
        Self {
            clock: Timestamp::now(),
            uptime: SignedDuration::from_secs(uptime.tv_sec)
                + SignedDuration::from_nanos(uptime.tv_nsec),
        }
    }
}

impl Watch {
    fn at(believed: Timestamp, reading: Reading) -> Self {
        Self {
            believed,
            leap: reading.clock.duration_since(believed),
            lasted: SignedDuration::ZERO,
            uptime: reading.uptime,
        }
    }

    fn advance(&mut self, reading: Reading) {
        let elapsed = (reading.uptime - self.uptime).max(SignedDuration::ZERO);
        let (expected, slew) = (self.believed + elapsed, elapsed / SLEW);
        let found = reading.clock.duration_since(expected);
        let is_same_leap = found.abs() > TOLERANCE && (found - self.leap).abs() <= TOLERANCE;
        let lasted = if is_same_leap {
            self.lasted + elapsed
        } else {
            SignedDuration::ZERO
        };
        *self = match lasted >= PROBATION {
            true => Self::at(reading.clock, reading),
            false => Self {
                lasted,
                ..Self::at(expected + found.clamp(-slew, slew), reading)
            },
        };
    }

    /// After a stop. The time between counts only if the uptime bears the clock out, since this may
    /// be another boot or another host.
    fn resumed(self, reading: Reading) -> Self {
        let by_uptime = reading.uptime - self.uptime;
        let by_clock = reading.clock.duration_since(self.believed);
        let is_borne_out = [SignedDuration::ZERO, self.leap]
            .iter()
            .any(|&leap| (by_clock - leap - by_uptime).abs() <= TOLERANCE);
        let stopped_for = if is_borne_out {
            by_uptime.max(SignedDuration::ZERO)
        } else {
            SignedDuration::ZERO
        };
        Self {
            believed: self.believed + stopped_for,
            uptime: reading.uptime,
            ..self
        }
    }

    fn now(&self) -> Timestamp {
        if self.leap > TOLERANCE {
            self.believed
        } else {
            self.believed + self.leap
        }
    }

    fn read(row: &Row) -> Result<Self, Error> {
        let seconds = |column| row.time(column).map(Timestamp::as_duration);
        Ok(Self {
            believed: row.time("time")?,
            leap: seconds("leap")?,
            lasted: seconds("lasted")?,
            uptime: seconds("uptime")?,
        })
    }

    fn saved_as(&self, name: &str) -> Statement {
        sql("INSERT INTO clocks VALUES ($1, $2, $3, $4, $5)
             ON CONFLICT (name) DO UPDATE SET time = $2, leap = $3, lasted = $4, uptime = $5")
        .bind(name)
        .bind(self.believed)
        .bind(self.leap.as_secs())
        .bind(self.lasted.as_secs())
        .bind(self.uptime.as_secs())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    const HOUR: SignedDuration = SignedDuration::from_hours(1);
    const YEAR: SignedDuration = SignedDuration::from_hours(365 * 24);
    const START: Timestamp = Timestamp::constant(1_800_000_000, 0);

    /// A host that has been up this long since `START`, with its clock out by `error`.
    fn reading(uptime: SignedDuration, error: SignedDuration) -> Reading {
        Reading {
            clock: START + uptime + error,
            uptime,
        }
    }

    fn watched_for(hours: i32) -> Watch {
        let mut watch = Watch::at(START, reading(SignedDuration::ZERO, SignedDuration::ZERO));
        (1..=hours).for_each(|hour| watch.advance(reading(HOUR * hour, SignedDuration::ZERO)));
        watch
    }

    #[test]
    fn leap_after_400_days_up_is_believed_only_once_it_has_lasted_a_day() {
        let mut watch = watched_for(9600);
        for hour in 9601..=9624 {
            watch.advance(reading(HOUR * hour, YEAR));
            assert!(watch.now() < START + HOUR * (hour + 1));
        }
        watch.advance(reading(HOUR * 9625, YEAR));
        assert_eq!(watch.now(), START + HOUR * 9625 + YEAR);
    }

    #[test]
    fn clock_that_is_put_right_is_believed_at_once() {
        for error in [YEAR, -YEAR] {
            let mut watch = watched_for(1);
            watch.advance(reading(HOUR * 2, error));
            watch.advance(reading(HOUR * 3, SignedDuration::ZERO));
            assert_eq!(watch.now(), START + HOUR * 3);
        }
    }

    #[test]
    fn stop_counts_only_where_the_uptime_bears_it_out() {
        let after = |reading| {
            let mut watch = watched_for(1).resumed(reading);
            watch.advance(reading);
            watch.now()
        };
        assert_eq!(after(reading(YEAR, SignedDuration::ZERO)), START + YEAR);
        // Another host, which has been up for long and has a wrong clock.
        assert_eq!(
            after(Reading {
                clock: START + YEAR,
                uptime: YEAR * 2
            }),
            START + HOUR
        );
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn no_series_of_leaps_and_restarts_within_a_day_gains_twenty_minutes(
            steps in prop::collection::vec((1..1400i64, prop_oneof![-290..290i64, -99_999_999..99_999_999i64], any::<bool>()), 0..60),
        ) {
            let (mut watch, mut uptime, mut error) = (watched_for(0), SignedDuration::ZERO, SignedDuration::ZERO);
            for (seconds, leap, restarts) in steps {
                uptime += SignedDuration::from_secs(seconds);
                error += SignedDuration::from_secs(leap);
                let reading = reading(uptime, error);
                if restarts {
                    watch = watch.resumed(reading);
                }
                watch.advance(reading);
                prop_assert!(watch.now() <= reading.clock.min(START + uptime + SignedDuration::from_mins(20)));
            }
        }
    }
}
