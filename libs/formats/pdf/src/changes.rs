//! What became of a PDF after one of its signatures.
//!
//! It walks all that the signed revision could reach, beside the file as it is now. A few keys may
//! differ, each in one kind of object. Any other difference counts, whether or not a page shows it.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use crate::document::Document;
use crate::error::Result;
use crate::form::{Field, Form, is_timestamp};
use crate::object::{Dictionary, Id, Object};
use crate::syntax::bytes_of;
use crate::xref::Entry;
use crate::{Password, pages};

/// In the catalog. None of them decides what a page shows.
const UNSHOWN: [&str; 4] = ["DSS", "Extensions", "Metadata", "Version"];
/// In a field or its widget.
const OF_A_VALUE: [&str; 4] = ["V", "AP", "AS", "Ff"];
/// In the form. They matter only to fields of text.
const FORM_DEFAULTS: [&str; 3] = ["DA", "DR", "Q"];

/// Each takes in those before it.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub enum Extent {
    Nothing,
    /// Or document timestamps, or metadata.
    ValidationData,
    /// Or fields for them. Their stamps may cover part of a page.
    Signatures,
    FormValues,
    /// Or it cannot be told.
    Other,
}

#[doc(hidden)]
pub struct Changes {
    pub extent: Extent,
    /// By a certification or a lock that the signed revision had.
    pub is_forbidden: bool,
    /// For [`Extent::Other`].
    pub cause: Option<String>,
}

impl Changes {
    pub(crate) fn other(cause: impl Into<String>) -> Self {
        Self {
            cause: Some(cause.into()),
            ..Self::of(Extent::Other)
        }
    }

    fn of(extent: Extent) -> Self {
        Self {
            extent,
            is_forbidden: false,
            cause: None,
        }
    }
}

/// `field` is the signature's, and `length` where its revision ends.
pub(crate) fn after(file: &[u8], length: usize, field: Id, password: Option<&Password>) -> Changes {
    if length == file.len() {
        return Changes::of(Extent::Nothing);
    }
    let compare = || {
        let old = Document::open(&file[..length], password)?;
        let new = Document::open(file, password)?;
        let forms = [
            Form::read(&old, &old.catalog()?.1)?,
            Form::read(&new, &new.catalog()?.1)?,
        ];
        if new.index.tail > 0 || new.index.start == old.index.start {
            return Ok(Changes::other("bytes were added after the PDF's end"));
        }
        if !forms[0]
            .signatures
            .iter()
            .any(|own| own.id == field && own.is_signed)
        {
            return Ok(Changes::other("its own field is not in what it signed"));
        }
        Comparison::new([&old, &new], &forms)?.run()
    };
    compare().unwrap_or_else(|error| {
        Changes::other(format!(
            "it cannot be compared with what was signed: {error}"
        ))
    })
}

#[derive(Clone, Copy)]
enum Role<'a> {
    Catalog,
    Page,
    /// Or one of its widgets. It is not a signature that was already there.
    Field(&'a Field, Extent),
}

struct Comparison<'a> {
    old: &'a Document<'a>,
    new: &'a Document<'a>,
    form: &'a Form,
    roles: HashMap<Id, Role<'a>>,
    /// The signature fields that have been added, by their own ids and their widgets'.
    added: HashMap<Id, &'a Field>,
    seen: HashSet<Id>,
    waiting: Vec<Id>,
    changes: Changes,
}

impl<'a> Comparison<'a> {
    fn new([old, new]: [&'a Document<'a>; 2], [form, later]: &'a [Form; 2]) -> Result<Self> {
        let ids = |field: &'a Field| {
            field
                .widgets
                .iter()
                .chain([&field.id])
                .map(move |&id| (id, field))
        };
        let (root, catalog) = old.catalog()?;
        let mut roles = HashMap::new();
        let empty = form.signatures.iter().filter(|field| !field.is_signed);
        roles.extend(
            empty
                .flat_map(ids)
                .map(|(id, field)| (id, Role::Field(field, Extent::Signatures))),
        );
        roles.extend(
            form.others
                .iter()
                .flat_map(ids)
                .map(|(id, field)| (id, Role::Field(field, Extent::FormValues))),
        );
        roles.extend(
            pages::read(old, &catalog)?
                .iter()
                .map(|page| (page.id, Role::Page)),
        );
        roles.insert(root, Role::Catalog);
        let is_new = |id: Id| matches!(old.index.entries.get(&id.0), None | Some(Entry::Free));
        let added = later.signatures.iter().filter(|field| is_new(field.id));
        Ok(Self {
            old,
            new,
            form,
            roles,
            added: added.flat_map(ids).filter(|&(id, _)| is_new(id)).collect(),
            seen: HashSet::new(),
            waiting: Vec::new(),
            changes: Changes::of(Extent::ValidationData),
        })
    }

    fn run(mut self) -> Result<Changes> {
        for key in ["Root", "Encrypt"] {
            if !self.is_same(
                self.old.index.trailer.get(key),
                self.new.index.trailer.get(key),
            ) {
                return Ok(Changes::other(format!("its trailer has another {key}")));
            }
        }
        while let Some(id) = self.waiting.pop() {
            if !self.is_allowed(id)? {
                return Ok(Changes::other(format!(
                    "object {} is not as it was signed",
                    id.0
                )));
            }
        }
        self.changes.is_forbidden |=
            self.form.closure.is_some() && self.changes.extent > Extent::ValidationData;
        Ok(self.changes)
    }

    fn is_allowed(&mut self, id: Id) -> Result<bool> {
        let old = self.old.resolve(&id.into())?;
        let places = [self.old, self.new].map(|document| document.index.entries.get(&id.0));
        let is_in_place = matches!(places[0], Some(Entry::At { .. })) && places[0] == places[1];
        if !is_in_place
            && self.old.stream(id.0)?.map(|(_, data)| data)
                != self.new.stream(id.0)?.map(|(_, data)| data)
        {
            return Ok(false);
        }
        let new = if is_in_place {
            old.clone()
        } else {
            self.new.resolve(&id.into())?
        };
        let (Some(&role), Object::Dictionary(old), Object::Dictionary(new)) =
            (self.roles.get(&id), &old, &new)
        else {
            return Ok(self.is_same(&old, &new));
        };
        Ok(match role {
            Role::Catalog => {
                self.is_same_but(old, new, &[&UNSHOWN[..], &["AcroForm"]].concat())
                    && self.is_form_allowed(old, new)?
            }
            Role::Page => {
                self.is_same_but(old, new, &["Annots"])
                    && self.has_only_grown(old, new, "Annots")?
            }
            Role::Field(field, extent) => {
                for key in OF_A_VALUE {
                    if !self.is_same(old.get(key), new.get(key)) {
                        self.note(field, extent);
                    }
                }
                self.is_same_but(old, new, &OF_A_VALUE)
            }
        })
    }

    fn is_form_allowed(&mut self, old: &Dictionary, new: &Dictionary) -> Result<bool> {
        let old = self.old.dictionary(old.get("AcroForm"))?;
        let new = self.new.dictionary(new.get("AcroForm"))?;
        let mut free = vec!["Fields", "SigFlags"];
        free.extend(FORM_DEFAULTS.iter().filter(|_| self.form.others.is_empty()));
        Ok(self.is_same_but(&old, &new, &free) && self.has_only_grown(&old, &new, "Fields")?)
    }

    /// Whether the list under the key has only gained signature fields or their widgets.
    fn has_only_grown(&mut self, old: &Dictionary, new: &Dictionary, key: &str) -> Result<bool> {
        let (old, new) = (self.old.array(old, key)?, self.new.array(new, key)?);
        let mut kept = Vec::new();
        for item in new {
            let Some(&field) = item.id().and_then(|id| self.added.get(&id)) else {
                kept.push(item);
                continue;
            };
            let own = self.new.dictionary(&item)?;
            if own.has("A")
                || own.has("AA")
                || (key == "Annots" && !own.get("Subtype").is("Widget"))
            {
                return Ok(false);
            }
            let is_shown = pages::rectangle(self.new, &own, "Rect")?
                .is_some_and(|area| pages::has_area(&area));
            let value = self
                .new
                .dictionary(self.new.dictionary(&field.id.into())?.get("V"))?;
            if is_shown || !is_timestamp(&value) {
                self.note(field, Extent::Signatures);
                self.changes.is_forbidden |= is_shown && self.form.is_certified;
            }
        }
        Ok(self.is_same(&Object::Array(old), &Object::Array(kept)))
    }

    fn note(&mut self, field: &Field, extent: Extent) {
        self.changes.extent = self.changes.extent.max(extent);
        self.changes.is_forbidden |= self.form.is_locked(&field.name);
    }

    /// As far as the two values go themselves. What they refer to gets its turn later.
    fn is_same(&mut self, old: &Object, new: &Object) -> bool {
        match (old, new) {
            (Object::Reference(id), Object::Reference(other)) if id == other => {
                self.waiting.extend(self.seen.insert(*id).then_some(id));
                true
            }
            (Object::Array(old), Object::Array(new)) => {
                old.len() == new.len()
                    && old.iter().zip(new).all(|(old, new)| self.is_same(old, new))
            }
            (Object::Dictionary(old), Object::Dictionary(new)) => self.is_same_but(old, new, &[]),
            // Another program spells numbers and strings in its own way.
            _ => {
                old == new
                    || old
                        .number()
                        .is_some_and(|number| Some(number) == new.number())
                    || bytes_of(old).is_some_and(|bytes| Some(bytes) == bytes_of(new))
            }
        }
    }

    fn is_same_but(&mut self, old: &Dictionary, new: &Dictionary, free: &[&str]) -> bool {
        let [old_values, new_values] = [old, new].map(|dictionary| {
            let entries = dictionary.0.iter().map(|(key, value)| (&key[..], value));
            entries.collect::<BTreeMap<_, _>>()
        });
        // Readers differ on which of a repeated key's values counts.
        if new_values.len() < new.0.len() && old != new {
            return false;
        }
        let keys: BTreeSet<_> = old_values.keys().chain(new_values.keys()).collect();
        keys.into_iter().all(|key| {
            let [old, new] = [&old_values, &new_values]
                .map(|values| values.get(key).copied().unwrap_or(&Object::Null));
            free.iter().any(|free| free.as_bytes() == *key) || self.is_same(old, new)
        })
    }
}
