//! Gets a certificate from the other CA, and sees that none is left in force unknown.

use anyhow::{Context, Result, ensure};
use jiff::{SignedDuration, Timestamp};
use muhar_audit::{Entry, Event};
use muhar_cmp::{Body, Content, Transaction};
use muhar_pki::{BACKDATING, Certificate, PublicKey, has_same_attributes};
use muhar_protocol::Reason;
use muhar_protocol::api::{Code, Refusal};
use muhar_validation::{crl, may_sign_documents, ocsp};

use super::Registration;
use crate::records::register::Holder;
use crate::records::requests::OpenRequest;
use crate::records::rows::Issuer;
use crate::rules::profile::Particulars;
use crate::upstream::Failure;

/// With a wait that doubles from five seconds, this is about five hours.
const MAX_REPEATS: i64 = 14;
const FIRST_WAIT: SignedDuration = SignedDuration::from_secs(5);
const UNDECIDED: &str =
    "the CA has put off its decision, which a signer cannot wait for; reject the request there";

impl Registration {
    /// RFC 9483, 4.1.2 and 5.2.3.2. `entry` is the one for the certificate's issue.
    pub(crate) async fn obtain(
        &self,
        holder: Holder,
        particulars: Particulars,
        key: PublicKey,
        entry: Entry,
    ) -> Result<Certificate, Refusal> {
        let (register, now) = (&self.keyring.register, entry.time);
        let dates = [now - BACKDATING, now + particulars.lifetime];
        let body =
            Body::certificate_request(&particulars.subject, &key, dates, &particulars.extensions);
        let request = OpenRequest {
            id: muhar_pki::random(),
            holder,
            subject: particulars.subject,
            key,
            body: body.map_err(|error| Code::BadRequest.because(error))?,
            asked: now,
            attempts: 0,
            doubt: String::new(),
        };
        let entry = entry.reference(hex::encode(request.id));
        match register
            .open_request(
                &request,
                Entry {
                    event: Event::CaAsked,
                    ..entry.clone()
                },
            )
            .await
        {
            Err(muhar_database::Error::Conflict) => {
                return Err(Code::BadAttestation.because("the key already has a certificate"));
            }
            other => other?,
        }
        let closing = |reason| request.entry(Event::CaAsked).reason(reason);
        let refusal = match self.send(&request).await {
            Ok((Content::Issued(der), transaction)) => {
                return self.take(&request, &der, &transaction, entry).await;
            }
            Ok((Content::Refused(refusal), _)) => {
                register.close_request(&request, closing("refused")).await?;
                let code = if refusal.is_outage() {
                    Code::Unavailable
                } else {
                    Code::NotApproved
                };
                code.because(format!("the CA would not issue the certificate: {refusal}"))
            }
            Ok(_) => {
                register.doubt_request(&request, UNDECIDED).await?;
                Code::Unavailable.because(UNDECIDED)
            }
            Err(failure) => {
                match failure {
                    Failure::Unsent(_) => {
                        register.close_request(&request, closing("unsent")).await?
                    }
                    Failure::Unanswered(_) => {
                        register
                            .postpone_request(&request, 0, SignedDuration::ZERO)
                            .await?
                    }
                }
                Code::Unavailable.because(failure.cause())
            }
        };
        Err(refusal)
    }

    /// Repeats each request whose answer was lost, to learn its certificate and revoke it: the signer
    /// has gone. CMP cannot ask whether the first gave another, so a doubt remains.
    pub(crate) async fn repeat_requests(&self) -> Result<()> {
        let register = &self.keyring.register;
        while let Some(request) = register.claim_request().await? {
            let doubt = match self.send(&request).await {
                Ok((Content::Issued(der), transaction)) => {
                    let (fault, entry) = (
                        "its signer has gone",
                        request.entry(Event::CertificateIssued),
                    );
                    match self
                        .reject(&request, &der, &transaction, fault, entry)
                        .await?
                    {
                        Rejected::Recorded(serial) => format!(
                            "the answer was lost, and a repeat gave {serial}, which is revoked; the CA may have another for this key"
                        ),
                        _ => "the answer was lost, and a repeat gave a certificate for another key"
                            .into(),
                    }
                }
                Ok((Content::Refused(refusal), _)) => {
                    format!("the answer was lost, and a repeat was refused: {refusal}")
                }
                Ok(_) => UNDECIDED.into(),
                Err(failure @ Failure::Unanswered(_)) if request.attempts >= MAX_REPEATS => {
                    failure.cause()
                }
                Err(failure) => {
                    let attempts =
                        request.attempts + i64::from(matches!(failure, Failure::Unanswered(_)));
                    register
                        .postpone_request(&request, attempts, FIRST_WAIT * (1 << request.attempts))
                        .await?;
                    anyhow::bail!(failure.cause());
                }
            };
            register.doubt_request(&request, &doubt).await?;
        }
        Ok(())
    }

    async fn send(&self, request: &OpenRequest) -> Result<(Content, Transaction), Failure> {
        let transaction = Transaction::begin(request.id);
        let answer = self
            .say(request, &transaction, request.body.clone())
            .await?;
        Ok((answer.content, answer.transaction))
    }

    async fn say(
        &self,
        request: &OpenRequest,
        transaction: &Transaction,
        body: Body,
    ) -> Result<muhar_cmp::Answer, Failure> {
        let upstream = self.upstream.get();
        self.exchange(
            transaction,
            body,
            upstream.name(),
            request.holder.is_one_time,
        )
        .await
    }

    /// It is on record before it is confirmed, and is revoked unless the CA acknowledges that.
    async fn take(
        &self,
        request: &OpenRequest,
        der: &[u8],
        transaction: &Transaction,
        entry: Entry,
    ) -> Result<Certificate, Refusal> {
        let register = &self.keyring.register;
        let fault = match self.check(request, der) {
            Err(fault) => format!("{fault:#}"),
            Ok((certificate, issuer)) => {
                match register
                    .add(
                        &certificate,
                        &issuer,
                        &request.holder,
                        Some(request.delete()),
                        entry.clone(),
                    )
                    .await
                {
                    Err(muhar_database::Error::Conflict) => {
                        "its serial number is another certificate's".into()
                    }
                    Err(error) => return Err(error.into()),
                    Ok(()) => {
                        return self
                            .keep_if_acknowledged(request, certificate, transaction)
                            .await;
                    }
                }
            }
        };
        let closing = request.entry(Event::CaAsked).reason("rejected");
        match self
            .reject(request, der, transaction, &fault, entry)
            .await?
        {
            Rejected::Unheard => {
                register
                    .doubt_request(
                        request,
                        &format!(
                            "the CA did not acknowledge the rejection of its certificate: {fault}"
                        ),
                    )
                    .await?
            }
            _ => register.close_request(request, closing).await?,
        }
        Err(Code::BadCertificate.because(format!(
            "the CA's certificate is not the one that was asked for: {fault}"
        )))
    }

    fn check(&self, request: &OpenRequest, der: &[u8]) -> Result<(Certificate, Issuer)> {
        let (certificate, upstream) = (Certificate::from_der(der)?, self.upstream.get());
        ensure!(
            *certificate.public_key() == request.key,
            "it is for another key"
        );
        ensure!(
            has_same_attributes(certificate.subject(), &request.subject),
            "it is for another subject"
        );
        ensure!(
            may_sign_documents(&certificate),
            "it is a CA's, or its key usage allows no signature"
        );
        upstream
            .anchors
            .chain(&certificate, &[], Timestamp::now())
            .context("cmp.ca_chain")?;
        let issuer = upstream
            .issuer_of(&certificate)
            .context("its issuer is not one of the lowest CAs in cmp.ca_chain")?;
        ensure!(
            !(crl::urls(&certificate).is_empty() && ocsp::urls(&certificate).is_empty()),
            "it names no CRL or OCSP responder over HTTP, so nothing could be signed under it"
        );
        let issuer = Issuer::upstream(Some(issuer));
        Ok((certificate, issuer))
    }

    async fn keep_if_acknowledged(
        &self,
        request: &OpenRequest,
        certificate: Certificate,
        transaction: &Transaction,
    ) -> Result<Certificate, Refusal> {
        let Err(cause) = self
            .confirm(request, certificate.der(), transaction, None)
            .await
        else {
            return Ok(certificate);
        };
        self.give_up(certificate.serial()).await?;
        Err(Code::Unavailable.because(format!("the certificate could not be confirmed: {cause:#}")))
    }

    /// Not every CA revokes what is rejected, so one for our key is revoked too. One for another key
    /// may be somebody's, and is not ours to revoke.
    async fn reject(
        &self,
        request: &OpenRequest,
        der: &[u8],
        transaction: &Transaction,
        fault: &str,
        entry: Entry,
    ) -> Result<Rejected, muhar_database::Error> {
        let mut recorded = None;
        if let Some(certificate) = Certificate::from_der(der)
            .ok()
            .filter(|it| *it.public_key() == request.key)
        {
            let (register, upstream) = (&self.keyring.register, self.upstream.get());
            let issuer = Issuer::upstream(upstream.issuer_of(&certificate));
            // So it is held even if this node stops before it has revoked it.
            let holder = Holder {
                is_one_time: false,
                ..request.holder.clone()
            };
            match register
                .add(&certificate, &issuer, &holder, None, entry)
                .await
            {
                Err(muhar_database::Error::Conflict)
                    if !register.is_of(&certificate, &holder.account).await? => {}
                Ok(()) | Err(muhar_database::Error::Conflict) => recorded = Some(certificate),
                Err(error) => return Err(error),
            }
        }
        // Before the revocation can be sent, since a server may have room for one transaction only.
        let heard = self.confirm(request, der, transaction, Some(fault)).await;
        Ok(match (recorded, heard) {
            (Some(certificate), _) => {
                self.give_up(certificate.serial()).await?;
                Rejected::Recorded(hex::encode(certificate.serial()))
            }
            (None, Ok(())) => Rejected::Acknowledged,
            (None, Err(_)) => Rejected::Unheard,
        })
    }

    async fn confirm(
        &self,
        request: &OpenRequest,
        der: &[u8],
        transaction: &Transaction,
        fault: Option<&str>,
    ) -> Result<()> {
        let answer = self
            .say(request, transaction, Body::confirmation(der, fault)?)
            .await;
        match answer
            .map_err(|failure| anyhow::anyhow!(failure.cause()))?
            .content
        {
            Content::Confirmed => Ok(()),
            Content::Refused(refusal) => anyhow::bail!("the CA refused: {refusal}"),
            _ => anyhow::bail!("the CA's answer does not suit a confirmation"),
        }
    }

    pub(super) async fn give_up(&self, serial: &[u8]) -> Result<(), muhar_database::Error> {
        match self
            .keyring
            .register
            .revoke(serial, Reason::CessationOfOperation, None, "ca")
            .await
        {
            Err(muhar_database::Error::Conflict) => Ok(()),
            other => other.map(drop),
        }
    }
}

enum Rejected {
    /// With this serial number, as revoked.
    Recorded(String),
    Acknowledged,
    Unheard,
}
