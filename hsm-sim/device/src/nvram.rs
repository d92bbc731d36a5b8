//! The NVRAM file: two slots, written in turn, so that a write that is cut short loses only itself.
//!
//! A slot is the SHA-256 of the rest, a count of writes, a length, and the bytes.

use std::fs::{File, OpenOptions};
use std::os::unix::fs::FileExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use muhar_pki::sha256;

const SLOT_BYTES: usize = 4096;
const MAX_BYTES: usize = 4000;

pub(crate) struct Nvram {
    file: File,
    writes: u64,
    contents: Vec<u8>,
}

impl Nvram {
    pub(crate) fn create(path: &Path) -> Result<()> {
        muhar_files::write_new_private(path, [slot(0, &[]), vec![0; SLOT_BYTES]].concat())
            .context("nvram_file")
    }

    /// Two devices on one file could each vouch for another history.
    pub(crate) fn open_alone(path: &Path) -> Result<Self> {
        let file = open(path, true)?;
        ensure!(
            file.try_lock().is_ok(),
            "nvram_file: a device is already running on {}",
            path.display()
        );
        Self::read(file)
    }

    pub(crate) fn open_to_read(path: &Path) -> Result<Self> {
        Self::read(open(path, false)?)
    }

    pub(crate) fn contents(&self) -> &[u8] {
        &self.contents
    }

    pub(crate) fn write(&mut self, bytes: &[u8]) -> Result<()> {
        ensure!(
            bytes.len() <= MAX_BYTES,
            "it has room for {MAX_BYTES} bytes"
        );
        let writes = self.writes + 1;
        self.file
            .write_all_at(&slot(writes, bytes), writes % 2 * SLOT_BYTES as u64)?;
        self.file.sync_data()?;
        (self.writes, self.contents) = (writes, bytes.into());
        Ok(())
    }

    fn read(file: File) -> Result<Self> {
        let mut slots = [[0; SLOT_BYTES]; 2];
        let read = file.read_exact_at(slots.as_flattened_mut(), 0).ok();
        let newest = read.and_then(|()| slots.iter().filter_map(parse).max());
        let (writes, contents) = newest.context("nvram_file is damaged; make a new one with `init`, and have the officers order a restore")?;
        // What a write that was cut short left in the page cache must not be acted on and then lost.
        file.sync_data().context("nvram_file")?;
        Ok(Self {
            file,
            writes,
            contents: contents.into(),
        })
    }
}

fn open(path: &Path, is_to_write: bool) -> Result<File> {
    let file = OpenOptions::new().read(true).write(is_to_write).open(path);
    file.with_context(|| {
        format!(
            "nvram_file: cannot open {}; a new device needs `init`",
            path.display()
        )
    })
}

fn slot(writes: u64, bytes: &[u8]) -> Vec<u8> {
    let mut rest = [
        &writes.to_be_bytes()[..],
        &(bytes.len() as u16).to_be_bytes(),
        bytes,
    ]
    .concat();
    rest.resize(SLOT_BYTES - 32, 0);
    [&sha256(&rest)[..], &rest].concat()
}

fn parse(slot: &[u8; SLOT_BYTES]) -> Option<(u64, &[u8])> {
    let (_, rest) = slot
        .split_first_chunk()
        .filter(|(hash, rest)| **hash == sha256(rest))?;
    let (writes, rest) = rest.split_first_chunk()?;
    let (length, rest) = rest.split_first_chunk()?;
    Some((
        u64::from_be_bytes(*writes),
        rest.get(..u16::from_be_bytes(*length).into())?,
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn write_that_is_cut_at_any_byte_leaves_the_old_contents_or_the_new() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("nvram");
        Nvram::create(&path).unwrap();
        let mut nvram = Nvram::open_alone(&path).unwrap();
        assert!(Nvram::open_alone(&path).is_err());
        assert!(nvram.write(&[1; MAX_BYTES + 1]).is_err());
        nvram.write(b"old").unwrap();
        let before = std::fs::read(&path).unwrap();
        nvram.write(&[7; MAX_BYTES]).unwrap();
        let after = std::fs::read(&path).unwrap();
        for cut in (0..=SLOT_BYTES).step_by(64) {
            std::fs::write(&path, [&after[..cut], &before[cut..]].concat()).unwrap();
            let expected: &[u8] = if cut == SLOT_BYTES {
                &[7; MAX_BYTES]
            } else {
                b"old"
            };
            assert_eq!(
                Nvram::open_to_read(&path).unwrap().contents(),
                expected,
                "{cut}"
            );
        }
        std::fs::write(&path, [0; 2 * SLOT_BYTES]).unwrap();
        assert!(Nvram::open_to_read(&path).is_err());
    }
}
