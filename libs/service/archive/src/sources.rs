//! A whole log for an export: from its database and its archive together, or from the archive alone.

use std::collections::HashMap;
use std::ops::Range;

use anyhow::{Context, Result, bail};
use futures_util::{TryStreamExt, stream};
use muhar_audit::Frontier;
use muhar_audit_writer::{Latest, STRETCH, Source, StoredLog};
use muhar_protocol::api::Published;
use tokio::sync::Mutex;

use crate::Archive;
use crate::archive::{overlapped, parse};
use crate::name::{self, FOLDER_SPAN, Name, Root};
use crate::object::Object;

pub struct WithArchive<'a>(pub &'a StoredLog, pub &'a Archive);

/// For a log whose database is lost.
pub struct Alone<'a> {
    archive: &'a Archive,
    head: Name,
    /// The log's root at the start of the head, and then at each stretch before it, as far as is known.
    roots: Mutex<Vec<Root>>,
}

impl Source for WithArchive<'_> {
    async fn latest(&self) -> Result<Latest> {
        self.0.latest().await
    }

    async fn tree_at(&self, size: u64) -> Result<Frontier> {
        let stored = self.0.frontier(size).await;
        Ok(match self.object_of(size).await? {
            Some(object) => object.tree_at(size),
            None => stored?,
        })
    }

    async fn lines(&self, range: Range<u64>) -> Result<Vec<String>> {
        by_stretch(range, async |part| {
            // In this order, since the stretch may be moving.
            let stored = self.0.entries(part.clone()).await?;
            let object = self.object_of(part.start).await?;
            Ok(object.map_or(stored, |object| lines_of(object, part)))
        })
        .await
    }
}

impl WithArchive<'_> {
    async fn object_of(&self, index: u64) -> Result<Option<Object>> {
        match self.0.object_of(index).await? {
            Some(name) => self.1.require(&parse(&name)?).await.map(Some),
            None => Ok(None),
        }
    }
}

impl<'a> Alone<'a> {
    /// Where the archive has several histories of the log, `size` chooses one.
    pub async fn open(archive: &'a Archive, log: &str, size: Option<u64>) -> Result<Self> {
        let mut heads = archive.list(&name::heads(log)).await?;
        heads.sort_by_key(|head| head.end);
        let sizes: Vec<_> = heads.iter().map(|head| head.end.to_string()).collect();
        heads.retain(|head| size.is_none_or(|size| size == head.end));
        match <[Name; 1]>::try_from(heads) {
            Ok([head]) => Ok(Self {
                archive,
                roots: Mutex::new(vec![head.before]),
                head,
            }),
            Err(_) if sizes.is_empty() => bail!("the archive has nothing of the log {log}"),
            Err(_) => bail!(
                "the archive has the log {log} as it stood at {} entries; choose one with --size",
                sizes.join(" and at ")
            ),
        }
    }

    /// It is the head for any entry after the last whole stretch.
    async fn object_of(&self, index: u64) -> Result<Object> {
        let whole = self.head.end / STRETCH;
        if index / STRETCH >= whole {
            return self.archive.require(&self.head).await;
        }
        let back = (whole - index / STRETCH) as usize;
        let mut roots = self.roots.lock().await;
        while roots.len() <= back {
            self.follow_back(&mut roots).await?;
        }
        let name = Name {
            is_head: false,
            end: (index / STRETCH + 1) * STRETCH,
            before: roots[back],
            after: roots[back - 1],
            log: self.head.log.clone(),
        };
        drop(roots);
        self.archive.require(&name).await
    }

    /// Through one folder. Each name gives the root that the one before it ends with.
    async fn follow_back(&self, roots: &mut Vec<Root>) -> Result<()> {
        let start = (self.head.end / STRETCH + 1 - roots.len() as u64) * STRETCH;
        let folder = name::folder(&self.head.log, start);
        let listed = self.archive.list(&folder).await?.into_iter();
        let listed: HashMap<_, _> = listed
            .map(|name| ((name.end, name.after), name.before))
            .collect();
        let floor = (start - start % FOLDER_SPAN).max(1);
        for end in (floor..=start).rev().step_by(STRETCH as usize) {
            let after = roots[roots.len() - 1];
            match listed.get(&(end, after)) {
                Some(&before) => roots.push(before),
                // It may be older than any that is wanted.
                None if end < start => break,
                None => bail!(
                    "the archive's object {folder}/{end:015}-*-{}.jsonl.zst is missing",
                    hex::encode(after)
                ),
            }
        }
        Ok(())
    }
}

impl Source for Alone<'_> {
    async fn latest(&self) -> Result<Latest> {
        let head = self.archive.require(&self.head).await?;
        let signed = head.signed.context("the head has no checkpoint")?;
        Ok(Latest {
            published: Published {
                log: self.head.log.clone(),
                key: signed.key,
                checkpoint: signed.checkpoint,
            },
            succession: signed.succession,
            size: self.head.end,
        })
    }

    async fn tree_at(&self, size: u64) -> Result<Frontier> {
        Ok(self.object_of(size).await?.tree_at(size))
    }

    async fn lines(&self, range: Range<u64>) -> Result<Vec<String>> {
        by_stretch(range, async |part| {
            Ok(lines_of(self.object_of(part.start).await?, part))
        })
        .await
    }
}

async fn by_stretch(
    range: Range<u64>,
    read: impl AsyncFn(Range<u64>) -> Result<Vec<String>>,
) -> Result<Vec<String>> {
    let firsts = (range.start - range.start % STRETCH..range.end).step_by(STRETCH as usize);
    let parts = firsts.map(|first| read(first.max(range.start)..range.end.min(first + STRETCH)));
    overlapped(stream::iter(parts)).try_concat().await
}

fn lines_of(object: Object, part: Range<u64>) -> Vec<String> {
    let numbered = (object.before.size()..).zip(object.lines);
    numbered
        .filter(|(index, _)| part.contains(index))
        .map(|(_, line)| line)
        .collect()
}
