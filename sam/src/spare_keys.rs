//! Has the core make RSA keys ahead for one-time signatures, since that takes longer than all the rest.

use std::convert::Infallible;
use std::time::Duration;

use muhar_lifecycle::SPARE_KEYS;
use muhar_sam_core::Request;
use muhar_sam_link::Lane;

use crate::calls::own_call;
use crate::service::Sam;

const REST: Duration = Duration::from_secs(2);

/// One key at a time, on the session that is kept for slow work.
pub(crate) async fn keep_filled(sam: &Sam, wanted: u16) -> Infallible {
    loop {
        tokio::time::sleep(REST).await;
        let mut before = None;
        // The token reports its own faults. A count that does not rise is at the core's limit, or in demand.
        while let Ok(count) = sam
            .ask_in::<u16>(Lane::Slow, own_call(), Request::MakeSpare(wanted))
            .await
        {
            SPARE_KEYS.set(count.into());
            if count >= wanted || before.replace(count) == Some(count) {
                break;
            }
        }
    }
}
