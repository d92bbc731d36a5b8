//! An order's file: how it is drafted, shown to an officer and signed.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use jiff::Timestamp;
use muhar_protocol::custody::{Approval, SignedOrder};
use muhar_protocol::{Blob, Chain, Digest, OrderId, Signed, Software, Unsigned};
use serde::{Deserialize, Serialize};

use crate::{Action, Aim, Authorised, Brief, Charter, OfficerKey, Order, Recipient};

#[derive(Deserialize, Serialize)]
pub struct OrderFile(pub SignedOrder);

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
            id: recipient(&action)?.map_or(OrderId::random(), |recipient| recipient.order),
            expires: now + Order::LIFETIME,
            action,
            since,
            charter,
        };
        let file = Self(SignedOrder {
            muhar_order: 1,
            order: Blob(serde_json::to_vec(&order)?),
            approvals: Vec::new(),
        });
        file.open().map(|_| file)
    }

    /// It needs no key of the service's, since those may be lost.
    pub fn draft_recovery(
        charter: &Charter,
        aim: Aim,
        recipient: Option<Signed<Recipient>>,
        now: Timestamp,
    ) -> Result<Self> {
        let action = Action::Recover { aim, recipient };
        Self::draft(
            Unsigned::new(&Brief::of(charter, &action)).leave(),
            action,
            now,
        )
    }

    pub fn action(&self) -> Result<Action> {
        Ok(self.open()?.0.action)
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
            Action::Replace(purposes) => {
                let names = purposes.join(" and ");
                let names = names.escape_debug();
                lines.push(format!(
                    "Action      make new master keys, with a new {names} key"
                ));
            }
            Action::Certify(purpose, certificates) => {
                lines.push("Action      take this chain for a key of the CA's; compare its root with the published one".into());
                let chain = Chain {
                    purpose: purpose.clone(),
                    certificates: certificates.clone(),
                    is_staged: false,
                };
                lines.extend(chain.lines());
            }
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
            Action::Recover { aim, .. } => lines.extend(aim_in_words(aim)),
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
        if let Some(recipient) = recipient(&order.action)? {
            lines.push(format!("Recipient   {}", recipient.fingerprint()));
            let going_back = |entries| {
                format!(
                    "In use      its log has {entries} entries now, and any after that time will be lost"
                )
            };
            lines.extend(recipient.entries.map(going_back));
            lines.push("Warning     signing releases your share to the recipient, even if the order is never applied".into());
        }
        lines.push(self.progress()?);
        Ok(lines)
    }

    pub fn progress(&self) -> Result<String> {
        let (order, charter) = self.open()?;
        let valid = self.0.valid(&Software, &charter, &order.action);
        let names: Vec<_> = valid
            .iter()
            .map(|approval| approval.officer.as_str())
            .collect();
        let (given, needed) = (names.len(), order.needed(&charter));
        let names = names.join(", ");
        let line = format!("Signatures  {given} of the {needed} needed  {names}");
        Ok(line.trim_end().into())
    }

    pub fn sign(&mut self, key: &OfficerKey, now: Timestamp) -> Result<()> {
        self.sign_for(key, None, now)
    }

    /// Whoever carries an order could put in a recipient of their own, so the officer names it too.
    pub fn check_recipient(&self, named: Option<Digest>) -> Result<()> {
        let fingerprint = recipient(&self.action()?)?.map(|recipient| recipient.fingerprint());
        ensure!(
            fingerprint == named,
            match (fingerprint, named) {
                (None, _) => "--recipient: this order releases no share",
                (_, None) =>
                    "this order releases your share; give --recipient the fingerprint that the device's keeper told you, and not the one shown here",
                _ => "--recipient: the order would release your share to another device",
            }
        );
        Ok(())
    }

    pub fn sign_for(
        &mut self,
        key: &OfficerKey,
        named: Option<Digest>,
        now: Timestamp,
    ) -> Result<()> {
        let (order, charter) = self.open()?;
        order.check_time(now)?;
        self.check_recipient(named)?;
        charter.terms.number(&key.officer)?;
        let parts = match (
            order.action.next_quorum(&charter),
            recipient(&order.action)?,
        ) {
            (Some(next), _) => key.hand_over(&charter, next)?,
            (_, Some(to)) => key.release(&charter, &to, &self.0.order)?,
            _ => Vec::new(),
        };
        let signature = key.sign(&self.0.digest(&parts))?;
        self.0
            .approvals
            .retain(|approval| approval.officer != key.officer.name);
        self.0.approvals.push(Approval {
            officer: key.officer.name.clone(),
            parts,
            signature,
        });
        Ok(())
    }

    /// The service's check. `present` is its own charter, and never the order's copy.
    pub fn authorise(self, present: &Charter, now: Timestamp) -> Result<Authorised> {
        self.0.authorise(&Software, present, now)
    }

    fn open(&self) -> Result<(Order, Charter)> {
        self.0.open(&Software)
    }
}

fn recipient(action: &Action) -> Result<Option<Recipient>> {
    match action {
        Action::Recover {
            recipient: Some(signed),
            ..
        } => Recipient::self_signed(&Software, signed).map(Some),
        _ => Ok(None),
    }
}

fn aim_in_words(aim: &Aim) -> Vec<String> {
    match aim {
        Aim::Join => vec!["Action      bring the master keys to a further token".into()],
        Aim::Restore { as_of } => vec![format!(
            "Action      restore the service as it stood at {as_of:.0}"
        )],
        Aim::Move { entries, log_key } => vec![
            format!(
                "Action      move the SAM into a device, with a log of at least {entries} entries"
            ),
            format!("Log key     {}", log_key.escape_debug()),
        ],
    }
}
