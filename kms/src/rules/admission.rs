//! What the KMS takes on when it has more than it can do.
//!
//! New transactions are refused while signers' approvals are running late. A signer waits for a
//! place and is not refused, so the work goes to finishing what was accepted.

use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// `limits.at_once`, divided by this, is how many new transactions are worked on at a time.
const INTAKE_DIVISOR: usize = 32;
/// Divided by this, it is how many approvals may be under way however slow they are.
const UNHURRIED_DIVISOR: usize = 8;
/// For a place.
const SIGNERS_PATIENCE: Duration = Duration::from_secs(10);

pub(crate) struct Admission {
    requests: Arc<Semaphore>,
    /// Permits that no new transaction gets.
    reserved: usize,
    intake: Arc<Semaphore>,
    approvals: Arc<Mutex<Approvals>>,
}

/// Held while a request is worked on.
pub(crate) struct Permit {
    _request: OwnedSemaphorePermit,
    _intake: Option<OwnedSemaphorePermit>,
    approvals: Option<Arc<Mutex<Approvals>>>,
}

/// By Little's law, approvals take longer than `delay` if more are under way than end in that time.
/// Unlike a timing of those that have ended, this shows a queue as it forms and as it clears.
struct Approvals {
    delay: Duration,
    unhurried: usize,
    under_way: usize,
    /// Those that have ended. Each fades over `delay`.
    ended: f64,
    as_of: Instant,
}

impl Admission {
    pub(crate) fn new(at_once: NonZeroU32, delay: Duration) -> Self {
        let at_once = at_once.get() as usize;
        let approvals = Approvals::new(delay, at_once.div_ceil(UNHURRIED_DIVISOR));
        Self {
            requests: Arc::new(Semaphore::new(at_once)),
            reserved: at_once / 2,
            intake: Arc::new(Semaphore::new(at_once.div_ceil(INTAKE_DIVISOR))),
            approvals: Arc::new(Mutex::new(approvals)),
        }
    }

    /// For a request that its sender will repeat, once its body has arrived.
    pub(crate) fn admit(&self) -> Option<Permit> {
        let request = self.requests.clone().try_acquire_owned();
        request.ok().map(Permit::new)
    }

    pub(crate) async fn admit_signer(&self, is_approval: bool) -> Option<Permit> {
        let request = self.requests.clone().acquire_owned();
        let request = tokio::time::timeout(SIGNERS_PATIENCE, request).await;
        let mut permit = Permit::new(request.ok()?.ok()?);
        if is_approval {
            self.approvals.lock().under_way += 1;
            permit.approvals = Some(self.approvals.clone());
        }
        Some(permit)
    }

    /// A burst queues. Those in the queue are refused too, if approvals fall behind meanwhile.
    pub(crate) async fn admit_new(&self) -> Option<Permit> {
        let is_late = || self.approvals.lock().are_late(Instant::now());
        let mut permit = self.admit()?;
        if self.requests.available_permits() < self.reserved || is_late() {
            return None;
        }
        permit._intake = Some(self.intake.clone().acquire_owned().await.ok()?);
        (!is_late()).then_some(permit)
    }
}

impl Permit {
    fn new(request: OwnedSemaphorePermit) -> Self {
        Self {
            _request: request,
            _intake: None,
            approvals: None,
        }
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        if let Some(approvals) = &self.approvals {
            approvals.lock().end_one(Instant::now());
        }
    }
}

impl Approvals {
    fn new(delay: Duration, unhurried: usize) -> Self {
        Self {
            delay,
            unhurried,
            under_way: 0,
            ended: 0.0,
            as_of: Instant::now(),
        }
    }

    fn end_one(&mut self, now: Instant) {
        (self.ended, self.as_of) = (self.lately_ended(now) + 1.0, now);
        self.under_way -= 1;
    }

    fn are_late(&self, now: Instant) -> bool {
        self.under_way > self.unhurried && self.under_way as f64 > self.lately_ended(now)
    }

    fn lately_ended(&self, now: Instant) -> f64 {
        let age = now.duration_since(self.as_of).div_duration_f64(self.delay);
        self.ended * (-age).exp()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DELAY: Duration = Duration::from_millis(500);

    /// After five seconds in which each took this long.
    fn steady(per_second: u32, milliseconds: u32) -> Approvals {
        let mut approvals = Approvals::new(DELAY, 64);
        for _ in 0..5 * per_second {
            approvals.under_way = (per_second * milliseconds / 1000) as usize + 1;
            approvals.end_one(approvals.as_of + Duration::from_secs(1) / per_second);
        }
        approvals
    }

    #[test]
    fn lateness_follows_the_time_that_approvals_take_at_any_rate() {
        for (per_second, milliseconds, is_late) in [
            (200, 450, false),
            (200, 550, true),
            (5000, 450, false),
            (5000, 550, true),
            (10, 6000, false),
        ] {
            let approvals = steady(per_second, milliseconds);
            let found = approvals.are_late(approvals.as_of);
            assert_eq!(found, is_late, "{per_second} of {milliseconds} ms");
        }
    }

    #[test]
    fn approvals_that_stop_ending_are_soon_late() {
        let approvals = steady(1000, 200);
        assert!(approvals.are_late(approvals.as_of + DELAY));
    }
}
