//! What an officer does with their share of a recovery key.

use anyhow::{Context, Result, ensure};
use muhar_protocol::custody::Part;
use muhar_protocol::{Envelope, Software};

use crate::{Charter, Escrow, OfficerKey, Recipient, RecoveryKeys, Terms};

/// Each version's recovery key, from the shares of enough officers.
pub fn recover(charter: &Charter, keys: &[OfficerKey]) -> Result<RecoveryKeys> {
    let mut numbers = keys
        .iter()
        .map(|key| charter.terms.number(&key.officer))
        .collect::<Result<Vec<_>>>()?;
    numbers.sort();
    numbers.dedup();
    ensure!(
        numbers.len() == keys.len(),
        "one officer's key was given twice"
    );
    let (given, needed) = (keys.len(), charter.terms.threshold);
    ensure!(
        given >= needed.into(),
        "this takes the shares of {needed} officers, and there are {given}"
    );

    let recover = |escrow: &Escrow| {
        let shares = keys.iter().map(|key| key.share(charter, escrow));
        escrow.recover(&shares.collect::<Result<Vec<_>>>()?)
    };
    charter.escrows.iter().map(recover).collect()
}

impl OfficerKey {
    /// For each escrow, this officer's share split among the next officers.
    pub(crate) fn hand_over(&self, charter: &Charter, next: &Terms) -> Result<Vec<Vec<Envelope>>> {
        let split = |escrow| {
            self.share(charter, escrow)?
                .deal(&Software, next, &charter.context(escrow))
        };
        charter.escrows.iter().map(split).collect()
    }

    /// For each escrow, this officer's share, sealed to a device's key for this one order.
    pub(crate) fn release(
        &self,
        charter: &Charter,
        to: &Recipient,
        order: &[u8],
    ) -> Result<Vec<Vec<Envelope>>> {
        let context = Recipient::context(order);
        let seal = |escrow| {
            Ok(vec![Envelope::seal(
                &self.share(charter, escrow)?,
                &to.key,
                &context,
            )?])
        };
        charter.escrows.iter().map(seal).collect()
    }

    pub(crate) fn share(&self, charter: &Charter, escrow: &Escrow) -> Result<Part> {
        let number = charter.terms.number(&self.officer)?;
        let open = |part| self.open(part, &charter.context(escrow));
        let parts = escrow.shares.get(usize::from(number) - 1);
        let parts = parts.and_then(|parts| parts.iter().map(open).collect::<Option<Vec<_>>>());
        let parts =
            parts.with_context(|| format!("the share of {} does not open", self.officer.name))?;
        Ok(Part(number, Part::interpolate(&parts)))
    }
}
