//! Gives a signature its place in a PDF/UA file's structure, where screen readers find it (ISO 14289-1, 7.18).

use crate::Warning;
use crate::error::{Result, damaged};
use crate::object::{Dictionary, Id, Object};
use crate::pages::Page;
use crate::update::Update;

/// Of the parent tree.
const MAX_DEPTH: usize = 64;

/// A page with an annotation must say in what order the Tab key goes.
pub(crate) fn has_tab_order(update: &Update<'_>, page: &Page) -> Result<bool> {
    let order = update.resolve(update.dictionary(page.id)?.get("Tabs"))?;
    let is_second_part = update.standards.accessible > Some(1);
    Ok(order.is("S") || (is_second_part && (order.is("A") || order.is("W"))))
}

/// `widgets` are in the update. One that is not shown needs no tag.
pub(crate) fn tag(
    update: &mut Update<'_>,
    widgets: &[(&Page, Id)],
    description: Option<&str>,
    is_first: bool,
) -> Result<()> {
    let Some(part) = update.standards.accessible else {
        return Ok(());
    };
    let mut untagged = Vec::new();
    let mut unordered = Vec::new();
    for &(page, id) in widgets {
        if description.is_some() && !update.dictionary(id)?.has("StructParent") {
            untagged.push((page.id, id));
        }
        if !has_tab_order(update, page)? {
            unordered.push(page.id);
        }
    }
    if !(is_first || (untagged.is_empty() && unordered.is_empty())) {
        update.warnings.push(Warning::Nonconforming(format!(
            "PDF/UA-{part}: tagging this signature would count as a change to what was signed earlier. An empty field that the file already has, or as a rule an invisible signature, needs no tag"
        )));
        return Ok(());
    }
    for page in unordered {
        update.set(page, update.dictionary(page)?.with("Tabs", "S"));
    }
    let (_, catalog) = update.document.catalog()?;
    match (catalog.get("StructTreeRoot").id(), description) {
        (Some(root), Some(description)) if !untagged.is_empty() => {
            add_elements(update, root, &untagged, description)
        }
        _ => Ok(()),
    }
}

/// A `Form` element for each page and widget, at the end of the document (ISO 32000-1, 14.7.4.3).
fn add_elements(
    update: &mut Update<'_>,
    root: Id,
    widgets: &[(Id, Id)],
    description: &str,
) -> Result<()> {
    let tree = update.dictionary(root)?;
    let parent = match kids(update, &tree)?[..] {
        [Object::Reference(only)]
            if update.dictionary(only)?.get("S").is("Document")
                || update.standards.accessible > Some(1) =>
        {
            only
        }
        _ => root,
    };
    let stated = update.resolve(tree.get("ParentTreeNextKey"))?.size();
    let first = next_key(update, tree.get("ParentTree"))?.max(stated.unwrap_or(0));
    let (mut elements, mut pairs) = (Vec::new(), Vec::new());
    for (&(page, widget), key) in widgets.iter().zip(first..) {
        let reference = Dictionary::default()
            .with("Type", "OBJR")
            .with("Obj", widget);
        let element = Dictionary::default()
            .with("Type", "StructElem")
            .with("S", "Form")
            .with("P", parent)
            .with("Pg", page)
            .with("Lang", Object::string(b"en"))
            .with("Alt", Object::text(description))
            .with("K", reference);
        let element = Object::from(update.add(element));
        let described = update
            .dictionary(widget)?
            .with("Contents", Object::text(description));
        update.set(widget, described.with("StructParent", key));
        pairs.extend([key.into(), element.clone()]);
        elements.push(element);
    }
    let parents = extend(update, tree.get("ParentTree"), pairs)?;
    let tree = tree.with("ParentTree", parents);
    update.set(root, tree.with("ParentTreeNextKey", first + widgets.len()));
    let holder = update.dictionary(parent)?;
    let all = [kids(update, &holder)?, elements].concat();
    update.set(parent, holder.with("K", Object::Array(all)));
    Ok(())
}

/// A single one may stand without an array.
fn kids(update: &Update<'_>, element: &Dictionary) -> Result<Vec<Object>> {
    Ok(match update.resolve(element.get("K"))? {
        Object::Array(all) => all,
        Object::Null => Vec::new(),
        _ => vec![element.get("K").clone()],
    })
}

/// One more than the last key of a number tree (7.9.7).
fn next_key(update: &Update<'_>, tree: &Object) -> Result<usize> {
    let (document, mut node) = (update.document, tree.clone());
    for _ in 0..MAX_DEPTH {
        let dictionary = document.dictionary(&node)?;
        let Some(last) = document.array(&dictionary, "Kids")?.pop() else {
            let pairs = document.array(&dictionary, "Nums")?;
            let keys = pairs.iter().step_by(2).filter_map(Object::size);
            return Ok(keys.max().map_or(0, |last| last + 1));
        };
        node = last;
    }
    Err(damaged("its structure's parent tree has no end"))
}

/// Adds to the last leaf, which [`next_key`] has shown to exist. Gives what now stands for the node.
fn extend(update: &mut Update<'_>, node: &Object, pairs: Vec<Object>) -> Result<Object> {
    let document = update.document;
    let mut dictionary = document.dictionary(node)?;
    if let [lowest, _] = &document.array(&dictionary, "Limits")?[..] {
        let limits = vec![lowest.clone(), pairs[pairs.len() - 2].clone()];
        dictionary = dictionary.with("Limits", Object::Array(limits));
    }
    let mut kids = document.array(&dictionary, "Kids")?;
    let dictionary = match kids.pop() {
        Some(last) => {
            kids.push(extend(update, &last, pairs)?);
            dictionary.with("Kids", Object::Array(kids))
        }
        None => {
            let all = [document.array(&dictionary, "Nums")?, pairs].concat();
            dictionary.with("Nums", Object::Array(all))
        }
    };
    let Some(id) = node.id() else {
        return Ok(dictionary.into());
    };
    update.set(id, dictionary);
    Ok(id.into())
}
