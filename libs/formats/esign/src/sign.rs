//! Makes enveloped XML signatures, in the one form that every known ASP's SDK verifies.

use bergshamra_c14n::{C14nMode, canonicalize};
use muhar_pki::{Certificate, Error, PrivateKey, PublicKey, ecdsa_to_fixed, sha256};

use crate::{DSIG, ECDSA_SHA256, ENVELOPED, Node, RSA_SHA256, SHA256};

/// A message that lacks only its signature value.
pub struct XmlDraft {
    message: Node,
    signed_info: Node,
    is_rsa: bool,
}

impl XmlDraft {
    pub fn new(message: Node, key: &PublicKey) -> Self {
        let method = |name, algorithm| Node::new(name).with("Algorithm", algorithm);
        let reference = Node::new("Reference")
            .with("URI", "")
            .child(Node::new("Transforms").child(method("Transform", ENVELOPED)))
            .child(method("DigestMethod", SHA256))
            .child(Node::new("DigestValue").base64(&canonical_hash(&message)));
        let algorithm = if key.is_rsa() {
            RSA_SHA256
        } else {
            ECDSA_SHA256
        };
        let signed_info = Node::new("SignedInfo")
            .child(method("CanonicalizationMethod", C14nMode::Inclusive.uri()))
            .child(method("SignatureMethod", algorithm))
            .child(reference);
        Self {
            message,
            signed_info,
            is_rsa: key.is_rsa(),
        }
    }

    pub fn digest(&self) -> [u8; 32] {
        // In place it inherits this namespace, and no other.
        canonical_hash(&self.signed_info.clone().with("xmlns", DSIG))
    }

    /// `signature` is PKCS#1 v1.5 or DER-encoded ECDSA. The certificate goes in `KeyInfo`.
    pub fn finish(self, signature: &[u8], signer: Option<&Certificate>) -> Result<String, Error> {
        let value = match self.is_rsa {
            true => signature.to_vec(),
            false => ecdsa_to_fixed(signature)?.to_vec(),
        };
        let key_info = signer.map(|certificate| {
            let certificate = Node::new("X509Certificate").base64(certificate.der());
            Node::new("KeyInfo").child(Node::new("X509Data").child(certificate))
        });
        let signature = Node::new("Signature")
            .with("xmlns", DSIG)
            .child(self.signed_info)
            .child(Node::new("SignatureValue").base64(&value))
            .children(key_info);
        let message = self.message.child(signature);
        Ok(format!(
            r#"<?xml version="1.0" encoding="UTF-8"?>{message}"#
        ))
    }

    /// Both steps, for a key in memory.
    pub fn sign(
        message: Node,
        key: &PrivateKey,
        signer: Option<&Certificate>,
    ) -> Result<String, Error> {
        let draft = Self::new(message, key.public_key());
        let signature = key.sign(&draft.digest())?;
        draft.finish(&signature, signer)
    }
}

fn canonical_hash(node: &Node) -> [u8; 32] {
    let canonical = canonicalize::<&str>(&node.to_string(), C14nMode::Inclusive, None, &[]);
    sha256(&canonical.expect("the writer makes only well-formed XML"))
}
