//! The update that adds a signature, and its dictionary (ISO 32000-1, 12.8).

use jiff::Timestamp;

use crate::document::Document;
use crate::error::{Result, wrong};
use crate::form::{Field, Form};
use crate::object::{Dictionary, Id, Object};
use crate::seeds::Demands;
use crate::stamp::Stamp;
use crate::update::Update;
use crate::{Options, Place, Warning, field, pages, seeds};

/// Stands for the byte range until the file's length is known. It has room for any under 10 GB.
pub(crate) const BLANK_RANGE: &str = "[0 0000000000 0000000000 0000000000]";

/// The byte range and the contents in it are blank. The demands are those of its field.
pub(crate) fn update<'a>(
    document: &'a Document<'a>,
    form: &Form,
    options: &Options,
) -> Result<(Update<'a>, Demands)> {
    let time = Timestamp::try_from(options.time).map_err(|_| wrong("the time is out of range"))?;
    let (root, catalog) = document.catalog()?;
    let pages = pages::read(document, &catalog)?;
    let existing = form.field_for(&options.place)?;
    if let Some(encryption) = &document.encryption {
        encryption.check_may_sign(existing.is_none())?;
    }
    let mut update = Update::new(document)?;
    let value = update.reserve();
    let mut stamp = Stamp::new(options, time);

    let local = muhar_esign::time::in_ist(time).strftime("(D:%Y%m%d%H%M%S+05'30')");
    let mut signature = Dictionary::default()
        .with("Type", "Sig")
        .with("Filter", "Adobe.PPKLite")
        .with("SubFilter", "adbe.pkcs7.detached")
        .with("M", Object::verbatim(local.to_string()));
    for (key, text) in options.texts() {
        signature = signature.with(key, Object::text(&text));
    }
    let is_first = !form.is_signed();
    if !is_first && options.drop_prefix && document.has_prefix {
        return Err(wrong(
            "the bytes before %PDF- cannot be dropped, since an earlier signature covers them",
        ));
    }
    if is_first {
        field::number_annotations(&mut update, &pages)?;
    }
    let mut demands = Demands::default();
    let added = match (existing, &options.place) {
        (Some(field), _) => {
            demands = Demands::of(document, field)?;
            update
                .warnings
                .extend(seeds::check_options(document, field, &demands, options)?);
            field::fill(&mut update, field, value, &pages, &mut stamp, is_first)?;
            if let Some(lock) = lock_of(document, field, root)? {
                signature = signature.with("Reference", lock);
            }
            None
        }
        (None, Place::Stamp(layout)) => Some(field::add_stamped(
            &mut update,
            form,
            value,
            &pages,
            layout,
            &mut stamp,
        )?),
        (None, _) => Some(field::add_invisible(&mut update, form, value, &pages)?),
    };
    update
        .warnings
        .extend(update.standards.check_reserve(options.reserve));
    update.set(value, with_room(signature, options.reserve));
    let is_shown = !matches!(options.place, Place::Invisible);
    if is_shown && is_dynamic(document, &catalog)? {
        update.warnings.push(Warning::DynamicForm);
    }
    field::register(
        &mut update,
        root,
        catalog,
        added,
        form.is_blank() && is_shown,
    )?;
    Ok((update, demands))
}

/// The same for a document timestamp, which no certification or lock forbids (ISO 32000-2, 12.8.5).
pub(crate) fn timestamp<'a>(document: &'a Document<'a>, reserve: usize) -> Result<Update<'a>> {
    let (root, catalog) = document.catalog()?;
    let (form, pages) = (
        Form::read(document, &catalog)?,
        pages::read(document, &catalog)?,
    );
    form.check_finished()?;
    if let Some(encryption) = &document.encryption {
        encryption.check_may_sign(true)?;
    }
    let mut update = Update::new(document)?;
    let timestamp = Dictionary::default()
        .with("Type", "DocTimeStamp")
        .with("Filter", "Adobe.PPKLite")
        .with("SubFilter", "ETSI.RFC3161");
    let value = update.add(with_room(timestamp, reserve));
    let added = field::add_invisible(&mut update, &form, value, &pages)?;
    field::register(&mut update, root, catalog, Some(added), false)?;
    Ok(update)
}

fn with_room(signature: Dictionary, reserve: usize) -> Dictionary {
    signature
        .with("ByteRange", Object::verbatim(BLANK_RANGE))
        .with("Contents", Object::string(&vec![0; reserve]))
}

/// A static XFA form has the same fields and pages without its XFA (12.7.8).
fn is_dynamic(document: &Document<'_>, catalog: &Dictionary) -> Result<bool> {
    let form = document.dictionary(catalog.get("AcroForm"))?;
    Ok(form.has("XFA")
        && (document.get(catalog, "NeedsRendering")?.is_true()
            || document.array(&form, "Fields")?.is_empty()))
}

/// A field's author may have said what its signing locks. The signature must repeat that (12.8.2.4).
fn lock_of(document: &Document<'_>, field: &Field, root: Id) -> Result<Option<Object>> {
    let lock = document.dictionary(document.dictionary(&field.id.into())?.get("Lock"))?;
    let mut parameters = Dictionary::default()
        .with("Type", "TransformParams")
        .with("V", "1.2");
    for key in ["Action", "Fields", "P"] {
        if lock.has(key) {
            parameters = parameters.with(key, document.get(&lock, key)?);
        }
    }
    let reference = Dictionary::default()
        .with("Type", "SigRef")
        .with("TransformMethod", "FieldMDP")
        .with("Data", root)
        .with("TransformParams", parameters);
    let references = Object::Array(vec![reference.into()]);
    Ok(lock.has("Action").then_some(references))
}
