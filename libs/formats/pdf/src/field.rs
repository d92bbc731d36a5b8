//! A signature's field and widgets, and their places in the form and on the pages (ISO 32000-1, 12.7.4.5).

use std::collections::HashMap;

use crate::error::{Result, damaged};
use crate::form::{Field, Form};
use crate::object::{Dictionary, Id, Object, array_of};
use crate::pages::{self, Page, Rectangle};
use crate::stamp::Stamp;
use crate::update::Update;
use crate::{Layout, Warning, tagging};

/// Print, and locked.
const WIDGET_FLAGS: usize = 132;
/// There are signatures, so the file may only be appended to.
const SIGNATURE_FLAGS: usize = 3;

/// Annotations must be objects of their own (table 30), and some programs write them in place. A
/// validator then cannot tell that a later signer changed none, so the first signer mends it.
pub(crate) fn number_annotations(update: &mut Update<'_>, pages: &[Page]) -> Result<()> {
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

pub(crate) fn fill(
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
    let (dictionary, mut shown) = (document.dictionary(&field.id.into())?, Vec::new());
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
            shown.push((*page, id));
        }
    }
    tagging::tag(update, &shown, Some(&stamp.description()), is_first)
}

/// On several pages it is still one field, with a widget on each. Any other kind of annotation would
/// count as a change to what earlier signers signed.
pub(crate) fn add_stamped(
    update: &mut Update<'_>,
    form: &Form,
    value: Id,
    pages: &[Page],
    layout: &Layout,
    stamp: &mut Stamp<'_>,
) -> Result<Id> {
    let mut widgets = Vec::new();
    for at in layout.pages.among(pages.len())? {
        let page = &pages[at];
        let area = page.place(update.document, at + 1, layout.position, layout.size.0)?;
        let rotation = Dictionary::default().with("R", 90 * usize::from(page.turns));
        let appearance = stamp.appearance(update, layout.size.0, page.turns)?;
        let shown = widget(page, area).with("MK", rotation);
        widgets.push((page, shown.with("AP", appearance)));
    }
    add(
        update,
        form,
        value,
        pages,
        widgets,
        Some(&stamp.description()),
    )
}

pub(crate) fn add_invisible(
    update: &mut Update<'_>,
    form: &Form,
    value: Id,
    pages: &[Page],
) -> Result<Id> {
    let mut home = &pages[0];
    for page in pages
        .iter()
        .take_while(|_| update.standards.accessible.is_some())
    {
        if tagging::has_tab_order(update, page)? {
            home = page;
            break;
        }
    }
    let mut widget = widget(home, home.nowhere());
    // PDF/A-1 wants an appearance even of a field that has no size.
    if update.standards.archival.is_some() {
        let blank = Dictionary::default()
            .with("Type", "XObject")
            .with("Subtype", "Form")
            .with("Resources", Dictionary::default())
            .with("BBox", array_of(&[0.0; 4]));
        widget = widget.with(
            "AP",
            Dictionary::default().with("N", update.add_stream(blank, b"")),
        );
    }
    add(update, form, value, pages, vec![(home, widget)], None)
}

fn widget(page: &Page, area: Rectangle) -> Dictionary {
    Dictionary::default()
        .with("Type", "Annot")
        .with("Subtype", "Widget")
        .with("F", WIDGET_FLAGS)
        .with("P", page.id)
        .with("Rect", array_of(&area))
}

/// Each widget repeats the value, since Poppler does not look to the parent for it.
fn add(
    update: &mut Update<'_>,
    form: &Form,
    value: Id,
    pages: &[Page],
    widgets: Vec<(&Page, Dictionary)>,
    description: Option<&str>,
) -> Result<Id> {
    let field = Dictionary::default()
        .with("FT", "Sig")
        .with("T", Object::verbatim(format!("({})", form.new_name())))
        .with("V", value);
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
        kids.push((page, own));
        let dictionary = update.dictionary(page.id)?;
        let is_shared = users[&page.annotations] > 1;
        if let Some(changed) = update.append(dictionary, "Annots", own, is_shared)? {
            update.set(page.id, changed);
        }
    }
    if !is_merged {
        let ids = kids.iter().map(|&(_, id)| id.into()).collect();
        update.set(id, field.with("Kids", Object::Array(ids)));
    }
    update
        .warnings
        .extend(update.standards.check_widgets(kids.len()));
    tagging::tag(update, &kids, description, !form.is_signed()).map(|()| id)
}

/// Rewrites no more than it must, since validators weigh each change after an earlier signature.
pub(crate) fn register(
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
