//! A recovery key, split among officers by Shamir's scheme over GF(256).
//!
//! When officers change, each of m old ones splits their own share among the new ones, who
//! interpolate what they get (Desmedt and Jajodia, 1997). So the key is never put together for that.

use anyhow::{Context, Result, ensure};
use blahaj::{Share, Sharks};
use muhar_protocol::{Credential, Digest, Envelope, Nonce, hash_fields, pack, unpack};
use zeroize::Zeroizing;

use crate::{Charter, Escrow, OfficerKey, Terms};

pub type RecoverySecret = Zeroizing<[u8; 32]>;
/// Each with the version of the master keys that it wraps.
pub type RecoveryKeys = Vec<(u32, RecoverySecret)>;

/// A point: the number of whoever dealt it, and a value.
struct Part(u8, RecoverySecret);

impl Credential for Part {
    const INFO: &str = "muhar/1 share";

    fn encode(&self) -> Zeroizing<Vec<u8>> {
        pack(&[&[self.0], &*self.1])
    }

    fn decode(plaintext: &[u8]) -> Option<Self> {
        let [&[dealer], value] = unpack(plaintext)? else {
            return None;
        };
        Some(Self(dealer, Zeroizing::new(value.try_into().ok()?)))
    }
}

impl Charter {
    /// Splits a new recovery key among the present officers.
    pub fn add_escrow(&mut self, version: u32, secret: &RecoverySecret) -> Result<()> {
        let mut escrow = Escrow {
            version,
            check: check_value(secret),
            shares: Vec::new(),
        };
        let parts = deal(
            &Part(1, secret.clone()),
            &self.terms,
            &self.context(&escrow),
        )?;
        escrow.shares = parts.into_iter().map(|part| vec![part]).collect();
        self.escrows.push(escrow);
        Ok(())
    }

    /// Each version's recovery key, from the shares of enough officers.
    pub fn recover(&self, keys: &[OfficerKey]) -> Result<RecoveryKeys> {
        let mut numbers = keys
            .iter()
            .map(|key| self.terms.number(&key.officer))
            .collect::<Result<Vec<_>>>()?;
        numbers.sort();
        numbers.dedup();
        ensure!(
            numbers.len() == keys.len(),
            "one officer's key was given twice"
        );
        let (given, needed) = (keys.len(), self.terms.threshold);
        ensure!(
            given >= needed.into(),
            "this takes the shares of {needed} officers, and there are {given}"
        );

        let recover = |escrow: &Escrow| {
            let shares = keys
                .iter()
                .map(|key| self.share(escrow, key))
                .collect::<Result<Vec<_>>>()?;
            let secret = interpolate(&shares).filter(|secret| check_value(secret) == escrow.check);
            Ok((escrow.version, secret.context("the shares do not give the recovery key; try other officers, or an older backup")?))
        };
        self.escrows.iter().map(recover).collect()
    }

    /// For each escrow, this officer's share split among the next officers.
    pub(crate) fn hand_over(&self, key: &OfficerKey, next: &Terms) -> Result<Vec<Vec<Envelope>>> {
        let split = |escrow| deal(&self.share(escrow, key)?, next, &self.context(escrow));
        self.escrows.iter().map(split).collect()
    }

    fn share(&self, escrow: &Escrow, key: &OfficerKey) -> Result<Part> {
        let number = self.terms.number(&key.officer)?;
        let open = |part| key.open(part, &self.context(escrow));
        let parts = escrow
            .shares
            .get(usize::from(number) - 1)
            .and_then(|parts| parts.iter().map(open).collect::<Option<Vec<_>>>());
        let share = parts.and_then(|parts| interpolate(&parts));
        Ok(Part(
            number,
            share.with_context(|| format!("the share of {} does not open", key.officer.name))?,
        ))
    }

    /// An officer who is shown one service's name cannot be handing over another's share.
    fn context(&self, escrow: &Escrow) -> Nonce {
        Nonce(
            hash_fields(&[
                b"muhar/1 escrow",
                self.service.as_bytes(),
                &self.installation.0,
                &escrow.check.0,
            ])
            .0,
        )
    }
}

fn deal(Part(dealer, secret): &Part, to: &Terms, context: &Nonce) -> Result<Vec<Envelope>> {
    let seal = |(share, officer): (Share, &crate::Officer)| {
        let value = Zeroizing::new(Vec::from(&share));
        let part = Part(*dealer, Zeroizing::new(value[1..].try_into()?));
        Ok(Envelope::seal(&part, &officer.recipient(), context)?)
    };
    Sharks(to.threshold)
        .dealer(&**secret)
        .zip(&to.officers)
        .map(seal)
        .collect()
}

/// The value at zero of the polynomial through these points.
fn interpolate(parts: &[Part]) -> Option<RecoverySecret> {
    let point =
        |Part(x, y): &Part| Share::try_from(&Zeroizing::new([&[*x], &y[..]].concat())[..]).ok();
    let points = parts.iter().map(point).collect::<Option<Vec<_>>>()?;
    let value = Zeroizing::new(
        Sharks(points.len().try_into().ok()?)
            .recover(&points)
            .ok()?,
    );
    Some(Zeroizing::new(value[..].try_into().ok()?))
}

fn check_value(secret: &RecoverySecret) -> Digest {
    hash_fields(&[b"muhar/1 recovery key", &**secret])
}

#[cfg(test)]
impl Charter {
    /// What these officers get if they ignore the threshold.
    pub(crate) fn guess(&self, keys: &[&OfficerKey]) -> RecoverySecret {
        let shares: Vec<_> = keys
            .iter()
            .map(|key| self.share(&self.escrows[0], key).unwrap())
            .collect();
        interpolate(&shares).unwrap()
    }
}
