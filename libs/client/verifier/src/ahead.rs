//! Reads a log on threads of its own, a little ahead of whoever replays it.

use std::sync::mpsc::{Receiver, sync_channel};
use std::thread::Scope;

use anyhow::Result;
use muhar_audit::export::Reader;

use crate::{Record, Verdict};

/// Batches that wait, which bounds the memory.
const AHEAD: usize = 2;

pub(crate) struct ReadAhead {
    batches: Receiver<Result<Batch>>,
    records: std::vec::IntoIter<Record>,
}

struct Batch {
    records: Vec<Record>,
    damage: Vec<String>,
    bytes: u64,
}

impl ReadAhead {
    /// `exports` are one log's, in order.
    pub(crate) fn start<'scope>(threads: &'scope Scope<'scope, '_>, exports: Vec<Reader>) -> Self {
        let (sender, batches) = sync_channel(AHEAD);
        threads.spawn(move || {
            for mut reader in exports {
                let mut has_more = true;
                while has_more {
                    let (before, mut damage) = (reader.bytes_read, Vec::new());
                    let read = reader.read_many(&mut |fault| damage.push(fault));
                    has_more = matches!(read, Ok(Some(_)));
                    let batch = read.map(|records| Batch {
                        records: records.unwrap_or_default(),
                        damage,
                        bytes: reader.bytes_read - before,
                    });
                    if sender.send(batch).is_err() {
                        return;
                    }
                }
            }
        });
        Self {
            batches,
            records: Vec::new().into_iter(),
        }
    }

    /// `on_read` is told of each further run of bytes.
    pub(crate) fn next(
        &mut self,
        verdict: &mut Verdict,
        on_read: &mut impl FnMut(u64),
    ) -> Result<Option<Record>> {
        loop {
            if let Some(record) = self.records.next() {
                return Ok(Some(record));
            }
            let Some(batch) = self.batches.recv().ok().transpose()? else {
                return Ok(None);
            };
            batch
                .damage
                .into_iter()
                .for_each(|fault| verdict.damage.add(fault));
            on_read(batch.bytes);
            self.records = batch.records.into_iter();
        }
    }
}
