//! Verifies one shape of XML signature, and refuses every other.
//!
//! There is one `Signature`, under the root, with one reference to the whole document. The key is
//! the caller's, whatever `KeyInfo` says. So all that lies outside `Signature` is signed, and
//! nothing inside it is ever read as a field.

use bergshamra_c14n::{C14nMode, canonicalize_doc};
use bergshamra_xml::NodeSet;
use muhar_pki::HashAlgorithm::{self, Sha1, Sha256, Sha384, Sha512};
use muhar_pki::{PublicKey, ecdsa_to_der};

use crate::xml::{Element, MAX_NAMESPACES};
use crate::{DSIG, ECDSA_SHA256, ENVELOPED, Message, RSA_SHA256, SHA256};

const DIGESTS: [(&str, HashAlgorithm); 4] = [
    ("http://www.w3.org/2000/09/xmldsig#sha1", Sha1),
    (SHA256, Sha256),
    ("http://www.w3.org/2001/04/xmldsig-more#sha384", Sha384),
    ("http://www.w3.org/2001/04/xmlenc#sha512", Sha512),
];
const RSA: [(&str, HashAlgorithm); 4] = [
    ("http://www.w3.org/2000/09/xmldsig#rsa-sha1", Sha1),
    (RSA_SHA256, Sha256),
    ("http://www.w3.org/2001/04/xmldsig-more#rsa-sha384", Sha384),
    ("http://www.w3.org/2001/04/xmldsig-more#rsa-sha512", Sha512),
];
const ECDSA: [(&str, HashAlgorithm); 3] = [
    (ECDSA_SHA256, Sha256),
    (
        "http://www.w3.org/2001/04/xmldsig-more#ecdsa-sha384",
        Sha384,
    ),
    (
        "http://www.w3.org/2001/04/xmldsig-more#ecdsa-sha512",
        Sha512,
    ),
];
/// The elements that describe a key. Those that start with `X509` do too.
const KEY_INFO: [&str; 13] = [
    "KeyName",
    "KeyValue",
    "RSAKeyValue",
    "Modulus",
    "Exponent",
    "ECKeyValue",
    "ECDSAKeyValue",
    "DomainParameters",
    "NamedCurve",
    "PublicKey",
    "X",
    "Y",
    "DEREncodedKeyValue",
];

#[derive(Clone, Copy, Debug, Eq, PartialEq, thiserror::Error)]
pub enum SignatureError {
    #[error("{0}")]
    Shape(&'static str),
    #[error("{0}")]
    Algorithm(&'static str),
    #[error("the digest does not match, so the XML changed after it was signed")]
    Digest,
    #[error("the signature value does not verify, so another key made it or SignedInfo changed")]
    Value,
}

use SignatureError::{Algorithm, Shape};

/// The root of a message whose signature verified. Fields are read only from this.
#[derive(Clone, Copy)]
pub struct Verified<'a>(pub(crate) Element<'a>);

impl Message<'_> {
    pub fn verify(
        &self,
        key: &PublicKey,
        allow_sha1: bool,
    ) -> Result<Verified<'_>, SignatureError> {
        let root = self.root();
        let parts = Parts::find(root)?;
        let (is_rsa, hash) = match (lookup(&RSA, parts.method), lookup(&ECDSA, parts.method)) {
            (Some(hash), _) => (true, hash),
            (_, Some(hash)) => (false, hash),
            _ => {
                return Err(Algorithm(
                    "SignatureMethod must be RSA or ECDSA with SHA-256, -384 or -512",
                ));
            }
        };
        let digest = lookup(&DIGESTS, parts.digest_method);
        let digest = digest.ok_or(Algorithm("DigestMethod must be SHA-256, -384 or -512"))?;
        if !allow_sha1 && [hash, digest].contains(&Sha1) {
            return Err(Algorithm(
                "the sender's registration does not allow SHA-1; use SHA-256",
            ));
        }

        // An empty URI leaves comments out, whichever canonicalisation follows. signxml keeps them
        // for a transform "with comments", and so signs more than it must, which does no harm.
        let signature = NodeSet::tree_with_comments(parts.signature.id, root.document);
        let matches = |nodes: NodeSet| {
            let content = canonical(root, parts.transform, &nodes.subtract(&signature))?;
            Ok(Some(digest.hash(&content)) == parts.digest_value.base64())
        };
        let with_comments = parts
            .transform
            .and_then(mode)
            .is_some_and(|mode| mode.with_comments());
        if !(matches(NodeSet::all_without_comments(root.document))?
            || with_comments && matches(NodeSet::all(root.document))?)
        {
            return Err(SignatureError::Digest);
        }

        let signed = NodeSet::tree_with_comments(parts.signed_info.id, root.document);
        let signed = canonical(root, Some(parts.canonicalization), &signed)?;
        let value = parts.value.base64().filter(|_| is_rsa == key.is_rsa());
        let value = value.and_then(|value| {
            if is_rsa {
                Some(value)
            } else {
                ecdsa_to_der(&value).ok()
            }
        });
        match value.is_some_and(|value| key.verify(hash, &hash.hash(&signed), &value).is_ok()) {
            true => Ok(Verified(root)),
            false => Err(SignatureError::Value),
        }
    }
}

impl Message<'_> {
    /// For a message that does not name its sender: whose key made the signature, by any algorithm
    /// that a sender may be allowed. The caller then verifies it under that sender's own rules.
    pub fn signer_among<'k, T>(
        &self,
        keys: impl IntoIterator<Item = (T, &'k PublicKey)>,
    ) -> Result<T, SignatureError> {
        for (owner, key) in keys {
            match self.verify(key, true) {
                Ok(_) => return Ok(owner),
                Err(SignatureError::Value) => {}
                Err(under_any_key) => return Err(under_any_key),
            }
        }
        Err(SignatureError::Value)
    }
}

struct Parts<'a> {
    signature: Element<'a>,
    signed_info: Element<'a>,
    canonicalization: Element<'a>,
    method: Element<'a>,
    /// The canonicalisation after the enveloped transform.
    transform: Option<Element<'a>>,
    digest_method: Element<'a>,
    digest_value: Element<'a>,
    value: Element<'a>,
}

impl<'a> Parts<'a> {
    fn find(root: Element<'a>) -> Result<Self, SignatureError> {
        let all: Vec<_> = root
            .descendants()
            .filter(|e| e.name() == "Signature")
            .collect();
        let signature = match all[..] {
            [] => return Err(Shape("the message is not signed")),
            [one] if one.namespace() == DSIG && root.children().any(|c| c.id == one.id) => one,
            _ => {
                return Err(Shape(
                    "there must be one XML-DSig Signature, directly under the root",
                ));
            }
        };

        let extra = Shape("Signature may hold only SignedInfo, SignatureValue and a plain KeyInfo");
        let (top, key_info) =
            children(signature, ["SignedInfo", "SignatureValue"], Some("KeyInfo")).ok_or(extra)?;
        let [signed_info, value] = top;
        let describes_key =
            |e: Element<'_>| KEY_INFO.contains(&e.name()) || e.name().starts_with("X509");
        if value.children().next().is_some()
            || !key_info.is_none_or(|k| k.descendants().all(describes_key))
        {
            return Err(extra);
        }

        let names = ["CanonicalizationMethod", "SignatureMethod", "Reference"];
        let ([canonicalization, method, reference], _) = children(signed_info, names, None).ok_or(
            Shape("SignedInfo must hold its two methods and exactly one Reference"),
        )?;
        if !matches!(reference.attribute(&["URI"]), Ok("")) {
            return Err(Shape(
                "the Reference must cover the whole document, with URI=\"\"",
            ));
        }
        let wrong_transforms = Shape(
            "the Reference needs the enveloped-signature transform, and at most one canonicalisation after it",
        );
        let ([transforms, digest_method, digest_value], _) = children(
            reference,
            ["Transforms", "DigestMethod", "DigestValue"],
            None,
        )
        .ok_or(wrong_transforms)?;
        let ([enveloped], transform) =
            children(transforms, ["Transform"], Some("Transform")).ok_or(wrong_transforms)?;
        if algorithm(enveloped) != ENVELOPED || transform.is_some_and(|t| mode(t).is_none()) {
            return Err(wrong_transforms);
        }
        Ok(Self {
            signature,
            signed_info,
            canonicalization,
            method,
            transform,
            digest_method,
            digest_value,
            value,
        })
    }
}

/// The children, if they are exactly these XML-DSig elements and there is no text among them.
fn children<'a, const N: usize>(
    parent: Element<'a>,
    required: [&str; N],
    optional: Option<&str>,
) -> Option<([Element<'a>; N], Option<Element<'a>>)> {
    let found: Vec<_> = parent.children().collect();
    let mut names = required.into_iter().chain(optional);
    let is_next =
        |child: &Element<'_>| child.namespace() == DSIG && names.next() == Some(child.name());
    if !found.iter().all(is_next) || !parent.text().is_empty() {
        return None;
    }
    Some((*found.first_chunk()?, found.get(N).copied()))
}

fn algorithm(method: Element<'_>) -> &str {
    method.attribute(&["Algorithm"]).unwrap_or_default()
}

fn lookup(table: &[(&str, HashAlgorithm)], method: Element<'_>) -> Option<HashAlgorithm> {
    let row = table.iter().find(|(uri, _)| *uri == algorithm(method));
    row.map(|&(_, hash)| hash)
}

fn mode(method: Element<'_>) -> Option<C14nMode> {
    C14nMode::from_uri(algorithm(method))
}

fn canonical(
    root: Element<'_>,
    method: Option<Element<'_>>,
    nodes: &NodeSet,
) -> Result<Vec<u8>, SignatureError> {
    let mode = method.map_or(Some(C14nMode::Inclusive), mode);
    let mode = mode.ok_or(Algorithm(
        "the canonicalisation must be inclusive or exclusive C14N",
    ))?;
    let list = method.and_then(|method| method.child("InclusiveNamespaces").ok()?);
    let list = list.and_then(|list| list.attribute(&["PrefixList"]).ok());
    let prefixes: Vec<_> = list.unwrap_or_default().split_whitespace().collect();
    if prefixes.len() > MAX_NAMESPACES || list.is_some_and(|list| list.len() > 512) {
        return Err(Shape("the PrefixList may have 32 prefixes and 512 bytes"));
    }
    let canonical = canonicalize_doc(root.document, mode, Some(nodes), &prefixes);
    canonical.map_err(|_| Shape("the XML cannot be canonicalised"))
}
