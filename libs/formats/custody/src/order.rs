//! An order: drafted at the service, signed by officers one at a time, and checked by the service.
//!
//! No order can sign for a subscriber or set a PIN, since [`Action`] has no way to say so (I3).

use std::path::Path;

use anyhow::{Context, Result, ensure};
use jiff::{SignedDuration, Timestamp};
use muhar_protocol::{
    Blob, CertificateId, Digest, Envelope, OfficerName, OrderId, Signed, Standing, Statement,
    Username, hash_fields,
};
use serde::{Deserialize, Serialize};

use crate::{Charter, OfficerKey, Terms};

const LIFETIME: SignedDuration = SignedDuration::from_hours(7 * 24);

#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Order {
    pub id: OrderId,
    pub expires: Timestamp,
    pub action: Action,
    /// For a `resume`: when the key's standing last changed, which is how its suspension is named.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    since: Option<Timestamp>,
    /// As it stood when the order was drafted.
    charter: Signed<Brief>,
}

#[derive(Deserialize, Serialize)]
#[serde(rename_all = "lowercase", deny_unknown_fields)]
pub enum Action {
    Amend(Terms),
    /// Make the next generation of master keys.
    Rotate,
    Key {
        account: Username,
        certificate_id: CertificateId,
        standing: Standing,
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
        if action.next_quorum(charter).is_none() {
            brief.escrows.clear();
        }
        Self(brief)
    }
}

/// What officers pass from hand to hand.
#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct OrderFile {
    muhar_order: u8,
    /// The exact JSON that is signed.
    order: Blob,
    approvals: Vec<Approval>,
}

#[derive(Clone, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
struct Approval {
    officer: OfficerName,
    /// Where the quorum changes: for each escrow, a part for each next officer.
    parts: Vec<Vec<Envelope>>,
    signature: Blob,
}

/// An order that enough of the service's present officers have signed. Only the check makes one.
pub struct Authorised {
    order: Order,
    approvals: Vec<Approval>,
}

impl OrderFile {
    pub fn draft(charter: Signed<Brief>, action: Action, now: Timestamp) -> Result<Self> {
        Self::draft_about(charter, action, None, now)
    }

    /// `since` is when the standing began that a `resume` is to end.
    pub fn draft_about(
        charter: Signed<Brief>,
        action: Action,
        since: Option<Timestamp>,
        now: Timestamp,
    ) -> Result<Self> {
        let order = Order {
            id: OrderId::random(),
            expires: now + LIFETIME,
            action,
            since,
            charter,
        };
        let file = Self {
            muhar_order: 1,
            order: Blob(serde_json::to_vec(&order)?),
            approvals: Vec::new(),
        };
        file.open().map(|_| file)
    }

    pub fn read(path: &Path) -> Result<Self> {
        let file: Self = muhar_files::read_json(path, "an order")?;
        file.open().with_context(|| path.display().to_string())?;
        Ok(file)
    }

    pub fn to_text(&self) -> Result<String> {
        Ok(serde_json::to_string_pretty(self)? + "\n")
    }

    /// All that an officer needs in order to decide.
    pub fn lines(&self) -> Result<Vec<String>> {
        let (order, charter) = self.open()?;
        let (service, installation) = (charter.service.escape_debug(), charter.installation);
        let mut lines = vec![
            format!("Order       {}, good until {:.0}", order.id, order.expires),
            format!("Service     {service}, installation {installation}"),
        ];
        match &order.action {
            Action::Rotate => lines
                .push("Action      make new master keys, and move every record under them".into()),
            Action::Key {
                account,
                certificate_id,
                standing,
            } => {
                lines.push(format!("Action      mark a key of {account} as {standing}"));
                lines.push(format!("Certificate {certificate_id}"));
                let ends = |since| format!("Ends        no suspension that began after {since:.0}");
                lines.extend(order.since.map(ends));
            }
            Action::Amend(terms) => {
                lines.push(format!(
                    "Action      amend revision {} of the charter; - goes and + comes",
                    charter.revision
                ));
                let (old, new) = (charter.terms.lines(), terms.lines());
                for line in old.iter().filter(|line| !new.contains(line)) {
                    lines.push(format!("- {line}"));
                }
                for line in &new {
                    let mark = if old.contains(line) { ' ' } else { '+' };
                    lines.push(format!("{mark} {line}"));
                }
            }
        }
        if order.action.next_quorum(&charter).is_some() {
            lines.push("Warning     signing passes your share to these officers, even if the order is never applied".into());
        }
        lines.push(self.progress()?);
        Ok(lines)
    }

    pub fn progress(&self) -> Result<String> {
        let (order, charter) = self.open()?;
        let valid = self.valid(&charter, &order.action);
        let names: Vec<_> = valid.map(|approval| approval.officer.as_str()).collect();
        let (given, needed) = (names.len(), order.needed(&charter));
        let names = names.join(", ");
        let line = format!("Signatures  {given} of the {needed} needed  {names}");
        Ok(line.trim_end().into())
    }

    pub fn sign(&mut self, key: &OfficerKey, now: Timestamp) -> Result<()> {
        let (order, charter) = self.open()?;
        order.check_time(now)?;
        charter.terms.number(&key.officer)?;
        let parts = match order.action.next_quorum(&charter) {
            Some(next) => charter.hand_over(key, next)?,
            None => Vec::new(),
        };
        let signature = key.sign(&self.digest(&parts))?;
        self.approvals
            .retain(|approval| approval.officer != key.officer.name);
        self.approvals.push(Approval {
            officer: key.officer.name.clone(),
            parts,
            signature,
        });
        Ok(())
    }

    /// The service's check. `present` is its own charter, and never the order's copy.
    pub fn authorise(self, present: &Charter, now: Timestamp) -> Result<Authorised> {
        let (order, then) = self.open()?;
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
        let approvals: Vec<_> = self.valid(present, &order.action).cloned().collect();
        let (given, needed) = (approvals.len(), order.needed(present));
        ensure!(
            given >= needed,
            "the order has {given} of the {needed} officers' signatures that it needs"
        );
        Ok(Authorised { order, approvals })
    }

    fn open(&self) -> Result<(Order, Charter)> {
        ensure!(self.muhar_order == 1, "the order is from a later release");
        let order: Option<Order> = serde_json::from_slice(&self.order).ok();
        let order = order.context("the order is damaged")?;
        let charter = Charter::inside(&order.charter, |brief| brief.0)?;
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

    /// One for each officer who has signed. One who is struck off counts only for an amendment that
    /// could not be made otherwise.
    fn valid<'a>(
        &'a self,
        charter: &'a Charter,
        action: &Action,
    ) -> impl Iterator<Item = &'a Approval> + use<'a> {
        let (officers, struck_off) = (&charter.terms.officers, &charter.struck_off);
        let remaining = officers.len().saturating_sub(struck_off.len());
        let needs_all =
            matches!(action, Action::Amend(_)) && remaining < charter.terms.threshold.into();
        let serving = officers
            .iter()
            .filter(move |officer| needs_all || !struck_off.contains(&officer.name));
        serving.filter_map(|officer| {
            self.approvals.iter().find(|approval| {
                approval.officer == officer.name
                    && officer.has_signed(&self.digest(&approval.parts), &approval.signature)
            })
        })
    }

    fn digest(&self, parts: &[Vec<Envelope>]) -> Digest {
        let parts = serde_json::to_vec(parts).expect("envelopes are plain data");
        hash_fields(&[b"muhar/1 order", &self.order, &parts])
    }
}

impl Action {
    pub(crate) fn next_quorum(&self, charter: &Charter) -> Option<&Terms> {
        match self {
            Self::Amend(next) if !next.has_quorum_of(&charter.terms) => Some(next),
            _ => None,
        }
    }
}

impl Order {
    /// Whether it may end a suspension that began then. One that names none ends any that came before it.
    pub fn ends_suspension_of(&self, since: Timestamp) -> bool {
        self.since
            .map_or(since <= self.expires - LIFETIME, |named| named == since)
    }

    fn needed(&self, charter: &Charter) -> usize {
        match self.action {
            Action::Key { .. } => 1,
            Action::Amend(_) | Action::Rotate => charter.terms.threshold.into(),
        }
    }

    fn check_time(&self, now: Timestamp) -> Result<()> {
        ensure!(
            now < self.expires,
            "the order ran out at {:.0}; draft it again",
            self.expires
        );
        ensure!(
            self.expires <= now + LIFETIME + SignedDuration::from_hours(24),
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
        let approvals = self.approvals.iter();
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
            let mut dealers: Vec<_> = self.approvals.iter().collect();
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
