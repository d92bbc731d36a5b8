//! Has keys destroyed a day after their certificates have expired, by the guarded clock (I11).

use jiff::{SignedDuration, Timestamp};
use muhar_database::{Row, sql};
use muhar_lifecycle::Clock;
use muhar_protocol::api::{Code, Refusal};
use muhar_sam_core::Request;
use muhar_sam_core::device::{MAX_GRANTS, Task};
use muhar_sam_link::Lane;

use crate::calls::{own_call, read};
use crate::service::{Form, Sam};

/// The core's own. A used grant is remembered as long after it expires, in case a clock is set back.
const GRACE: SignedDuration = SignedDuration::from_hours(24);

pub(crate) async fn sweep(sam: &Sam, clock: &Clock) -> Result<(), Refusal> {
    let (now, mut damaged) = (clock.now(), 0_i64);
    loop {
        let query =
            sql("SELECT * FROM keys WHERE not_after < $1 ORDER BY not_after LIMIT 100 OFFSET $2");
        let expired = sam
            .ledger
            .keys(query.bind(now - GRACE).bind(damaged))
            .await?;
        if expired.is_empty() {
            return forget_grants(sam, now).await;
        }
        for (id, key) in expired {
            match sam.ask(own_call(), Request::DestroyExpired(key, now)).await {
                Err(refusal) if [Code::Tampered, Code::UnknownKey].contains(&refusal.code) => {
                    tracing::error!("cannot destroy the key {id}: {refusal}");
                    damaged += 1;
                }
                other => other?,
            }
        }
    }
}

async fn forget_grants(sam: &Sam, now: Timestamp) -> Result<(), Refusal> {
    let store = sam.ledger.0.store();
    let Form::Resident(host) = &sam.form else {
        let forget = sql("DELETE FROM used_grants WHERE expires < $1").bind(now - GRACE);
        return Ok(store.commit([forget]).await?);
    };
    loop {
        let query = sql("SELECT id FROM used_grants WHERE expires < $1 ORDER BY expires LIMIT $2");
        let rows = store
            .rows(query.bind(now - GRACE).bind(MAX_GRANTS as i64))
            .await?;
        let grants = rows
            .iter()
            .map(|row: &Row| row.parse("id"))
            .collect::<Result<Vec<_>, _>>()?;
        if grants.is_empty() {
            return Ok(());
        }
        let task = Task::ForgetGrants(grants, now);
        if read::<usize>(host.ask(own_call(), task, Lane::Quick).await)? == 0 {
            return Ok(());
        }
    }
}
