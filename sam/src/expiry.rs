//! Destroys keys whose certificates have expired.
//!
//! That cannot be undone, so it does not simply believe the clock. It goes by a stored time that
//! follows the clock at no more than twice real speed, and waits a day beyond it. A clock that
//! leaps ahead must stay wrong for a day before a valid key is lost.

use std::time::Instant;

use jiff::{SignedDuration, Timestamp};
use muhar_node::Node;
use muhar_protocol::api::{Code, Refusal};
use muhar_store::{Error, sql};

use crate::service::Sam;

const GRACE: SignedDuration = SignedDuration::from_hours(24);

pub(crate) struct Sweeper {
    from: Timestamp,
    started: Instant,
}

impl Sweeper {
    pub(crate) async fn new(node: &Node) -> Result<Self, Error> {
        let stored = node.store().row(sql("SELECT time FROM swept")).await?;
        let stored = stored
            .map(|row| row.time("time"))
            .transpose()?
            .filter(|time| time.as_second() > 0);
        Ok(Self {
            from: stored.unwrap_or(node.charter().activated),
            started: Instant::now(),
        })
    }

    pub(crate) async fn sweep(&self, sam: &Sam) -> Result<(), Refusal> {
        let believed = Timestamp::now().min(self.from + 2 * self.started.elapsed());
        let mut damaged = 0;
        loop {
            let query = sql(
                "SELECT * FROM keys WHERE not_after < $1 ORDER BY not_after LIMIT 100 OFFSET $2",
            );
            let expired = sam
                .ledger
                .records(query.bind(believed - GRACE).bind(damaged))
                .await?;
            if expired.is_empty() {
                return Ok(sam
                    .ledger
                    .0
                    .store()
                    .commit([sql("UPDATE swept SET time = $1").bind(believed)])
                    .await?);
            }
            for record in expired {
                let (key, now) = (record.key_id, Timestamp::now());
                match sam
                    .ask(move |core, hsm| core.destroy_expired(hsm, now, believed - GRACE, record))
                    .await
                {
                    Ok(held) => sam.settle(held).await?,
                    Err(refusal) if refusal.code == Code::Tampered => {
                        tracing::error!("cannot destroy the key {key}: {refusal}");
                        damaged += 1_i64;
                    }
                    Err(refusal) => return Err(refusal),
                }
            }
        }
    }
}
