//! Destroys keys a day after their certificates have expired, by the guarded clock (I11).

use jiff::{SignedDuration, Timestamp};
use muhar_database::sql;
use muhar_lifecycle::Clock;
use muhar_protocol::api::{Code, Refusal};

use crate::service::Sam;

const GRACE: SignedDuration = SignedDuration::from_hours(24);

pub(crate) async fn sweep(sam: &Sam, clock: &Clock) -> Result<(), Refusal> {
    let (before, mut damaged) = (clock.now() - GRACE, 0_i64);
    loop {
        let query =
            sql("SELECT * FROM keys WHERE not_after < $1 ORDER BY not_after LIMIT 100 OFFSET $2");
        let expired = sam.ledger.records(query.bind(before).bind(damaged)).await?;
        if expired.is_empty() {
            return Ok(sam.ledger.forget_grants(clock.now()).await?);
        }
        for record in expired {
            let (key, now) = (record.key_id, Timestamp::now());
            let destroyed =
                sam.ask(move |core, hsm| core.destroy_expired(hsm, now, before, record));
            match destroyed.await {
                Ok(held) => sam.settle(held).await?,
                Err(refusal) if refusal.code == Code::Tampered => {
                    tracing::error!("cannot destroy the key {key}: {refusal}");
                    damaged += 1;
                }
                Err(refusal) => return Err(refusal),
            }
        }
    }
}
