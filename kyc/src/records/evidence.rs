//! An application's files. They are encrypted under a key of its own, which the token seals.

use jiff::Timestamp;
use muhar_database::{Statement, Store, sql};
use muhar_protocol::api::Refusal;
use muhar_protocol::{DataKey, Digest, hash_fields};
use serde::{Deserialize, Serialize};

use crate::rules::fields::{self, Flaw};
use crate::rules::media_type::media_type;

/// Every part but a file's last has this size, which a slow phone can send within the KMS's 30 s.
pub(crate) const PART_BYTES: usize = 256 << 10;
const MAX_FILES: usize = 16;
const MAX_TOTAL_BYTES: usize = 128 << 20;

#[derive(Clone, Copy, Deserialize, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Role {
    Photo,
    Video,
    Identity,
    Residence,
    /// Proof that the organisation exists.
    Existence,
    /// What makes the person its signatory.
    Authority,
    /// What UIDAI or a bank signed.
    Source,
    PanCheck,
}

#[derive(Deserialize, Serialize)]
pub(crate) struct Evidence {
    id: Digest,
    key: DataKey,
    pub(crate) files: Vec<File>,
}

#[derive(Deserialize, Serialize)]
pub(crate) struct File {
    pub(crate) role: Role,
    /// Judged from its first bytes, and never from what the sender says.
    pub(crate) media_type: String,
    pub(crate) size: usize,
}

impl Evidence {
    pub(crate) fn new() -> Self {
        Self {
            id: Digest::random(),
            key: DataKey::random(),
            files: Vec::new(),
        }
    }

    pub(crate) fn find(&self, role: Role) -> Option<usize> {
        self.files.iter().position(|file| file.role == role)
    }

    /// A file that the service itself has read.
    pub(crate) fn add(&mut self, role: Role, content: &[u8], expires: Timestamp) -> Vec<Statement> {
        self.files.push(File {
            role,
            media_type: media_type(content).into(),
            size: 0,
        });
        let parts = content.chunks(PART_BYTES);
        parts.map(|part| self.append(part, expires)).collect()
    }

    /// One part of an applicant's file. Offset 0 starts a new one.
    pub(crate) fn upload(
        &mut self,
        role: Role,
        offset: usize,
        part: &[u8],
        expires: Timestamp,
    ) -> Result<Statement, Flaw> {
        let (kind, field) = (media_type(part), role.field());
        let (fits, limit, rule) = match role {
            Role::Photo => (
                kind.starts_with("image"),
                2 << 20,
                "A photograph is a JPEG or PNG of up to 2 MB.",
            ),
            Role::Video => (
                kind.starts_with("video"),
                64 << 20,
                "A video is an MP4, MOV or WebM of up to 64 MB.",
            ),
            _ => (
                kind.starts_with("image") || kind.ends_with("pdf"),
                16 << 20,
                "A document is a PDF, JPEG or PNG of up to 16 MB.",
            ),
        };
        let require = |is_met, rule| fields::require(is_met, field, rule);
        let end = offset.saturating_add(part.len());
        require((fits || offset > 0) && end <= limit, rule)?;
        let total = self.files.iter().map(|file| file.size).sum::<usize>() + part.len();
        require(
            total <= MAX_TOTAL_BYTES && (offset > 0 || self.files.len() < MAX_FILES),
            "An application has at most 16 files, and 128 MB in all. Choose fewer or smaller ones.",
        )?;
        let last = self.files.last().map(|file| (file.role, file.size));
        let follows = offset == 0 || last == Some((role, offset));
        require(
            follows && offset.is_multiple_of(PART_BYTES) && (1..=PART_BYTES).contains(&part.len()),
            "The upload was interrupted. Please send it again.",
        )?;
        if offset == 0 {
            self.files.push(File {
                role,
                media_type: kind.into(),
                size: 0,
            });
        }
        Ok(self.append(part, expires))
    }

    pub(crate) async fn part(
        &self,
        store: &Store,
        file: usize,
        part: usize,
    ) -> Result<Vec<u8>, Refusal> {
        let query =
            sql("SELECT content FROM evidence WHERE locker = $1 AND file = $2 AND part = $3");
        let query = query.bind(self.id).bind(file as i64).bind(part as i64);
        let row = store.row(query).await?;
        let sealed: Option<Vec<u8>> = row.map(|row| row.get("content")).transpose()?;
        let content = sealed.and_then(|sealed| self.key.open(&context(file, part).0, &sealed));
        let mut content = content.ok_or(muhar_hsm::Error::Tampered)?;
        Ok(std::mem::take(&mut *content))
    }

    pub(crate) async fn read(&self, store: &Store, role: Role) -> Result<Option<Vec<u8>>, Refusal> {
        let (Some(file), mut content) = (self.find(role), Vec::new()) else {
            return Ok(None);
        };
        for part in 0..self.files[file].size.div_ceil(PART_BYTES) {
            content.extend(self.part(store, file, part).await?);
        }
        Ok(Some(content))
    }

    pub(crate) fn keep_until(&self, expires: Timestamp) -> Statement {
        sql("UPDATE evidence SET expires = $2 WHERE locker = $1")
            .bind(self.id)
            .bind(expires)
    }

    /// Leaves the files that come before the first of these roles.
    pub(crate) fn discard(&mut self, roles: &[Role]) -> Statement {
        let is_kept = |file: &&File| !roles.contains(&file.role);
        let kept = self.files.iter().take_while(is_kept).count();
        self.files.truncate(kept);
        sql("DELETE FROM evidence WHERE locker = $1 AND file >= $2")
            .bind(self.id)
            .bind(self.files.len() as i64)
    }

    pub(crate) fn empty(&mut self) -> Statement {
        sql("DELETE FROM evidence WHERE locker = $1").bind(std::mem::replace(self, Self::new()).id)
    }

    fn append(&mut self, content: &[u8], expires: Timestamp) -> Statement {
        let file = self.files.len() - 1;
        let part = self.files[file].size / PART_BYTES;
        self.files[file].size += content.len();
        let sealed = self.key.seal(&context(file, part).0, content);
        sql("INSERT INTO evidence VALUES ($1, $2, $3, $4, $5) ON CONFLICT DO NOTHING")
            .bind(self.id)
            .bind(file as i64)
            .bind(part as i64)
            .bind(expires)
            .bind(&sealed[..])
            .guarded()
    }
}

impl Role {
    pub(crate) fn field(self) -> &'static str {
        [
            "photo",
            "video",
            "identity",
            "residence",
            "existence",
            "authority",
            "source",
            "pan-check",
        ][self as usize]
    }
}

fn context(file: usize, part: usize) -> Digest {
    hash_fields(&[
        b"muhar/1 evidence",
        &(file as u64).to_be_bytes(),
        &(part as u64).to_be_bytes(),
    ])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn upload_is_held_to_its_type_order_and_size() {
        let (mut evidence, mut part) = (Evidence::new(), vec![0; PART_BYTES]);
        let mut send =
            |role, offset, part: &[u8]| evidence.upload(role, offset, part, Timestamp::MAX).is_ok();
        assert!(!send(Role::Identity, 0, b"<html><script>") && !send(Role::Photo, 0, b"%PDF-1.7"));
        part[..3].copy_from_slice(&[0xff, 0xd8, 0xff]);
        let verdicts = [1, 0, 2, 1, 1].map(|number| send(Role::Photo, number * PART_BYTES, &part));
        assert_eq!(verdicts, [false, true, false, true, false]);
        assert_eq!(
            (2..20)
                .filter(|number| send(Role::Photo, number * PART_BYTES, &part))
                .count(),
            6
        );
        assert_eq!(
            (0..20)
                .filter(|_| send(Role::Identity, 0, b"%PDF-1.7"))
                .count(),
            MAX_FILES - 1
        );
    }
}
