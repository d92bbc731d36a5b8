//! What the KMS takes on when it has more than it can do.
//!
//! New transactions pass through a narrow door, so under overload the work goes to finishing those that
//! were accepted. A burst waits at the door. A crowd that lasts is turned away.

use std::num::NonZeroU32;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// A crowd is a burst for this long, and is over after as long without one.
const BURST: Duration = Duration::from_secs(1);
/// `limits.at_once`, divided by this, is the door's width.
const DOOR: usize = 32;

pub(crate) struct Admission {
    places: Arc<Semaphore>,
    /// Places that no new transaction gets.
    reserved: usize,
    door: Arc<Semaphore>,
    width: usize,
    /// Held by each new transaction, at the door or through it.
    ticket: Arc<()>,
    crowd: Mutex<Crowd>,
}

/// Held while a request is worked on.
pub(crate) struct Place {
    _place: OwnedSemaphorePermit,
    _door: Option<(Arc<()>, OwnedSemaphorePermit)>,
}

impl Admission {
    pub(crate) fn new(at_once: NonZeroU32) -> Self {
        let at_once = at_once.get() as usize;
        let width = at_once.div_ceil(DOOR);
        Self {
            places: Arc::new(Semaphore::new(at_once)),
            reserved: at_once / 2,
            door: Arc::new(Semaphore::new(width)),
            width,
            ticket: Arc::default(),
            crowd: Mutex::default(),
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
        let is_crowded = Arc::strong_count(&self.ticket) > 2 * self.width;
        let has_lasted = || {
            self.crowd
                .lock()
                .unwrap_or_else(PoisonError::into_inner)
                .has_lasted(Instant::now())
        };
        if (is_crowded && has_lasted()) || self.places.available_permits() <= self.reserved {
            return None;
        }
        let (place, ticket) = (self.place()?, self.ticket.clone());
        Some(Place {
            _door: Some((ticket, self.door.clone().acquire_owned().await.ok()?)),
            ..place
        })
    }
}

/// When the present crowd was first and last seen.
#[derive(Default)]
struct Crowd(Option<(Instant, Instant)>);

impl Crowd {
    fn has_lasted(&mut self, now: Instant) -> bool {
        let first = self
            .0
            .filter(|&(_, last)| now < last + BURST)
            .map_or(now, |(first, _)| first);
        self.0 = Some((first, now));
        now > first + BURST
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn burst_waits_and_a_lasting_crowd_does_not() {
        let (mut crowd, start) = (Crowd::default(), Instant::now());
        let seen = [0, 500, 990, 1500, 2400, 3500, 4000, 4600]
            .map(|ms| crowd.has_lasted(start + Duration::from_millis(ms)));
        assert_eq!(seen, [false, false, false, true, true, false, false, true]);
    }
}
