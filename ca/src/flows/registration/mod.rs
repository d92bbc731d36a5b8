//! A registration authority: has another CA issue and revoke, over CMP.

mod requesting;
mod revoking;

use jiff::Timestamp;
use muhar_cmp::{Answer, Body, Request, Transaction};
use muhar_network::Live;
use muhar_pki::Name;

use super::keyring::Keyring;
use crate::rules::keys::REGISTRATION;
use crate::upstream::{Failure, Upstream};

pub(crate) struct Registration {
    pub(crate) keyring: Keyring,
    pub(crate) upstream: Live<Upstream>,
}

impl Registration {
    async fn exchange(
        &self,
        transaction: &Transaction,
        body: Body,
        recipient: &Name,
        is_one_time: bool,
    ) -> Result<Answer, Failure> {
        let sign = async {
            let now = Timestamp::now();
            let own = self.keyring.usable(REGISTRATION, now).await?;
            // A root proves nothing by being sent (RFC 9483, 3.3).
            let chain = &own.chain[..own.chain.len().saturating_sub(1)];
            let mut request = Request::new(transaction, body, chain, recipient, now)?;
            let signature = self.keyring.sign(own.name()?, request.digest()?).await?;
            anyhow::Ok((request.finish(&signature)?, request))
        };
        let (signed, request) = sign.await.map_err(Failure::Unsent)?;
        self.upstream
            .get()
            .exchange(&request, signed, is_one_time)
            .await
    }
}
