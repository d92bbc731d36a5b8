//! A request to the KYC service that is not a login, and its answer. The KMS can read neither.

use zeroize::Zeroizing;

use crate::{
    BindingSecret, Credential, Crypto, Sealable, Software, Username, pack, parse, secret_bytes,
    unpack,
};

pub struct Errand {
    pub username: Username,
    /// That of an earlier login or application, which shows that this is the same client.
    pub secret: BindingSecret,
    pub reply_key: DataKey,
    /// JSON.
    pub task: Zeroizing<Vec<u8>>,
    pub file: Vec<u8>,
}

impl Credential for Errand {
    const INFO: &str = "muhar/1 errand";

    fn decode(plaintext: &[u8]) -> Option<Self> {
        let [username, secret, reply_key, task, file] = unpack(plaintext)?;
        Some(Self {
            username: parse(username)?,
            secret: BindingSecret(secret.try_into().ok()?),
            reply_key: DataKey(reply_key.try_into().ok()?),
            task: task.to_vec().into(),
            file: file.into(),
        })
    }
}

impl Sealable for Errand {
    fn encode(&self) -> Zeroizing<Vec<u8>> {
        pack(&[
            self.username.as_str().as_bytes(),
            &self.secret.0,
            &self.reply_key.0,
            &self.task,
            &self.file,
        ])
    }
}

secret_bytes!(
    /// A random AES-256-GCM key, for one reply or one application's files.
    DataKey
);

impl DataKey {
    pub fn random() -> Self {
        Self(muhar_pki::random())
    }

    /// A random IV, then the ciphertext and its tag.
    pub fn seal(&self, context: &[u8], plaintext: &[u8]) -> Vec<u8> {
        let iv = muhar_pki::random();
        [&iv[..], &Software.encrypt(&self.0, &iv, context, plaintext)].concat()
    }

    pub fn open(&self, context: &[u8], sealed: &[u8]) -> Option<Zeroizing<Vec<u8>>> {
        let (iv, text) = sealed.split_first_chunk()?;
        Software.decrypt(&self.0, iv, context, text)
    }
}
