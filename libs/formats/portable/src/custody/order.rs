//! An order: drafted at the service, signed by officers one at a time, and checked by the service.
//!
//! No order can sign for a subscriber or set a PIN, since [`Action`] has no way to say so (I3).

use alloc::string::String;
use alloc::vec::Vec;

use anyhow::{Context, Result, ensure};
use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};

use super::{Aim, Charter, Recipient, Terms};
use crate::{
    Blob, CertificateId, Crypto, Digest, Envelope, OfficerName, OrderId, Signed, Standing,
    Statement, Username, hash_fields,
};

#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Order {
    pub id: OrderId,
    pub expires: Timestamp,
    pub action: Action,
    /// For a `resume`: when the key's standing last changed, which is how its suspension is named.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub since: Option<Timestamp>,
    /// As it stood when the order was drafted.
    pub charter: Signed<Brief>,
}

#[derive(Clone, Deserialize, Serialize)]
#[serde(rename_all = "lowercase", deny_unknown_fields)]
pub enum Action {
    Amend(Terms),
    /// Make the next generation of master keys.
    Rotate,
    /// The same, with new keys for these purposes, which an ordinary rotation leaves alone.
    Replace(Vec<String>),
    /// Take this chain, lowest first, for one of a CA's keys.
    Certify(String, Vec<Blob>),
    Key {
        account: Username,
        certificate_id: CertificateId,
        standing: Standing,
    },
    /// Bring the master keys into a token. A KMS that has none needs the signatures alone.
    Recover {
        aim: Aim,
        recipient: Option<Signed<Recipient>>,
    },
}

/// What an order shows of a charter. Orders travel, so it has no wrapped key (I4).
#[derive(Clone, Deserialize, Serialize)]
pub struct Brief(Charter);

impl Statement for Brief {
    const LABEL: &str = "muhar/1 charter in brief";
}

impl Brief {
    /// It has the sealed shares only if the action hands them on.
    pub fn of(charter: &Charter, action: &Action) -> Self {
        let mut brief = charter.clone();
        brief.keys.clear();
        if action.next_quorum(charter).is_none() && !action.is_recovery() {
            brief.escrows.clear();
        }
        Self(brief)
    }
}

/// What officers pass from hand to hand.
#[derive(Clone, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct SignedOrder {
    pub muhar_order: u8,
    /// The exact JSON that is signed.
    pub order: Blob,
    pub approvals: Vec<Approval>,
}

#[derive(Clone, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Approval {
    pub officer: OfficerName,
    /// For each escrow: a part for each next officer, or the whole share for a device.
    pub parts: Vec<Vec<Envelope>>,
    pub signature: Blob,
}

/// An order that enough of the service's present officers have signed. Only the check makes one.
pub struct Authorised {
    order: Order,
    /// With the approvals that count, and no others.
    pub(super) signed: SignedOrder,
}

impl SignedOrder {
    /// The service's check. `present` is its own charter, and never the order's copy.
    pub fn authorise(
        mut self,
        crypto: &impl Crypto,
        present: &Charter,
        now: Timestamp,
    ) -> Result<Authorised> {
        let (order, then) = self.open(crypto)?;
        ensure!(
            then.installation == present.installation,
            "the order is for another service or installation"
        );
        order.check_time(now)?;
        // So an order that changes the charter works once. The SAM remembers the others.
        ensure!(
            matches!(order.action, Action::Key { .. })
                || serde_json::to_vec(&then)?
                    == serde_json::to_vec(&Brief::of(present, &order.action))?,
            "the order is for revision {} of the charter, which has since changed or is this order's own result; draft it again if it is still wanted",
            then.revision
        );
        self.approvals = self.valid(crypto, present, &order.action);
        let (given, needed) = (self.approvals.len(), order.needed(present));
        ensure!(
            given >= needed,
            "the order has {given} of the {needed} officers' signatures that it needs"
        );
        Ok(Authorised {
            order,
            signed: self,
        })
    }

    /// The order, and the charter that it shows.
    pub fn open(&self, crypto: &impl Crypto) -> Result<(Order, Charter)> {
        ensure!(self.muhar_order == 1, "the order is from a later release");
        let order: Option<Order> = crate::from_json(&self.order);
        let order = order.context("the order is damaged")?;
        let charter = match order.charter.unverified() {
            // The key that would sign it may be lost. No share opens under a false name for it.
            Some(Brief(claimed)) if order.action.is_recovery() => claimed,
            _ => Charter::inside(crypto, &order.charter, |brief| brief.0)?,
        };
        if let Action::Amend(terms) = &order.action {
            terms.check(&charter.service)?;
            ensure!(
                terms.key_backup == charter.terms.key_backup,
                "`key_backup` is fixed at the ceremony"
            );
            ensure!(
                *terms != charter.terms || !charter.struck_off.is_empty(),
                "the ceremony file says what the charter already says"
            );
        }
        Ok((order, charter))
    }

    /// One for each officer who has signed. One who is struck off counts only for an amendment or a
    /// recovery that could not be made otherwise.
    pub fn valid(&self, crypto: &impl Crypto, charter: &Charter, action: &Action) -> Vec<Approval> {
        let is_vital = matches!(action, Action::Amend(_) | Action::Recover { .. });
        let valid = charter.serving(is_vital).filter_map(|officer| {
            self.approvals.iter().find(|approval| {
                approval.officer == officer.name
                    && officer.has_signed(
                        crypto,
                        &self.digest(&approval.parts),
                        &approval.signature,
                    )
            })
        });
        valid.cloned().collect()
    }

    /// What an officer signs.
    pub fn digest(&self, parts: &[Vec<Envelope>]) -> Digest {
        let parts = serde_json::to_vec(parts).expect("envelopes are plain data");
        hash_fields(&[b"muhar/1 order", &self.order, &parts])
    }
}

impl Action {
    pub fn is_recovery(&self) -> bool {
        matches!(self, Self::Recover { .. })
    }

    pub fn next_quorum(&self, charter: &Charter) -> Option<&Terms> {
        match self {
            Self::Amend(next) if !next.has_quorum_of(&charter.terms) => Some(next),
            _ => None,
        }
    }
}

impl Order {
    pub const LIFETIME: SignedDuration = SignedDuration::from_hours(7 * 24);

    /// Whether it may end a suspension that began then. One that names none ends any that came before it.
    pub fn ends_suspension_of(&self, since: Timestamp) -> bool {
        self.since.map_or(
            self.expires.duration_since(since) >= Self::LIFETIME,
            |named| named == since,
        )
    }

    pub fn needed(&self, charter: &Charter) -> usize {
        match self.action {
            Action::Key { .. } => 1,
            _ => charter.terms.threshold.into(),
        }
    }

    pub fn check_time(&self, now: Timestamp) -> Result<()> {
        ensure!(
            now < self.expires,
            "the order ran out at {:.0}; draft it again",
            self.expires
        );
        ensure!(
            self.expires.duration_since(now) <= Self::LIFETIME + SignedDuration::from_hours(24),
            "the order lasts over a week; check the clocks"
        );
        Ok(())
    }
}

impl Authorised {
    pub fn order(&self) -> &Order {
        &self.order
    }

    pub fn officers(&self) -> Vec<OfficerName> {
        let approvals = self.signed.approvals.iter();
        approvals.map(|approval| approval.officer.clone()).collect()
    }

    /// Puts an amendment into the charter. A new quorum gets its shares from the approvals.
    pub fn amend(&self, charter: &mut Charter) -> Result<()> {
        let Action::Amend(terms) = &self.order.action else {
            return Ok(());
        };
        if self.order.action.next_quorum(charter).is_some() {
            // One spoiled part would spoil every share, so take no more than are needed, and those
            // of officers who are leaving last.
            let mut dealers: Vec<_> = self.signed.approvals.iter().collect();
            let is_leaving =
                |name: &OfficerName| terms.officers.iter().all(|next| next.name != *name);
            dealers.sort_by_key(|dealer| is_leaving(&dealer.officer));
            dealers.truncate(charter.terms.threshold.into());
            for (at, escrow) in charter.escrows.iter_mut().enumerate() {
                let parts_for = |officer: usize| {
                    let part = |dealer: &&Approval| dealer.parts.get(at)?.get(officer).cloned();
                    dealers.iter().map(part).collect::<Option<_>>()
                };
                let shares: Option<_> = (0..terms.officers.len()).map(parts_for).collect();
                escrow.shares =
                    shares.context("an officer's signature came without their shares")?;
            }
        }
        charter.terms = terms.clone();
        charter.struck_off.clear();
        Ok(())
    }
}
