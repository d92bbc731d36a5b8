//! Where each object is: cross-reference tables and streams, newest first (ISO 32000-1, 7.5).

use std::collections::{HashMap, HashSet};

use memchr::memmem;

use crate::error::{Result, damaged, unsupported};
use crate::object::{Dictionary, Id, is_space};
use crate::stream::{Budget, unpack};
use crate::syntax::Reader;

/// PDF's own limit (annex C).
const MAX_OBJECTS: usize = 8_388_607;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Entry {
    Free,
    At { offset: u32, generation: u16 },
    Packed { stream: u32 },
}

#[derive(Default)]
pub(crate) struct Index {
    pub(crate) entries: HashMap<u32, Entry>,
    /// Of the newest section, as are the next two.
    pub(crate) trailer: Dictionary,
    pub(crate) start: usize,
    pub(crate) is_stream: bool,
    /// How many bytes follow the last `%%EOF`, if they are more than padding.
    pub(crate) tail: usize,
}

type Section = (Vec<(u32, Entry)>, Dictionary);

impl Index {
    /// `bytes` start at the header, from which offsets count.
    pub(crate) fn read(bytes: &[u8], budget: &Budget) -> Result<Self> {
        let (start, tail) = last_start(bytes)
            .ok_or_else(|| damaged("its end is missing, as if it was cut short"))?;
        let mut index = Self {
            start,
            tail,
            ..Self::default()
        };
        let (mut next, mut seen) = (Some(index.start), HashSet::new());
        while let Some(start) = next {
            if !seen.insert(start) {
                return Err(damaged("its cross-reference sections form a loop"));
            }
            let mut reader = Reader::new(bytes, start);
            let is_stream = !reader.take("xref");
            let (mut entries, trailer) = if is_stream {
                stream(&mut reader, budget)?
            } else {
                table(&mut reader)?
            };
            budget.spend(reader.at.saturating_sub(start))?;
            // A hybrid file's table calls free the objects that are in its stream.
            if let Some(hidden) = trailer.get("XRefStm").size() {
                entries.sort_by_key(|(_, entry)| matches!(entry, Entry::Free));
                let used = entries.partition_point(|(_, entry)| !matches!(entry, Entry::Free));
                let (packed, _) = stream(&mut Reader::new(bytes, hidden), budget)?;
                entries.splice(used..used, packed);
            }
            budget.spend(entries.len() * 16)?;
            index.entries.reserve(entries.len());
            for (number, entry) in entries {
                index.entries.entry(number).or_insert(entry);
            }
            next = trailer.get("Prev").size().filter(|&start| start > 0);
            if start == index.start {
                (index.trailer, index.is_stream) = (trailer, is_stream);
            }
        }
        index.check(bytes, budget).map(|()| index)
    }

    /// The lowest number that no object has had.
    pub(crate) fn size(&self) -> Result<u32> {
        let highest = self.entries.keys().max();
        let next = highest.map_or(1, |&number| number as usize + 1);
        let stated = self.trailer.get("Size").size().unwrap_or(0);
        Ok(bounded(next.max(stated))? as u32)
    }

    /// A reader that meets a wrong entry rebuilds the index, and may then show another document.
    fn check(&self, bytes: &[u8], budget: &Budget) -> Result<()> {
        let mut lowest_wrong = None::<u32>;
        for (&number, &entry) in &self.entries {
            let is_right = match entry {
                Entry::Free => true,
                Entry::At { offset, generation } => {
                    let mut reader = Reader::new(bytes, offset as usize);
                    let found = reader.object_start();
                    budget.spend(reader.at.saturating_sub(offset as usize))?;
                    found == Some(Id(number, generation))
                }
                Entry::Packed { stream } => {
                    matches!(self.entries.get(&stream), Some(Entry::At { .. }))
                }
            };
            if !is_right {
                lowest_wrong = Some(lowest_wrong.map_or(number, |lowest| lowest.min(number)));
            }
        }
        lowest_wrong.map_or(Ok(()), |number| {
            Err(damaged(format!(
                "object {number} is not where its cross-reference entry says"
            )))
        })
    }
}

/// Where the newest section starts, and the length of the tail. Web servers append pages of their own.
fn last_start(bytes: &[u8]) -> Option<(usize, usize)> {
    let after = &bytes[memmem::rfind(bytes, b"startxref")? + "startxref".len()..];
    let tail = &after[memmem::find(after, b"%%EOF")? + "%%EOF".len()..];
    // What starts like an object or a table belongs to an update whose own end is missing.
    let first = Reader::new(tail, 0).word();
    let starts_object = |at: usize| {
        let line = memchr::memrchr2(b'\r', b'\n', &tail[at.saturating_sub(24)..at]);
        line.is_some_and(|line| {
            let mut reader = Reader::new(&tail[..at + 4], at.saturating_sub(24) + line);
            reader.object_start().is_some()
        })
    };
    if first == b"xref"
        || Reader::new(tail, 0).object_start().is_some()
        || memmem::find_iter(tail, b" obj").any(starts_object)
    {
        return None;
    }
    let is_padding = tail.iter().all(|&byte| is_space(byte));
    let start = Reader::new(after, 0).integer()?;
    Some((start, if is_padding { 0 } else { tail.len() }))
}

fn table(reader: &mut Reader<'_>) -> Result<Section> {
    let malformed = || damaged("a cross-reference table is malformed");
    let mut entries = Vec::new();
    while !reader.take("trailer") {
        let first: u32 = reader.integer().ok_or_else(malformed)?;
        let count: u32 = reader.integer().ok_or_else(malformed)?;
        for number in first..bounded(first as usize + count as usize)? as u32 {
            let offset = reader.integer().ok_or_else(malformed)?;
            let generation: u32 = reader.integer().ok_or_else(malformed)?;
            entries.push(match (reader.word(), offset, generation.try_into()) {
                // Some programs write an unused number as in use at offset 0.
                (b"f", ..) | (b"n", 0, _) => (number, Entry::Free),
                (b"n", _, Ok(generation)) => (number, Entry::At { offset, generation }),
                _ => return Err(malformed()),
            });
        }
    }
    let trailer = reader.value()?.into_dictionary().ok_or_else(malformed)?;
    Ok((entries, trailer))
}

fn stream(reader: &mut Reader<'_>, budget: &Budget) -> Result<Section> {
    let malformed = || damaged("a cross-reference stream is malformed");
    let start = reader.at;
    reader
        .object_start()
        .ok_or_else(|| damaged("its cross-reference section is not where the file says"))?;
    let dictionary = reader
        .value()?
        .into_dictionary()
        .filter(|found| found.get("Type").is("XRef"))
        .ok_or_else(malformed)?;
    budget.spend(reader.at - start)?;
    let data = reader.stream_data().ok_or_else(malformed)?;
    let data = unpack(&dictionary, data, budget)?;
    let sizes = |key| {
        let items = dictionary.get(key).clone().into_array();
        let sizes: Option<Vec<_>> = items.iter().map(|size| size.size()).collect();
        sizes.ok_or_else(malformed)
    };
    let [kind @ 0..=8, place @ 1..=8, rest @ 0..=8] = sizes("W")?[..] else {
        return Err(malformed());
    };
    let ranges = if dictionary.has("Index") {
        sizes("Index")?
    } else {
        vec![0, dictionary.get("Size").size().ok_or_else(malformed)?]
    };

    let field = |bytes: &[u8]| bytes.iter().fold(0, |sum, &b| sum << 8 | u64::from(b));
    let mut rows = data.chunks_exact(kind + place + rest);
    let mut entries = Vec::new();
    for &[first, count] in ranges.as_chunks().0 {
        bounded(entries.len().saturating_add(count))?;
        for number in first..bounded(first.saturating_add(count))? {
            let row = rows.next().ok_or_else(malformed)?;
            let second = || u32::try_from(field(&row[kind..kind + place])).map_err(|_| malformed());
            let entry = match if kind == 0 { 1 } else { field(&row[..kind]) } {
                1 if second()? > 0 => Entry::At {
                    offset: second()?,
                    generation: field(&row[kind + place..]) as u16,
                },
                2 => Entry::Packed { stream: second()? },
                _ => Entry::Free,
            };
            entries.push((number as u32, entry));
        }
    }
    Ok((entries, dictionary))
}

fn bounded(count: usize) -> Result<usize> {
    let over = || unsupported(format!("the PDF numbers more than {MAX_OBJECTS} objects"));
    (count <= MAX_OBJECTS).then_some(count).ok_or_else(over)
}
