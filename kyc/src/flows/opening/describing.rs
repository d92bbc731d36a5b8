//! An applicant's details, and every check on them that needs no officer.

use std::sync::Arc;

use muhar_audit::{Call, Event};
use muhar_audit_writer::Log;
use muhar_esign::KycData;
use muhar_protocol::api::Code;
use muhar_protocol::{Errand, Pin};
use serde::Deserialize;
use serde_json::{Value, json};
use zeroize::Zeroizing;

use super::eligibility::{check_free, check_unique};
use super::sources::Sources;
use crate::flows::step::{Outcome, START_AGAIN, StepError, problem};
use crate::records::application::{Application, Organisation, Stage};
use crate::records::bank_kyc::ReceivedKyc;
use crate::records::evidence::Role;
use crate::records::identifiers::Identifiers;
use crate::records::keys::IdentityKey;
use crate::records::sealed_records::{Record, SealedRecords, Stored};
use crate::rules::aadhaar::Offered;
use crate::rules::fields::{self, need, require};
use crate::rules::kind::Kind;

const MAX_TRIES: u32 = 20;
/// A check of a PAN is paid for, and tests a guess at someone's name and date of birth.
const PAN_CHECK_COUNTS_AS: u32 = 4;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Details {
    pin: Option<Pin>,
    share_code: Zeroizing<String>,
    name: String,
    address: String,
    state: String,
    country: String,
    postal_code: String,
    date_of_birth: String,
    gender: String,
    pan: String,
    aadhaar_last_four: String,
    organisation: String,
    organisation_address: String,
    organisation_id: String,
    unit: String,
    member_id: String,
}

type Files = Vec<(Role, Vec<u8>)>;

pub(crate) struct Describing {
    pub(crate) log: Log,
    pub(crate) identity: IdentityKey,
    pub(crate) records: SealedRecords,
    pub(crate) identifiers: Identifiers,
    pub(crate) sources: Arc<Sources>,
}

impl Describing {
    /// It may be repeated, and each time starts the files afresh.
    pub(super) async fn describe(
        &self,
        call: &Call,
        mut application: Stored<Application>,
        errand: &Errand,
        details: Details,
    ) -> Outcome {
        require(application.tries < MAX_TRIES, "session", START_AGAIN)?;
        (application.stage, application.tries) = (Stage::Confirmed, application.tries + 1);
        let emptied = application.evidence.empty();
        let saved = self.records.save(&mut application).await?;
        self.log.store().commit([saved, emptied]).await?;

        if !application.is_change {
            let pin = details.pin.as_ref();
            let pin = need(
                pin.filter(|pin| pin.check_policy().is_ok()),
                "pin",
                "Choose a PIN of at least six characters, with no runs or repeats.",
            )?;
            application.pin = Some((pin.account_verifier(&errand.username), pin.hash()));
            application.username = errand.username.clone();
        }
        check_free(&self.identifiers, &application).await?;
        let (mut data, mut files) = match application.kind {
            Kind::Aadhaar => {
                let offered = Offered {
                    file: &errand.file,
                    share_code: details.share_code.trim(),
                    mobile: &application.mobile,
                    email: &application.email,
                };
                let (aadhaar, xml) =
                    offered.check(&self.sources.uidai, self.sources.max_age, call.now)?;
                let files = vec![(Role::Photo, aadhaar.photo), (Role::Source, xml.into())];
                (aadhaar.data, files)
            }
            Kind::Bank => self.details_from_bank(&application.mobile).await?,
            _ => (
                self.details_as_typed(&mut application, &details).await?,
                Vec::new(),
            ),
        };
        let is_pan_typed = data.pan.is_empty();
        for (field, typed) in [
            (&mut data.pan, &details.pan),
            (&mut data.email, &application.email),
            (&mut data.date_of_birth, &details.date_of_birth),
        ] {
            if field.is_empty() {
                field.clone_from(typed);
            }
        }
        application.data = fields::check(KycData {
            mobile: application.mobile.clone(),
            kyc_type: application.kind.kyc_type().into(),
            ..data
        })?;
        check_kind(application.kind, &application.data)?;
        if is_pan_typed && !application.data.pan.is_empty() {
            let check = self.check_pan(call, &mut application).await?;
            files.push((Role::PanCheck, check));
        }
        check_unique(&self.identifiers, &application).await?;

        application.stage = Stage::Described;
        let expires = application.expires();
        let mut changes: Vec<_> = files
            .iter()
            .flat_map(|(role, content)| application.evidence.add(*role, content, expires))
            .collect();
        changes.insert(0, self.records.save(&mut application).await?);
        let entry = application.note(call.entry(Event::ApplicationDescribed));
        self.log.commit(changes, [entry]).await?;
        Ok(json!({ "data": application.data, "wanted": application.wanted() }))
    }

    async fn details_from_bank(&self, mobile: &str) -> Result<(KycData, Files), StepError> {
        let received = need(
            ReceivedKyc::find(&self.records, &self.identifiers, mobile).await?,
            "",
            "No bank has sent an eKYC for this mobile number. Ask your bank to send it, and try again.",
        )?;
        let mut files = Vec::new();
        for role in [Role::Photo, Role::Source] {
            files.extend(Some(role).zip(received.evidence.read(self.log.store(), role).await?));
        }
        Ok((received.data.clone(), files))
    }

    async fn details_as_typed(
        &self,
        application: &mut Stored<Application>,
        details: &Details,
    ) -> Result<KycData, StepError> {
        let id = details.organisation_id.trim().to_uppercase();
        let organisation = match application.kind {
            Kind::Pan => None,
            Kind::Foreign if details.organisation.trim().is_empty() => None,
            Kind::Employee | Kind::Signatory
                if application.kind == Kind::Employee || !id.is_empty() =>
            {
                let known = match fields::line(&id, 32) {
                    Some(id) => self.records.get::<Organisation>(&id).await?,
                    None => None,
                };
                let known = need(known, "organisation_id", "No organisation has this ID. Its authorised signatory can see the ID on their account's page.")?.into_value();
                Some((id, known.name, known.address))
            }
            _ => Some((
                String::new(),
                details.organisation.clone(),
                need(
                    fields::line(&details.organisation_address, 512),
                    "organisation_address",
                    "An address has 1 to 512 characters.",
                )?,
            )),
        };
        application.member_id = fields::optional_line(
            &details.member_id,
            64,
            "member_id",
            "An ID has at most 64 characters.",
        )?;
        let address = organisation.as_ref().map(|(.., address)| address.clone());
        application.organisation_address = address.unwrap_or_default();
        let signatory =
            fields::line(&details.name, 64).filter(|_| application.kind == Kind::Signatory);
        Ok(KycData {
            name: details.name.clone(),
            address: details.address.clone(),
            state: details.state.clone(),
            country: details.country.clone(),
            postal_code: details.postal_code.clone(),
            gender: details.gender.clone(),
            aadhaar_last_four: details.aadhaar_last_four.clone(),
            organisation: organisation.map(|(id, name, _)| muhar_esign::Organisation {
                txn: application.reference().into(),
                name,
                unit: details.unit.clone(),
                id,
                signatory_name: signatory.unwrap_or_default(),
                signatory_certificate: String::new(),
            }),
            ..KycData::default()
        })
    }

    /// Gives the signed evidence of a PAN that is valid.
    async fn check_pan(
        &self,
        call: &Call,
        application: &mut Stored<Application>,
    ) -> Result<Vec<u8>, StepError> {
        let eko = need(
            self.sources.pan.as_ref(),
            "pan",
            "This service cannot check a PAN. Please contact your certifying authority.",
        )?;
        let has_date = !application.data.date_of_birth.is_empty();
        require(
            has_date,
            "date_of_birth",
            "Your date of birth is needed. Type it in, and try again.",
        )?;
        application.tries += PAN_CHECK_COUNTS_AS - 1;
        self.records.put(application).await?;
        let mut entry = application.note(call.entry(Event::PanChecked));
        let check = match eko.check(&application.data).await {
            Ok(check) => check,
            Err(error) => {
                tracing::error!("the PAN service: {error:#}");
                self.log.record(entry.refused(Code::Unavailable)).await?;
                return problem(
                    "",
                    "The PAN cannot be checked just now. Please try again shortly.",
                );
            }
        };
        entry.reference = check.request["client_ref_id"].as_str().map(String::from);
        if !check.is_valid {
            self.log
                .record(entry.refused(Code::NotAuthenticated))
                .await?;
            return problem(
                "pan",
                "The PAN, name and date of birth do not match a valid PAN card. Type them exactly as on the card.",
            );
        }
        self.log.record(entry).await?;
        let signed = self.identity.state(check).await?;
        Ok(Value::to_string(&json!(signed)).into())
    }
}

/// What the tables of eSign 3.3, 4.2 require beyond the rules for every account.
fn check_kind(kind: Kind, data: &KycData) -> Result<(), StepError> {
    if kind.is_typed() {
        let has_date = !data.date_of_birth.is_empty();
        require(
            has_date,
            "date_of_birth",
            "Your date of birth is needed. Type it in, and try again.",
        )?;
        let has_gender = ["M", "F", "O"].contains(&&*data.gender);
        require(has_gender, "gender", "Choose a gender.")?;
    }
    match kind {
        _ if !data.pan.is_empty() => Ok(()),
        Kind::Pan | Kind::Bank => problem("pan", "Your PAN is needed. Type it in, and try again."),
        Kind::Signatory | Kind::Employee if data.aadhaar_last_four.is_empty() => problem(
            "aadhaar_last_four",
            "Your PAN, or the last four digits of your Aadhaar number, is needed. Type it in, and try again.",
        ),
        _ => Ok(()),
    }
}
