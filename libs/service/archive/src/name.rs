//! What an object is called.

use std::fmt;

use muhar_audit::Frontier;

const ENDING: &str = ".jsonl.zst";
/// Of entries, to a folder.
pub(crate) const FOLDER_SPAN: u64 = 1_000_000;

/// The first half of a tree's root.
pub(crate) type Root = [u8; 16];

#[derive(Clone, Debug, Eq, PartialEq)]
pub(crate) struct Name {
    /// Like `sam/1`.
    pub(crate) log: String,
    /// Whether it has a checkpoint and the entries after the last whole stretch.
    pub(crate) is_head: bool,
    /// The size of the log with its entries.
    pub(crate) end: u64,
    pub(crate) before: Root,
    pub(crate) after: Root,
}

impl Name {
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let (rest, file) = text.strip_suffix(ENDING)?.rsplit_once('/')?;
        let (log, folder) = rest.rsplit_once('/')?;
        let [end, before, after] = file.split('-').collect::<Vec<_>>()[..] else {
            return None;
        };
        let root = |text| hex::decode(text).ok()?.try_into().ok();
        let name = Self {
            log: log.into(),
            is_head: folder == "heads",
            end: end.parse().ok()?,
            before: root(before)?,
            after: root(after)?,
        };
        (name.to_string() == text).then_some(name)
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let folder = match self.is_head {
            true => heads(&self.log),
            false => folder(&self.log, self.end),
        };
        let [before, after] = [self.before, self.after].map(hex::encode);
        write!(f, "{folder}/{:015}-{before}-{after}{ENDING}", self.end)
    }
}

pub(crate) fn heads(log: &str) -> String {
    format!("{log}/heads")
}

/// Of the stretch that ends there.
pub(crate) fn folder(log: &str, end: u64) -> String {
    format!("{log}/{:09}", end / FOLDER_SPAN)
}

pub(crate) fn root(tree: &Frontier) -> Root {
    std::array::from_fn({
        let whole = tree.root().0;
        move |at| whole[at]
    })
}
