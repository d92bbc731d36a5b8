//! What the KMS takes on when it has more than it can do.
//!
//! Few new transactions are worked on at a time, so under overload the work goes to finishing those
//! that were accepted. A burst queues, and what does not fit the queue is refused at once.

use std::num::NonZeroU32;
use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// `limits.at_once`, divided by this, is how many new transactions are worked on at a time.
const INTAKE_DIVISOR: usize = 32;

pub(crate) struct Admission {
    requests: Arc<Semaphore>,
    /// Permits that no new transaction gets.
    reserved: usize,
    intake: Arc<Semaphore>,
}

/// Held while a request is worked on.
pub(crate) struct Permit {
    _request: OwnedSemaphorePermit,
    _intake: Option<OwnedSemaphorePermit>,
}

impl Admission {
    pub(crate) fn new(at_once: NonZeroU32) -> Self {
        let at_once = at_once.get() as usize;
        Self {
            requests: Arc::new(Semaphore::new(at_once)),
            reserved: at_once / 2,
            intake: Arc::new(Semaphore::new(at_once.div_ceil(INTAKE_DIVISOR))),
        }
    }

    /// For any request but a new transaction, once its body has arrived.
    pub(crate) fn admit(&self) -> Option<Permit> {
        Some(Permit {
            _request: self.requests.clone().try_acquire_owned().ok()?,
            _intake: None,
        })
    }

    pub(crate) async fn admit_new(&self) -> Option<Permit> {
        let mut permit = self.admit()?;
        if self.requests.available_permits() < self.reserved {
            return None;
        }
        permit._intake = Some(self.intake.clone().acquire_owned().await.ok()?);
        Some(permit)
    }
}
