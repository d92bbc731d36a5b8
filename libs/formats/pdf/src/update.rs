//! An incremental update: new and changed objects, and their cross-reference section (ISO 32000-1, 7.5.6).

use std::collections::BTreeMap;

use crate::Warning;
use crate::document::Document;
use crate::error::{Result, unsupported};
use crate::object::{Dictionary, Id, Object};
use crate::standards::Standards;
use crate::stream::pack;
use crate::xref::Entry;

const OBJECTS_TO_A_STREAM: usize = 100;
/// What a trailer says of its own section, and so does not pass on.
const OF_ONE_SECTION: [&str; 8] = [
    "XRefStm",
    "Type",
    "W",
    "Index",
    "Length",
    "Filter",
    "DecodeParms",
    "DL",
];

pub(crate) struct Update<'a> {
    pub(crate) document: &'a Document<'a>,
    pub(crate) standards: Standards,
    next: u32,
    objects: BTreeMap<Id, Object>,
    /// The data of those objects that are streams.
    streams: BTreeMap<Id, Vec<u8>>,
    pub(crate) warnings: Vec<Warning>,
}

impl<'a> Update<'a> {
    pub(crate) fn new(document: &'a Document<'a>) -> Result<Self> {
        if document.index.trailer.has("AuthCode") {
            return Err(unsupported(
                "the PDF has an integrity code (ISO/TS 32004), which Muhar cannot renew, and readers would refuse it once signed. Ask its issuer for a copy without one",
            ));
        }
        Ok(Self {
            document,
            standards: Standards::of(document),
            next: document.index.size()?,
            objects: BTreeMap::new(),
            streams: BTreeMap::new(),
            warnings: Vec::new(),
        })
    }

    pub(crate) fn reserve(&mut self) -> Id {
        self.next += 1;
        Id(self.next - 1, 0)
    }

    pub(crate) fn set(&mut self, id: Id, value: impl Into<Object>) {
        self.objects.insert(id, value.into());
    }

    /// As [`Document::resolve`], with the changes so far.
    pub(crate) fn resolve(&self, value: &Object) -> Result<Object> {
        let changed = value.id().and_then(|id| self.objects.get(&id));
        match changed {
            Some(changed) => Ok(changed.clone()),
            None => self.document.resolve(value),
        }
    }

    pub(crate) fn dictionary(&self, id: Id) -> Result<Dictionary> {
        let value = self.resolve(&id.into())?;
        Ok(value.into_dictionary().unwrap_or_default())
    }

    pub(crate) fn add(&mut self, value: impl Into<Object>) -> Id {
        let id = self.reserve();
        self.set(id, value);
        id
    }

    /// It is compressed, unless the dictionary says that it already is.
    pub(crate) fn add_stream(&mut self, dictionary: Dictionary, data: &[u8]) -> Id {
        let (dictionary, data) = match dictionary.has("Filter") {
            true => (dictionary, data.into()),
            false => (dictionary.with("Filter", "FlateDecode"), pack(data)),
        };
        let id = self.add(dictionary);
        self.streams.insert(id, data);
        id
    }

    /// Adds to the array under a key. Gives the dictionary if that has changed, which it has not if the
    /// array is an object of its own and `is_shared` is false.
    pub(crate) fn append(
        &mut self,
        to: Dictionary,
        key: &str,
        item: Id,
        is_shared: bool,
    ) -> Result<Option<Dictionary>> {
        let old = self.resolve(to.get(key))?;
        let is_own = !is_shared && matches!(old, Object::Array(_));
        let own = to.get(key).id().filter(|_| is_own);
        let new = Object::Array([old.into_array(), vec![item.into()]].concat());
        let Some(id) = own else {
            return Ok(Some(to.with(key, new)));
        };
        self.set(id, new);
        Ok(None)
    }

    /// The bytes to put after the file's own. The section is of the same kind as the one before.
    pub(crate) fn finish(mut self) -> Vec<u8> {
        let (index, base) = (&self.document.index, self.document.bytes.len());
        let (mut output, mut rows) = (b"\n".to_vec(), Vec::new());
        let packed = self.repack();
        for (id, mut value) in std::mem::take(&mut self.objects) {
            let mut data = self.streams.remove(&id);
            if let Some(encryption) = &self.document.encryption {
                encryption.encrypt_strings(id, &mut value, self.document.as_written(id));
                data = data.map(|data| encryption.encrypt_stream(id, &data));
            }
            rows.push((id, base + output.len()));
            write_object(id, value, data.as_deref(), &mut output);
        }
        let start = base + output.len();
        let hash = hex::encode(&muhar_pki::sha256(&output)[..16]);
        let fresh = Object::verbatim(format!("<{hash}>"));
        let old = self.document.array(&index.trailer, "ID");
        let mut old = old.unwrap_or_default().into_iter();
        let original = old.next();
        // A linearised PDF/A-1 file has the same pair in its first trailer and its last.
        let kept = old.next().filter(|_| self.standards.archival == Some(1));
        // An encrypted file's key depends on the first, even on its absence.
        let original = original.or(self
            .document
            .encryption
            .as_ref()
            .map(|_| Object::string(&[])));
        let id = Object::Array(vec![
            original.unwrap_or(fresh.clone()),
            kept.unwrap_or(fresh),
        ]);
        let trailer = index.trailer.clone();
        let mut trailer = trailer.with("Prev", index.start).with("ID", id);
        for key in OF_ONE_SECTION {
            trailer.remove(key);
        }

        if index.is_stream {
            let own = self.reserve();
            rows.push((own, start));
            let loose = rows
                .into_iter()
                .map(|(id, offset)| (id.0, (1, offset as u32, id.1)));
            let (mut ranges, mut data) = (Vec::new(), Vec::new());
            for (number, (kind, place, rest)) in loose.chain(packed).collect::<BTreeMap<_, _>>() {
                ranges.extend([Object::from(number as usize), 1.into()]);
                data.push(kind);
                data.extend(place.to_be_bytes());
                data.extend(rest.to_be_bytes());
            }
            let trailer = trailer
                .with("Type", "XRef")
                .with("Size", self.next as usize)
                .with("W", Object::verbatim("[1 4 2]"))
                .with("Index", Object::Array(ranges));
            write_object(own, trailer.into(), Some(&data), &mut output);
        } else {
            output.extend(b"xref\n0 1\n0000000000 65535 f \n");
            for (Id(number, generation), offset) in rows {
                output.extend(format!("{number} 1\n{offset:010} {generation:05} n \n").bytes());
            }
            output.extend(b"trailer\n");
            Object::from(trailer.with("Size", self.next as usize)).write(&mut output);
            output.push(b'\n');
        }
        output.extend(format!("startxref\n{start}\n%%EOF\n").bytes());
        output
    }

    /// In an encrypted file, puts back in object streams what came from one: pyHanko takes a move out
    /// for a change. Gives each one's number and cross-reference row.
    fn repack(&mut self) -> Vec<(u32, (u8, u32, u16))> {
        let (document, mut rows) = (self.document, Vec::new());
        let was_packed = |id: &Id, value: &mut Object| {
            // `Prepared::open` must see that a field has seed values.
            let has_seeds = matches!(value, Object::Dictionary(field) if field.has("SV"));
            document.encryption.is_some()
                && !has_seeds
                && document.index.is_stream
                && matches!(
                    document.index.entries.get(&id.0),
                    Some(Entry::Packed { .. })
                )
        };
        let moved: Vec<_> = self.objects.extract_if(.., was_packed).collect();
        for group in moved.chunks(OBJECTS_TO_A_STREAM) {
            let (mut header, mut body) = (String::new(), Vec::new());
            for (id, value) in group {
                header += &format!("{} {} ", id.0, body.len());
                value.write(&mut body);
                body.push(b'\n');
            }
            let about = Dictionary::default()
                .with("Type", "ObjStm")
                .with("N", group.len())
                .with("First", header.len());
            let stream = self.add_stream(about, &[header.as_bytes(), &body].concat());
            rows.extend(
                group
                    .iter()
                    .zip(0..)
                    .map(|((id, _), at)| (id.0, (2, stream.0, at))),
            );
        }
        rows
    }
}

fn write_object(
    Id(number, generation): Id,
    value: Object,
    data: Option<&[u8]>,
    output: &mut Vec<u8>,
) {
    output.extend(format!("{number} {generation} obj\n").bytes());
    match (value, data) {
        (Object::Dictionary(dictionary), Some(data)) => {
            Object::from(dictionary.with("Length", data.len())).write(output);
            output.extend([b"\nstream\n", data, b"\nendstream"].concat());
        }
        (value, _) => value.write(output),
    }
    output.extend(b"\nendobj\n");
}
