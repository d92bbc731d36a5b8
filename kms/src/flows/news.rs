//! Has the KYC service tell holders what has happened to their keys.

use muhar_database::Store;
use muhar_network::link::Client;
use muhar_protocol::CeremonyId;
use muhar_protocol::api::{Code, Refusal};

use crate::records::news;

pub(crate) async fn carry(store: &Store, kyc: &Client) -> Result<(), Refusal> {
    for waiting in news::waiting(store).await? {
        let (tell, remove) = waiting?;
        match kyc.call(CeremonyId::random(), tell).await {
            // It keeps until the KYC service has been upgraded.
            Err(refusal) if refusal.code == Code::NotOffered => break,
            other => other?,
        };
        store.commit([remove]).await?;
    }
    Ok(())
}
