//! A PDF whose objects are read only when they are asked for.

use std::borrow::Cow;
use std::cell::RefCell;
use std::collections::HashMap;

use crate::encryption::Encryption;
use crate::error::{Result, damaged, unsupported};
use crate::object::{Dictionary, Id, Object};
use crate::stream::{Budget, MAX_UNPACKED, unpack};
use crate::syntax::{Reader, bytes_of};
use crate::xref::{Entry, Index};
use crate::{Error, MAX_BYTES, Password};

pub(crate) struct Document<'a> {
    /// From the header on.
    pub(crate) bytes: &'a [u8],

    pub(crate) has_prefix: bool,
    pub(crate) index: Index,
    pub(crate) encryption: Option<Encryption>,
    budget: Budget,
    /// Object streams that have been unpacked, and their size in all.
    packs: RefCell<(HashMap<u32, Pack>, usize)>,
}

struct Pack {
    /// None if it was never compressed. Then the offsets are in the file.
    data: Option<Vec<u8>>,
    offsets: HashMap<u32, usize>,
}

impl<'a> Document<'a> {
    pub(crate) fn open(file: &'a [u8], password: Option<&Password>) -> Result<Self> {
        let lead =
            memchr::memmem::find(&file[..file.len().min(1029)], b"%PDF-").ok_or(Error::NotPdf)?;
        if file.len() > MAX_BYTES {
            return Err(unsupported("the PDF is larger than 2 GiB"));
        }
        let bytes = &file[lead..];
        let budget = Budget::for_file(file.len());
        let index = Index::read(bytes, &budget)?;
        let mut document = Self {
            bytes,
            has_prefix: lead > 0,
            index,
            encryption: None,
            budget,
            packs: RefCell::default(),
        };
        let trailer = &document.index.trailer;
        if trailer.has("Encrypt") {
            // The handler, its crypt filters, each of those, and their values.
            let handler = document
                .inlined(trailer.get("Encrypt"), 4)?
                .into_dictionary();
            let id = document.array(trailer, "ID")?.first().and_then(bytes_of);
            let encryption = Encryption::new(
                &handler.unwrap_or_default(),
                id.unwrap_or_default(),
                password,
            )?;
            document.encryption = Some(encryption);
        }
        Ok(document)
    }

    pub(crate) fn catalog(&self) -> Result<(Id, Dictionary)> {
        let root = self.index.trailer.get("Root");
        root.id()
            .zip(self.resolve(root)?.into_dictionary())
            .ok_or_else(|| damaged("it has no catalog"))
    }

    /// The value, or the one that it refers to. A reference to nothing is null.
    pub(crate) fn resolve(&self, value: &Object) -> Result<Object> {
        let Object::Reference(Id(number, wanted)) = *value else {
            return Ok(value.clone());
        };
        match self.index.entries.get(&number) {
            Some(&Entry::At { generation, .. }) if generation == wanted => {
                let (mut value, _) = self.in_file(number)?;
                if let Some(encryption) = &self.encryption {
                    encryption.decrypt_strings(Id(number, generation), &mut value);
                }
                Ok(value)
            }
            Some(&Entry::Packed { stream }) if wanted == 0 => self.packed(number, stream),
            _ => Ok(Object::Null),
        }
    }

    pub(crate) fn get(&self, from: &Dictionary, key: &str) -> Result<Object> {
        self.resolve(from.get(key))
    }

    /// Empty if it is anything else.
    pub(crate) fn array(&self, from: &Dictionary, key: &str) -> Result<Vec<Object>> {
        Ok(self.get(from, key)?.into_array())
    }

    /// Empty if it is anything else.
    pub(crate) fn dictionary(&self, value: &Object) -> Result<Dictionary> {
        Ok(self.resolve(value)?.into_dictionary().unwrap_or_default())
    }

    /// With its strings still encrypted. Null unless it stands by itself in the file.
    pub(crate) fn as_written(&self, Id(number, _): Id) -> Object {
        self.in_file(number)
            .map_or(Object::Null, |(value, _)| value)
    }

    /// A stream's dictionary and its data, decrypted but still packed. None for any other object.
    pub(crate) fn stream(&self, number: u32) -> Result<Option<(Dictionary, Cow<'a, [u8]>)>> {
        let Some(&Entry::At { generation, .. }) = self.index.entries.get(&number) else {
            return Ok(None);
        };
        let (value, mut reader) = self.in_file(number)?;
        let Some((dictionary, rest)) = value.into_dictionary().zip(reader.stream_data()) else {
            return Ok(None);
        };
        // An object stream's length is never in one (7.5.7), so this cannot go round in a circle.
        let length = match dictionary.get("Length") {
            Object::Reference(id) if dictionary.has("First") => self.as_written(*id),
            length => self.resolve(length)?,
        };
        let data = length.size().and_then(|length| rest.get(..length));
        let data = data.ok_or_else(|| damaged(format!("stream {number} has a wrong length")))?;
        self.budget.spend(data.len())?;
        let data = match &self.encryption {
            Some(encryption) => encryption
                .decrypt_stream(Id(number, generation), &dictionary, data)?
                .into(),
            None => data.into(),
        };
        Ok(Some((dictionary, data)))
    }

    /// The data of the stream that the value refers to.
    pub(crate) fn unpacked(&self, value: &Object) -> Result<Option<Vec<u8>>> {
        let stream = value
            .id()
            .map(|id| self.stream(id.0))
            .transpose()?
            .flatten();
        let unpacked =
            |(about, data): (_, Cow<'_, _>)| Ok(unpack(&about, &data, &self.budget)?.into());
        stream.map(unpacked).transpose()
    }

    /// With each reference in its dictionaries resolved, to that depth.
    fn inlined(&self, value: &Object, depth: usize) -> Result<Object> {
        let mut value = self.resolve(value)?;
        if let (Object::Dictionary(dictionary), 2..) = (&mut value, depth) {
            for (_, each) in &mut dictionary.0 {
                *each = self.inlined(each, depth - 1)?;
            }
        }
        Ok(value)
    }

    fn in_file(&self, number: u32) -> Result<(Object, Reader<'a>)> {
        let Some(&Entry::At { offset, .. }) = self.index.entries.get(&number) else {
            return Err(damaged(format!("object {number} is missing")));
        };
        let mut reader = Reader::new(self.bytes, offset as usize);
        reader.object_start();
        Ok((self.read(number, &mut reader, offset as usize)?, reader))
    }

    fn packed(&self, number: u32, stream: u32) -> Result<Object> {
        let (packs, size) = &mut *self.packs.borrow_mut();
        if !packs.contains_key(&stream) {
            if *size > MAX_UNPACKED {
                (*packs, *size) = Default::default();
            }
            let pack = self.unpack(stream)?;
            *size += 24 * pack.offsets.len() + pack.data.as_ref().map_or(0, Vec::len);
            packs.insert(stream, pack);
        }
        let pack = &packs[&stream];
        let absent = || damaged(format!("object {number} is not in its object stream"));
        let offset = *pack.offsets.get(&number).ok_or_else(absent)?;
        let data = pack.data.as_deref().unwrap_or(self.bytes);
        self.read(number, &mut Reader::new(data, offset), offset)
    }

    fn unpack(&self, stream: u32) -> Result<Pack> {
        let malformed = || damaged(format!("object stream {stream} is malformed"));
        let (dictionary, mut reader) = self.in_file(stream)?;
        let dictionary = dictionary.into_dictionary().ok_or_else(malformed)?;
        let count = dictionary.get("N").size().ok_or_else(malformed)?;
        let first = dictionary.get("First").size().ok_or_else(malformed)?;
        let data = if self.encryption.is_some() {
            let (_, data) = self.stream(stream)?.ok_or_else(malformed)?;
            Cow::Owned(unpack(&dictionary, &data, &self.budget)?.into_owned())
        } else {
            let rest = reader.stream_data().ok_or_else(malformed)?;
            unpack(&dictionary, rest, &self.budget)?
        };
        self.budget.spend(count.saturating_mul(24))?;
        let first = match &data {
            Cow::Borrowed(rest) => first.saturating_add(self.bytes.len() - rest.len()),
            Cow::Owned(_) => first,
        };
        let mut header = Reader::new(&data, 0);
        let offsets =
            (0..count).map(|_| Some((header.integer()?, first.checked_add(header.integer()?)?)));
        let offsets = offsets.collect::<Option<_>>().ok_or_else(malformed)?;
        self.budget.spend(header.at)?;
        let data = match data {
            Cow::Owned(unpacked) => Some(unpacked),
            Cow::Borrowed(_) => None,
        };
        Ok(Pack { data, offsets })
    }

    fn read(&self, number: u32, reader: &mut Reader<'_>, start: usize) -> Result<Object> {
        let value = reader.value().map_err(|error| match error {
            Error::Damaged(_) => damaged(format!("object {number} is malformed or cut short")),
            other => other,
        })?;
        self.budget.spend(reader.furthest().saturating_sub(start))?;
        Ok(value)
    }
}
