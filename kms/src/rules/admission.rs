//! What the KMS takes on when it has more than it can do.
//!
//! New transactions pass through a narrow door, so under overload the work goes to finishing those that
//! were accepted. A burst waits at the door, and what does not fit there is turned away at once.

use std::num::NonZeroU32;
use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// `limits.at_once`, divided by this, is the door's width.
const DOOR: usize = 32;

pub(crate) struct Admission {
    places: Arc<Semaphore>,
    /// Places that no new transaction gets.
    reserved: usize,
    door: Arc<Semaphore>,
}

/// Held while a request is worked on.
pub(crate) struct Place {
    _place: OwnedSemaphorePermit,
    _door: Option<OwnedSemaphorePermit>,
}

impl Admission {
    pub(crate) fn new(at_once: NonZeroU32) -> Self {
        let at_once = at_once.get() as usize;

        Self {
            places: Arc::new(Semaphore::new(at_once)),
            reserved: at_once / 2,
            door: Arc::new(Semaphore::new(at_once.div_ceil(DOOR))),
        }
    }

    /// For any request but a new transaction, once its body has arrived.
    pub(crate) fn place(&self) -> Option<Place> {
        Some(Place {
            _place: self.places.clone().try_acquire_owned().ok()?,
            _door: None,
        })
    }

    pub(crate) async fn place_new(&self) -> Option<Place> {
        let place = self
            .place()
            .filter(|_| self.places.available_permits() >= self.reserved)?;
        Some(Place {
            _door: Some(self.door.clone().acquire_owned().await.ok()?),
            ..place
        })
    }
}
