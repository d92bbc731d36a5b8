//! An incremental update: new and changed objects, and their cross-reference section (ISO 32000-1, 7.5.6).

use std::collections::BTreeMap;

use crate::Warning;
use crate::document::Document;
use crate::error::Result;
use crate::object::{Dictionary, Id, Object};
use crate::stream::pack;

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
    next: u32,
    objects: BTreeMap<Id, Object>,
    pub(crate) warnings: Vec<Warning>,
}

impl<'a> Update<'a> {
    pub(crate) fn new(document: &'a Document<'a>) -> Result<Self> {
        Ok(Self {
            document,
            next: document.index.size()?,
            objects: BTreeMap::new(),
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
        self.add(match dictionary.has("Filter") {
            true => stream(dictionary, data),
            false => stream(dictionary.with("Filter", "FlateDecode"), &pack(data)),
        })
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
        for (id, value) in std::mem::take(&mut self.objects) {
            rows.push((id, base + output.len()));
            write_object(id, &value, &mut output);
        }
        let start = base + output.len();
        let hash = hex::encode(&muhar_pki::sha256(&output)[..16]);
        let fresh = Object::verbatim(format!("<{hash}>"));
        let old = self.document.array(&index.trailer, "ID");
        let original = old.unwrap_or_default().into_iter().next();
        let id = Object::Array(vec![original.unwrap_or(fresh.clone()), fresh]);
        let trailer = index.trailer.clone();
        let mut trailer = trailer.with("Prev", index.start).with("ID", id);
        for key in OF_ONE_SECTION {
            trailer.remove(key);
        }

        if index.is_stream {
            let own = self.reserve();
            rows.push((own, start));
            let (mut ranges, mut data) = (Vec::new(), Vec::new());
            for (Id(number, generation), offset) in rows {
                ranges.extend([Object::from(number as usize), 1.into()]);
                data.push(1);
                data.extend((offset as u32).to_be_bytes());
                data.extend(generation.to_be_bytes());
            }
            let trailer = trailer
                .with("Type", "XRef")
                .with("Size", self.next as usize)
                .with("W", Object::verbatim("[1 4 2]"))
                .with("Index", Object::Array(ranges));
            write_object(own, &stream(trailer, &data), &mut output);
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
}

fn stream(dictionary: Dictionary, data: &[u8]) -> Object {
    let mut written = Vec::new();
    Object::from(dictionary.with("Length", data.len())).write(&mut written);
    Object::Verbatim([&written, &b"\nstream\n"[..], data, b"\nendstream"].concat())
}

fn write_object(Id(number, generation): Id, value: &Object, output: &mut Vec<u8>) {
    output.extend(format!("{number} {generation} obj\n").bytes());
    value.write(output);
    output.extend(b"\nendobj\n");
}
