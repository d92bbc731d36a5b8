//! The changes to accounts that an operator's commands and a catch-up share.

use anyhow::{Context, Result};
use muhar_audit::Entry;
use muhar_database::Statement;
use muhar_lifecycle::Node;
use muhar_protocol::Username;

use super::opening::decision::void_change;
use crate::records::account::Account;
use crate::records::identifiers::Identifiers;
use crate::records::sealed_records::{SealedRecords, Stored};

pub(crate) struct Administration {
    pub(crate) node: Node,
    pub(crate) records: SealedRecords,
    pub(crate) identifiers: Identifiers,
}

impl Administration {
    pub(crate) async fn new(node: &Node) -> Result<Self> {
        let records = SealedRecords::new(node)?;
        Ok(Self {
            node: node.clone(),
            identifiers: Identifiers::open(&records, node.store()).await?,
            records,
        })
    }

    pub(crate) async fn insertion(
        &self,
        username: &Username,
        account: Account,
    ) -> Result<Vec<Statement>> {
        let mut changes = self
            .identifiers
            .claim_personal(username.as_str(), &account.data);
        changes.push(
            self.records
                .save(&mut Stored::new(username, account))
                .await?,
        );
        Ok(changes)
    }

    pub(crate) async fn account(&self, username: &Username) -> Result<Stored<Account>> {
        self.records
            .get(username)
            .await?
            .with_context(|| format!("there is no account {username}"))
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
        Ok(self
            .node
            .log
            .commit(changes, [entry].into_iter().chain(voided))
            .await?)
    }
}
