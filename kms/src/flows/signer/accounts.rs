//! What the KMS carries between an account's holder and the KYC service.

use std::collections::HashSet;
use std::sync::Arc;

use muhar_database::Store;
use muhar_esign::SignerId;
use muhar_network::link::Client;
use muhar_protocol::CeremonyId;
use muhar_protocol::api::{AuthenticateAccount, Code, Done, ErrandDone, GetOffer, Offer};
use muhar_signer_api::{CarryErrand, DescribeAccounts, ListWaiting, RequestCode, Waiting};

use crate::flows::transactions::Transactions;
use crate::records::asps::Registry;
use crate::records::mac_key::MacKey;
use crate::records::transactions;
use crate::rules::intent::check_signer;
use crate::rules::problem::Problem;
use crate::rules::sessions::is_for_revoking_only;

pub(crate) struct Accounts {
    pub(crate) store: Store,
    pub(crate) asps: Registry,
    pub(crate) mac_key: Arc<MacKey>,
    pub(crate) kyc: Arc<Client>,
    pub(crate) transactions: Arc<Transactions>,
}

impl Accounts {
    pub(crate) async fn describe(self: Arc<Self>, _: DescribeAccounts) -> Result<Offer, Problem> {
        Ok(self.kyc.call(CeremonyId::random(), GetOffer {}).await?)
    }

    pub(crate) async fn request_code(self: Arc<Self>, asked: RequestCode) -> Result<Done, Problem> {
        if asked.request.purpose.is_signing() {
            let txnref = asked.txnref.as_deref().unwrap_or_default();
            let (transaction, _) = self.transactions.waiting(txnref).await?;
            check_signer(&transaction.request.signer, &asked.request.username)?;
        }
        Ok(self.kyc.call(asked.ceremony, asked.request).await?)
    }

    pub(crate) async fn carry_errand(
        self: Arc<Self>,
        asked: CarryErrand,
    ) -> Result<ErrandDone, Problem> {
        Ok(self.kyc.call(asked.ceremony, asked.request).await?)
    }

    pub(crate) async fn list_waiting(
        self: Arc<Self>,
        asked: ListWaiting,
    ) -> Result<Vec<Waiting>, Problem> {
        let authenticate = AuthenticateAccount::new(asked.username, asked.login);
        let authenticated = self.kyc.call(asked.ceremony, authenticate).await?;
        if is_for_revoking_only(&authenticated.grant) {
            let refusal = Code::NotAuthenticated.because("a revocation code only revokes");
            return Err(refusal.into());
        }
        let aliases = authenticated.aliases.iter();
        let aliases = aliases.filter_map(|alias| alias.parse().ok());
        let names = aliases.chain([SignerId::Username(authenticated.username)]);
        let tags: HashSet<_> = names
            .flat_map(|name| [SignerId::Bare(name.value().to_ascii_uppercase()), name])
            .map(|name| self.mac_key.signer_tag(&name))
            .collect();
        let mut all = Vec::new();
        for tag in tags {
            for transaction in transactions::waiting_for(&self.store, tag).await? {
                if let Some(asp) = self.asps.find_enabled(&transaction.request.asp).await? {
                    all.push(Waiting {
                        txnref: transaction.reference().to_string(),
                        asp_name: asp.name,
                        expires: transaction.expires,
                        documents: transaction.request.documents,
                    });
                }
            }
        }
        all.sort_by_key(|waiting| waiting.expires);
        Ok(all)
    }
}
