//! `muhar kyc import`: existing accounts, from CSV as spreadsheets save it.

mod cells;
mod sheet;
mod table;

use std::path::Path;

use anyhow::{Context, Result};
use muhar_audit::{Entry, Event};

use super::account_list::Duplicates;
use crate::flows::administration::Administration;
use crate::records::account::Account;
use crate::setup::settings::Settings;

/// A commit holds the database, so the running service must not wait long for one.
const BATCH: usize = 500;

#[derive(Default)]
pub struct Imported {
    /// In a dry run, or if there is any fault, those that would be added.
    pub new: usize,
    /// Rows that an earlier run imported.
    pub present: usize,
    /// By the spreadsheet's row number. If there is any, nothing was imported.
    pub faults: Vec<(usize, String)>,
    pub notes: Vec<String>,
}

pub async fn import(settings: Settings, file: &Path, is_dry_run: bool) -> Result<Imported> {
    let mut report = Imported::default();
    let rows = table::read(&muhar_files::read(file)?, &mut report.notes)
        .with_context(|| file.display().to_string())?;
    if settings.sms.is_none() {
        let note = "There is no [sms] table yet. The holders need an SMS to set their PINs.";
        report.notes.push(note.into());
    }
    Administration::with(&settings, async |admin| {
        let (mut duplicates, mut new) = (Duplicates::new(&admin.identifiers), Vec::new());
        for (number, row) in rows {
            let noted = row.and_then(|row| {
                duplicates.note(&format!("row {number}"), &row.0, &row.1)?;
                Ok(row)
            });
            let (username, data) = match noted {
                Ok(row) => row,
                Err(fault) => {
                    report.faults.push((number, format!("{fault:#}")));
                    continue;
                }
            };
            let Some(conflict) = duplicates.conflict(&username, &data).await? else {
                new.push((username, data));
                continue;
            };
            match admin.records.get::<Account>(&username).await? {
                Some(account) if account.data == data => report.present += 1,
                _ => report.faults.push((number, conflict)),
            }
        }
        report.new = new.len();
        if is_dry_run || !report.faults.is_empty() {
            return Ok(report);
        }
        for batch in new.chunks(BATCH) {
            let (mut changes, mut entries) = (Vec::new(), Vec::new());
            for (username, data) in batch {
                let account = Account {
                    data: data.clone(),
                    ..Account::default()
                };
                changes.extend(admin.insertion(username, account).await?);
                let entry = Entry::by_operator(Event::AccountAdded).account(username.clone());
                entries.push(entry.reason("imported"));
            }
            let added = admin.log.commit(changes, entries).await;
            added.context("the import stopped part-way; run it again, and it will go on")?;
        }
        Ok(report)
    })
    .await
}
