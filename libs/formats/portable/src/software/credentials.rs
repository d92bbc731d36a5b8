//! The client's side of the credentials that the SAM only opens.

use alloc::vec::Vec;

use zeroize::Zeroizing;

use crate::{KeyAction, KeyRequest, NewPin, PinProof, Sealable, WithPasskey, pack};

impl Sealable for NewPin {
    fn encode(&self) -> Zeroizing<Vec<u8>> {
        let fields = [
            self.username.as_str().as_bytes(),
            &self.secret.0,
            &self.certificate_id.0,
            self.pin.as_bytes(),
        ];
        pack(&fields)
    }
}

impl Sealable for PinProof {
    fn encode(&self) -> Zeroizing<Vec<u8>> {
        let fields = [&self.secret.0[..], &self.intent.0, &self.proof.0];
        pack(&fields)
    }
}

impl Sealable for KeyRequest {
    fn encode(&self) -> Zeroizing<Vec<u8>> {
        let (proof, text): (&[u8], _) = match &self.action {
            KeyAction::ChangePin { old, new } => (&old.0, new.as_bytes()),
            KeyAction::ResetPin(new) => (&[], new.as_bytes()),
            KeyAction::Revoke(reason) => (&[], reason.as_str().as_bytes()),
            KeyAction::BindPasskey(pin) | KeyAction::UnbindPasskey(pin) => (&pin.0, &[][..]),
        };
        let (username, purpose) = (self.username.as_str(), self.action.purpose().as_str());
        pack(&[
            username.as_bytes(),
            purpose.as_bytes(),
            &self.secret.0,
            &self.certificate_id.0,
            proof,
            text,
        ])
    }
}

impl<C: Sealable> Sealable for WithPasskey<C> {
    fn encode(&self) -> Zeroizing<Vec<u8>> {
        if self.1.assertion.is_none() && self.1.new.is_none() {
            return self.0.encode();
        }
        let part = serde_json::to_vec(&self.1).expect("a passkey is plain data");
        Zeroizing::new([&self.0.encode()[..], &pack(&[&part])].concat())
    }
}
