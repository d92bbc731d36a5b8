//! The document security store: what a validator needs when the CA no longer answers (ISO 32000-2, 12.8.4.3).

use crate::document::Document;
use crate::error::{Result, unsupported};
use crate::object::{Dictionary, Object};
use crate::update::Update;

const KEYS: [&str; 3] = ["Certs", "OCSPs", "CRLs"];
/// Of each kind.
const MAX_ITEMS: usize = 2000;

/// All in DER, and none of it checked.
#[doc(hidden)]
#[derive(Clone, Default)]
pub struct Store {
    pub certificates: Vec<Vec<u8>>,
    /// Whole `OCSPResponse`s.
    pub ocsp: Vec<Vec<u8>>,
    pub crls: Vec<Vec<u8>>,
}

pub(crate) fn read(document: &Document<'_>) -> Result<Store> {
    let dictionary = document.dictionary(document.catalog()?.1.get("DSS"))?;
    let [certificates, ocsp, crls] = KEYS.map(|key| {
        let items = document.array(&dictionary, key)?;
        if items.len() > MAX_ITEMS {
            return Err(unsupported(format!("the PDF keeps over {MAX_ITEMS} {key}")));
        }
        // One that cannot be read proves nothing, and does no harm.
        Ok(items
            .iter()
            .filter_map(|item| document.unpacked(item).ok()?)
            .collect())
    });
    Ok(Store {
        certificates: certificates?,
        ocsp: ocsp?,
        crls: crls?,
    })
}

pub(crate) fn update(document: &Document<'_>, more: &Store) -> Result<Vec<u8>> {
    let (mut update, (root, catalog)) = (Update::new(document)?, document.catalog()?);
    let (old, kept) = (document.dictionary(catalog.get("DSS"))?, read(document)?);
    let mut new = old.clone();
    let kinds = [
        (kept.certificates, &more.certificates),
        (kept.ocsp, &more.ocsp),
        (kept.crls, &more.crls),
    ];
    for (key, (mut kept, offered)) in KEYS.into_iter().zip(kinds) {
        let mut items = document.array(&old, key)?;
        for der in offered {
            if !kept.contains(der) {
                items.push(update.add_stream(Dictionary::default(), der).into());
                kept.push(der.clone());
                new = new.with(key, Object::Array(items.clone()));
            }
        }
    }
    match catalog.get("DSS").id().filter(|_| !old.0.is_empty()) {
        _ if new == old => return Ok(Vec::new()),
        Some(id) => update.set(id, new),
        None => {
            let id = update.add(new.with("Type", "DSS"));
            update.set(root, catalog.with("DSS", id));
        }
    }
    Ok(update.finish())
}
