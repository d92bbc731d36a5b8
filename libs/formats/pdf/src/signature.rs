//! The update that adds a signature: its dictionary, field and widgets (ISO 32000-1, 12.7.4.5 and 12.8).

use std::collections::HashMap;

use jiff::Timestamp;

use crate::document::Document;
use crate::error::{Result, damaged, wrong};
use crate::form::{Field, Form};
use crate::object::{Dictionary, Id, Object, array_of};
use crate::pages::{self, Page, Rectangle};
use crate::stamp::Stamp;
use crate::update::Update;
use crate::{Options, Place, Warning};

/// Stands for the byte range until the file's length is known. It has room for any under 10 GB.
pub(crate) const BLANK_RANGE: &str = "[0 0000000000 0000000000 0000000000]";
/// Print, and locked.
const WIDGET_FLAGS: usize = 132;
/// There are signatures, so the file may only be appended to.
const SIGNATURE_FLAGS: usize = 3;

/// The byte range and the contents in it are blank.
pub(crate) fn update<'a>(document: &'a Document<'a>, options: &Options) -> Result<Update<'a>> {
    let time = Timestamp::try_from(options.time).map_err(|_| wrong("the time is out of range"))?;
    let (root, catalog) = document.catalog()?;
    let form = Form::read(document, &catalog)?;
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
        number_annotations(&mut update, &pages)?;
    }
    let added = match existing {
        Some(field) => {
            fill(&mut update, field, value, &pages, &mut stamp, is_first)?;
            if let Some(lock) = lock_of(document, field, root)? {
                signature = signature.with("Reference", lock);
            }
            None
        }
        None => {
            let field = Dictionary::default()
                .with("FT", "Sig")
                .with("T", Object::verbatim(format!("({})", form.new_name())))
                .with("V", value);
            let id = add_field(&mut update, field, &pages, &options.place, &mut stamp)?;
            Some(id)
        }
    };
    let contents = Object::verbatim(format!("<{}>", "00".repeat(options.reserve)));
    let signature = signature
        .with("ByteRange", Object::verbatim(BLANK_RANGE))
        .with("Contents", contents);
    update.set(value, signature);
    let is_shown = !matches!(options.place, Place::Invisible);
    if is_shown && is_dynamic(document, &catalog)? {
        update.warnings.push(Warning::DynamicForm);
    }
    register(
        &mut update,
        root,
        catalog,
        added,
        form.is_blank() && is_shown,
    )?;
    Ok(update)
}

/// A static XFA form has the same fields and pages without its XFA (12.7.8).
fn is_dynamic(document: &Document<'_>, catalog: &Dictionary) -> Result<bool> {
    let form = document.dictionary(catalog.get("AcroForm"))?;
    Ok(form.has("XFA")
        && (document.get(catalog, "NeedsRendering")?.is_true()
            || document.array(&form, "Fields")?.is_empty()))
}

/// Annotations must be objects of their own (table 30), and some programs write them in place. A
/// validator then cannot tell that a later signer changed none, so the first signer mends it.
fn number_annotations(update: &mut Update<'_>, pages: &[Page]) -> Result<()> {
    for page in pages {
        let dictionary = update.dictionary(page.id)?;
        let annotations = update.resolve(dictionary.get("Annots"))?.into_array();
        if annotations.iter().any(|each| each.id().is_none()) {
            let present = annotations.into_iter().filter(|each| *each != Object::Null);
            let ids = present.map(|each| each.id().unwrap_or_else(|| update.add(each)));
            let numbered = Object::Array(ids.map(Object::from).collect());
            match page.annotations {
                Some(id) => update.set(id, numbered),
                None => update.set(page.id, dictionary.with("Annots", numbered)),
            }
        }
    }
    Ok(())
}

fn fill(
    update: &mut Update<'_>,
    field: &Field,
    value: Id,
    pages: &[Page],
    stamp: &mut Stamp<'_>,
    is_first: bool,
) -> Result<()> {
    let (document, mut homes) = (update.document, HashMap::new());
    for page in pages {
        for id in page.annotations(document)?.iter().filter_map(Object::id) {
            homes.insert(id, page);
        }
    }
    let dictionary = document.dictionary(&field.id.into())?;
    update.set(field.id, dictionary.with("V", value));
    for &id in &field.widgets {
        let widget = document.dictionary(&id.into())?;
        if let Some(area) = pages::rectangle(document, &widget, "Rect")?.filter(pages::has_area) {
            let page = homes
                .get(&id)
                .ok_or_else(|| damaged("the signature field is on no page"))?;
            let appearance = stamp.appearance(update, page.shown_size(area), page.turns)?;
            let mut widget = widget.with("AP", appearance);
            // So that it shows and prints. After a signature, that would count as a change.
            if is_first {
                widget = widget.with("F", WIDGET_FLAGS);
            }
            update.set(id, widget.with("V", value));
        }
    }
    Ok(())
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

/// On several pages it is still one field, with a widget on each. Any other kind of annotation would
/// count as a change to what earlier signers signed. Each widget repeats the value, since Poppler does not
/// look to the parent for it.
fn add_field(
    update: &mut Update<'_>,
    field: Dictionary,
    pages: &[Page],
    place: &Place,
    stamp: &mut Stamp<'_>,
) -> Result<Id> {
    let (document, mut widgets) = (update.document, Vec::new());
    let widget = |page: &Page, area: Rectangle| {
        Dictionary::default()
            .with("Type", "Annot")
            .with("Subtype", "Widget")
            .with("F", WIDGET_FLAGS)
            .with("P", page.id)
            .with("Rect", array_of(&area))
    };
    if let Place::Stamp(layout) = place {
        for at in layout.pages.among(pages.len())? {
            let page = &pages[at];
            let area = page.place(document, at + 1, layout.position, layout.size.0)?;
            let rotation = Dictionary::default().with("R", 90 * usize::from(page.turns));
            let appearance = stamp.appearance(update, layout.size.0, page.turns)?;
            let shown = widget(page, area).with("MK", rotation);
            widgets.push((page, shown.with("AP", appearance)));
        }
    } else {
        widgets.push((&pages[0], widget(&pages[0], [0.0; 4])));
    }

    let mut users = HashMap::<_, usize>::new();
    for page in pages {
        *users.entry(page.annotations).or_default() += 1;
    }
    let id = update.reserve();
    let is_merged = widgets.len() == 1;
    let mut kids = Vec::new();
    for (page, widget) in widgets {
        let own = if is_merged { id } else { update.reserve() };
        let widget = match is_merged {
            true => Dictionary([field.0.clone(), widget.0].concat()),
            false => widget.with("Parent", id).with("V", field.get("V").clone()),
        };
        update.set(own, widget);
        kids.push(own.into());
        let dictionary = update.dictionary(page.id)?;
        let is_shared = users[&page.annotations] > 1;
        if let Some(changed) = update.append(dictionary, "Annots", own, is_shared)? {
            update.set(page.id, changed);
        }
    }
    if !is_merged {
        update.set(id, field.with("Kids", Object::Array(kids)));
    }
    Ok(id)
}

/// Rewrites no more than it must, since validators weigh each change after an earlier signature.
fn register(
    update: &mut Update<'_>,
    root: Id,
    catalog: Dictionary,
    added: Option<Id>,
    may_stop_redrawing: bool,
) -> Result<()> {
    let old = update.document.dictionary(catalog.get("AcroForm"))?;
    let mut new = match update.document.get(&old, "SigFlags")?.size() {
        Some(SIGNATURE_FLAGS) => old.clone(),
        _ => old.clone().with("SigFlags", SIGNATURE_FLAGS),
    };
    // It has readers draw every field afresh, and then some leave out the stamp. But a filled form may
    // show its values by nothing else.
    if may_stop_redrawing {
        new.remove("NeedAppearances");
    } else if update.document.get(&old, "NeedAppearances")?.is_true() {
        update.warnings.push(Warning::Redrawn);
    }
    if let Some(field) = added {
        new = update
            .append(new.clone(), "Fields", field, false)?
            .unwrap_or(new);
    }
    match catalog.get("AcroForm") {
        _ if new == old => {}
        &Object::Reference(id) if !old.0.is_empty() => update.set(id, new),
        Object::Dictionary(_) => update.set(root, catalog.with("AcroForm", new)),
        _ => {
            let form = update.add(new);
            update.set(root, catalog.with("AcroForm", form));
        }
    }
    Ok(())
}
