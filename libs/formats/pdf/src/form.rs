//! The form's signature fields, and what earlier signatures allow (ISO 32000-1, 12.7 and 12.8.2).

use std::collections::HashSet;
use std::rc::Rc;

use crate::document::Document;
use crate::error::{Result, unsupported, wrong};
use crate::object::{Dictionary, Id, Object};
use crate::syntax::{bytes_of, text_of};
use crate::{Error, Place};

const MAX_NAME_BYTES: usize = 4096;

#[derive(Default)]
pub(crate) struct Form {
    pub(crate) signatures: Vec<Field>,
    /// The fields of every other type.
    pub(crate) others: Vec<Field>,
    /// Why no further signature is allowed, if none is.
    pub(crate) closure: Option<&'static str>,
    /// Of the fields at the top, whatever their type.
    names: HashSet<String>,
    /// Whether a certifying signature lets no visible field be added.
    pub(crate) is_certified: bool,
    /// The `FieldMDP` parameters of earlier signatures.
    locks: Vec<Lock>,
    /// Whether any field, of any type, has been filled in.
    has_values: bool,
}

pub(crate) struct Field {
    pub(crate) id: Id,
    /// The field itself, or its children.
    pub(crate) widgets: Vec<Id>,
    pub(crate) name: String,
    pub(crate) is_signed: bool,
    /// Its signature's value has yet to be put in.
    pub(crate) is_blank: bool,
}

struct Lock {
    /// Whether it locks the fields that it names, or all the others.
    is_inclusive: bool,
    names: Vec<String>,
}

impl Form {
    pub(crate) fn read(document: &Document<'_>, catalog: &Dictionary) -> Result<Self> {
        let (mut form, mut seen) = (Self::default(), HashSet::new());
        let permissions = document.dictionary(catalog.get("Perms"))?;
        form.obey(document, &document.dictionary(permissions.get("DocMDP"))?)?;
        let top = document.array(&document.dictionary(catalog.get("AcroForm"))?, "Fields")?;
        let top = top.iter().rev().filter_map(Object::id);
        let mut waiting: Vec<_> = top.map(|id| (id, Rc::<str>::from(""), false)).collect();
        while let Some((id, parent, is_under_signature)) = waiting.pop() {
            if !seen.insert(id) {
                continue;
            }
            let field = document.dictionary(&id.into())?;
            let own = text_of(&document.get(&field, "T")?).unwrap_or_default();
            let name = match (&*parent, &*own) {
                ("", only) | (only, "") => only.into(),
                _ => format!("{parent}.{own}"),
            };
            if name.len() > MAX_NAME_BYTES {
                let cause = format!("a form field's name has over {MAX_NAME_BYTES} bytes");
                return Err(unsupported(cause));
            }
            let value = document.get(&field, "V")?;
            form.has_values |= !(value == Object::Null
                || value.is("Off")
                || value.is("")
                || text_of(&value).is_some_and(|text| text.is_empty()));
            if parent.is_empty() {
                form.names.insert(own);
            }
            let is_signature = if field.has("FT") {
                document.get(&field, "FT")?.is("Sig")
            } else {
                is_under_signature
            };
            let kids = document.array(&field, "Kids")?;
            let kids: Vec<_> = kids.iter().filter_map(Object::id).collect();
            let has_fields = kids.iter().try_fold(false, |found, &kid| {
                Ok::<_, Error>(found || document.dictionary(&kid.into())?.has("T"))
            })?;
            if has_fields {
                let name = Rc::<str>::from(name);
                for &kid in kids.iter().rev() {
                    waiting.push((kid, name.clone(), is_signature));
                }
            } else {
                let value = value.into_dictionary().filter(|_| is_signature);
                if let Some(value) = &value {
                    form.obey(document, value)?;
                    form.obey_lock(document, &document.dictionary(field.get("Lock"))?)?;
                }
                let widgets = if kids.is_empty() { vec![id] } else { kids };
                let list = if is_signature {
                    &mut form.signatures
                } else {
                    &mut form.others
                };
                list.push(Field {
                    id,
                    widgets,
                    name,
                    is_signed: value.is_some(),
                    is_blank: value.as_ref().is_some_and(is_blank),
                });
            }
        }
        Ok(form)
    }

    /// The existing field to sign, or none if a new one may be made.
    pub(crate) fn field_for(&self, place: &Place) -> Result<Option<&Field>> {
        self.check_finished()?;
        if let Some(cause) = self.closure {
            return Err(Error::Forbidden(format!(
                "{cause}, which forbids more signatures"
            )));
        }
        let empty: Vec<_> = self
            .signatures
            .iter()
            .filter(|field| !field.is_signed)
            .map(|field| format!("{:?}", field.name))
            .take(20)
            .collect();
        let offer = match empty.is_empty() {
            true => "It has no empty signature field".into(),
            false => format!("Its empty signature fields are {}", empty.join(", ")),
        };
        let (name, field) = match place {
            Place::Field(name) => match self.signatures.iter().find(|field| field.name == *name) {
                None => {
                    return Err(wrong(format!(
                        "the PDF has no signature field {name:?}. {offer}"
                    )));
                }
                Some(field) if field.is_signed => {
                    return Err(wrong(format!(
                        "the PDF's field {name:?} is already signed. {offer}"
                    )));
                }
                field => (name.clone(), field),
            },
            Place::Stamp(_) if self.is_certified => {
                return Err(Error::Forbidden(format!(
                    "the PDF is certified, and a new stamp would break that. Sign it invisibly, or in a field. {offer}"
                )));
            }
            _ => (self.new_name(), None),
        };
        match (self.is_locked(&name), field) {
            (false, _) => Ok(field),
            (true, Some(_)) => Err(Error::Forbidden(format!(
                "an earlier signature has locked the field {name:?}"
            ))),
            (true, None) => Err(Error::Forbidden(format!(
                "an earlier signature has locked the form, so no signature field may be added. {offer}"
            ))),
        }
    }

    pub(crate) fn check_finished(&self) -> Result<()> {
        let cause = "the PDF is already prepared, and waits for its signature. Embed that, or start from the original";
        self.signatures
            .iter()
            .all(|field| !field.is_blank)
            .then_some(())
            .ok_or_else(|| Error::Stage(cause.into()))
    }

    pub(crate) fn is_locked(&self, name: &str) -> bool {
        let is_under = |locked: &String| {
            name.strip_prefix(locked)
                .is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
        };
        let covers = |lock: &Lock| lock.names.iter().any(is_under) == lock.is_inclusive;
        self.locks.iter().any(covers)
    }

    pub(crate) fn is_signed(&self) -> bool {
        self.is_certified || self.signatures.iter().any(|field| field.is_signed)
    }

    pub(crate) fn is_blank(&self) -> bool {
        !self.has_values
    }

    pub(crate) fn new_name(&self) -> String {
        (self.signatures.len() + 1..)
            .map(|number| format!("Signature{number}"))
            .find(|name| !self.names.contains(name))
            .expect("there are only so many fields")
    }

    fn obey(&mut self, document: &Document<'_>, signature: &Dictionary) -> Result<()> {
        for reference in document.array(signature, "Reference")? {
            let reference = document.dictionary(&reference)?;
            let method = document.get(&reference, "TransformMethod")?;
            let parameters = document.dictionary(reference.get("TransformParams"))?;
            if method.is("DocMDP") && document.get(&parameters, "P")?.number() == Some(1.0) {
                self.closure = Some("the PDF is certified with no changes allowed");
            }
            self.is_certified |= method.is("DocMDP");
            if method.is("FieldMDP") {
                self.obey_lock(document, &parameters)?;
            }
        }
        Ok(())
    }

    fn obey_lock(&mut self, document: &Document<'_>, lock: &Dictionary) -> Result<()> {
        if document.get(lock, "P")?.number() == Some(1.0) {
            self.closure = Some("an earlier signature has locked the PDF");
        }
        let action = document.get(lock, "Action")?;
        let listed = document.array(lock, "Fields")?;
        let mut names = Vec::new();
        for name in listed.iter().filter(|_| !action.is("All")) {
            names.extend(text_of(&document.resolve(name)?));
        }
        if lock.has("Action") {
            self.locks.push(Lock {
                is_inclusive: action.is("Include"),
                names,
            });
        }
        Ok(())
    }
}

pub(crate) fn is_timestamp(value: &Dictionary) -> bool {
    value.get("SubFilter").is("ETSI.RFC3161")
}

fn is_blank(signature: &Dictionary) -> bool {
    let contents = bytes_of(signature.get("Contents")).unwrap_or_default();
    !contents.is_empty() && contents.iter().all(|&byte| byte == 0)
}
