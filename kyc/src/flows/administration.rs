//! The changes to accounts that an operator's commands and a catch-up share.

use anyhow::{Context, Result};
use muhar_audit::Entry;
use muhar_audit_writer::Log;
use muhar_database::Statement;
use muhar_lifecycle::Node;
use muhar_protocol::Username;

use super::opening::decision::void_change;
use crate::records::account::Account;
use crate::records::identifiers::Identifiers;
use crate::records::sealed_records::{SealedRecords, Stored};

pub(crate) struct Administration {
    pub(crate) log: Log,
    pub(crate) records: SealedRecords,
    pub(crate) identifiers: Identifiers,
}

impl Administration {
    pub(crate) async fn new(node: &Node) -> Result<Self> {
        let records = SealedRecords::new(node)?;
        Ok(Self {
            log: node.log.clone(),
            identifiers: Identifiers::open(&records, node.store()).await?,
            records,
        })
    }

    pub(crate) async fn insertion(
        &self,
        username: &Username,
        account: Account,
    ) -> Result<Vec<Statement>> {
        let name = username.as_str();
        let mut changes = self.identifiers.claim_personal(name, &account.data);
        changes.push(self.records.insert(name, account).await?);
        Ok(changes)
    }

    pub(crate) async fn account(&self, username: &Username) -> Result<Stored<Account>> {
        let found = self.records.get(username).await?;
        found.with_context(|| format!("there is no account {username}"))
    }

    /// Stores an account that its PIN no longer opens.
    pub(crate) async fn lock_out(
        &self,
        entry: Entry,
        username: &Username,
        mut account: Stored<Account>,
        mut changes: Vec<Statement>,
    ) -> Result<()> {
        let entry = entry.account(username.clone());
        let (voiding, voided) =
            void_change(&self.records, &self.identifiers, username, &entry).await?;
        changes.extend(voiding);
        changes.push(self.records.save(&mut account).await?);
        let entries = [entry].into_iter().chain(voided);
        Ok(self.log.commit(changes, entries).await?)
    }
}
