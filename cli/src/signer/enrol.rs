//! `muhar signer enrol` and `renew`.

use anyhow::{Context as _, Result, bail};
use clap::{Args, ValueEnum};
use muhar_esign::redirect::{TxnReq, TxnRsp};
use muhar_pki::{Certificate, KeyAlgorithm};
use muhar_protocol::{CertificateId, Digest, NewPin, Purpose, Service, Username};
use muhar_signer_api::{
    AcceptCertificate, BeginEnrolment, CertificateOffered, Context, DeclineCertificate,
    RequestCertificate, Summary,
};
use muhar_terminal::{confirm, plain, print};

use super::errand;
use super::session::{self, Session};

#[derive(Args)]
pub(crate) struct Arguments {
    #[command(flatten)]
    key: NewKey,
    /// The ASP's request: the base64 of txn|redirect URL.
    #[arg(long, value_name = "B64")]
    txnreq: TxnReq,
}

#[derive(Args)]
pub(crate) struct NewKey {
    #[command(flatten)]
    session: session::Connection,
    /// The kind of key.
    #[arg(long, default_value = "ecdsa", ignore_case = true)]
    algorithm: Algorithm,
}

#[derive(Clone, Copy, ValueEnum)]
pub(crate) enum Algorithm {
    /// P-256.
    Ecdsa,
    /// RSA-2048.
    Rsa,
    Rsa3072,
}

impl From<Algorithm> for KeyAlgorithm {
    fn from(algorithm: Algorithm) -> Self {
        match algorithm {
            Algorithm::Ecdsa => Self::P256,
            Algorithm::Rsa => Self::Rsa2048,
            Algorithm::Rsa3072 => Self::Rsa3072,
        }
    }
}

pub(super) async fn run(Arguments { key, txnreq }: Arguments) -> Result<()> {
    let username = enrol(key, Context::Txnreq(txnreq.to_string())).await?;
    eprintln!("Enrolled. The txnrsp value for the application:");
    print([TxnRsp {
        txn: txnreq.txn,
        outcome: Ok(username.to_string()),
    }
    .to_string()])
}

pub(super) async fn renew(key: NewKey) -> Result<()> {
    enrol(key, Context::Portal).await?;
    print(["Your signatures now use the new certificate. Older ones stay valid until they expire or you revoke them.".into()])
}

async fn enrol(arguments: NewKey, context: Context) -> Result<Username> {
    let mut session = Session::open(arguments.session).await?;
    session.secrets.take_pin_as_new();
    let (secrets, username) = (&session.secrets, &session.username);
    let algorithm = arguments.algorithm.into();
    // A script's weak PIN is refused before its one-time code is spent.
    let chosen = (!secrets.can_ask())
        .then(|| secrets.new_pin("New signing PIN"))
        .transpose()?;
    let factors = session.factors(Purpose::Enrol).await?;

    let begin = BeginEnrolment {
        context: context.clone(),
        username: username.clone(),
    };
    let begun = session.call(begin).await?;
    let request = RequestCertificate {
        context,
        ceremony: begun.ceremony,
        username: username.clone(),
        login: session.login(factors, None, &begun.kyc)?,
        algorithm,
    };
    let offer = session.call(request).await?;
    let certificate_id = CertificateId::of(&offer.certificate);
    show(&check(&session, &offer)?);
    // Never to a script, whose output may be logged. An account that has a code gets no other here.
    if secrets.can_ask() {
        match errand::revocation_code(&session).await {
            Ok(code) => eprintln!("\n{}\n\n    {}\n", errand::KEEP_IT, plain(&code)),
            Err(_) => eprintln!(
                "\nIf you have no revocation code written down, `muhar signer revocation-code` gives a new one.\n"
            ),
        }
    }
    if secrets.can_ask() && !confirm("Accept this certificate?")? {
        session.call(DeclineCertificate { certificate_id }).await?;
        bail!("the certificate was declined");
    }

    let new_pin = NewPin {
        username: username.clone(),
        secret: session.secret.clone(),
        certificate_id,
        pin: chosen.map_or_else(|| secrets.new_pin("New signing PIN"), Ok)?,
    };
    let pin = session.seal(Service::Sam, &new_pin, &offer.encryption_key, &offer.nonce)?;
    session
        .call(AcceptCertificate {
            certificate_id,
            pin,
        })
        .await?;
    Ok(session.username)
}

/// The certificate must be for a key that the SAM made for this account.
fn check(session: &Session, offer: &CertificateOffered) -> Result<Certificate> {
    let certificate = Certificate::from_der(&offer.certificate)?;
    let key = Digest::of(&certificate.public_key().to_der());
    let attested = offer.attestation.verify(&session.sam_key);
    let attested = attested
        .filter(|attested| attested.username == session.username && attested.public_key == key);
    attested.context("the SAM has not vouched for the offered certificate's key")?;
    Ok(certificate)
}

fn show(certificate: &Certificate) {
    let Summary {
        name,
        place,
        issuer,
        validity,
        key,
        serial,
    } = Summary::of(certificate);
    let labels = ["Name", "Place", "Issued by", "Valid", "Key", "Serial"];
    for (label, value) in labels
        .into_iter()
        .zip([name, place, issuer, validity, key, serial])
    {
        eprintln!("{label:<11}{}", plain(&value));
    }
}
