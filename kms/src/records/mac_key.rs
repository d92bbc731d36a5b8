//! The key of the KMS's keyed hashes: signers' tags, decoy ids and sessions.

use muhar_database::{Error, Store, sql};
use muhar_esign::SignerId;
use muhar_protocol::{Digest, mac_fields};

pub(crate) struct MacKey(Vec<u8>);

impl MacKey {
    pub(crate) async fn create(store: &Store) -> Result<(), Error> {
        let insert = sql("INSERT INTO secrets VALUES ('index', $1)");
        let insert = insert.bind(&muhar_pki::random::<32>()[..]);
        store.commit([insert]).await
    }

    pub(crate) async fn load(store: &Store) -> Result<Self, Error> {
        let query = sql("SELECT value FROM secrets WHERE name = 'index'");
        let row = store.row(query).await?;
        let row = row.ok_or_else(|| Error::Database("the ceremony did not finish".into()))?;
        row.get("value").map(Self)
    }

    pub(crate) fn mac(&self, label: &str, value: &str) -> Digest {
        Digest(mac_fields(&self.0, &[label.as_bytes(), value.as_bytes()]))
    }

    /// What a waiting transaction is listed under.
    pub(crate) fn signer_tag(&self, signer: &SignerId) -> Digest {
        // A bare mobile number has several spellings.
        let text = match signer {
            SignerId::Bare(_) => signer.as_number().value().into(),
            _ => signer.to_string(),
        };
        self.mac("signer", &text)
    }
}
