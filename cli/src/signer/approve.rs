//! `muhar signer approve`.

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use muhar_esign::InputHash;
use muhar_esign::redirect::TxnRef;
use muhar_protocol::{
    CertificateId, DocHash, Document, Hosting, Intent, PinProof, Purpose, Service,
};
use muhar_signer_api::{
    ApproveOnce, ApproveSigning, BeginSigning, CancelSigning, DescribeSigning, SigningDescribed,
};
use muhar_terminal::{confirm, plain};

use super::session::{self, Session};

#[derive(Args)]
pub(crate) struct Arguments {
    #[command(flatten)]
    session: session::Connection,
    /// The ASP's reference: the base64 of txn|resCode.
    #[arg(long, value_name = "B64")]
    txnref: TxnRef,
    /// The numbers of the documents to decline, like 2,3. Declining all cancels.
    #[arg(long, value_name = "IDS", value_delimiter = ',')]
    reject: Vec<u8>,
    /// Sign only if the documents have exactly these SHA-256 hashes. Repeat it for each.
    #[arg(long, value_name = "HASH")]
    expect: Vec<DocHash>,
}

pub(super) async fn run(arguments: Arguments) -> Result<()> {
    let mut session = Session::open(arguments.session).await?;
    session.txnref = Some(arguments.txnref.to_string());
    let secrets = &session.secrets;
    let txnref = arguments.txnref.to_string();
    let asked = session
        .call(DescribeSigning {
            txnref: txnref.clone(),
        })
        .await?;
    show(&asked, &arguments.reject);
    let documents = choose(&asked.documents, &arguments.reject, &arguments.expect)?;
    if documents.is_empty() {
        session
            .call(CancelSigning {
                txnref,
                code_was_sent: false,
            })
            .await?;
        println!("Cancelled. Nothing was signed.");
        return Ok(());
    }
    if secrets.can_ask() && !confirm("Sign? Your signature binds you.")? {
        bail!("nothing was signed; the request is still waiting");
    }
    let (count, TxnRef { txn, res_code }) = (documents.len(), arguments.txnref);
    let (ids, username) = (
        documents.iter().map(|document| document.id).collect(),
        session.username.clone(),
    );
    let intent = |certificate_id| Intent {
        username: username.clone(),
        certificate_id,
        asp: asked.asp,
        txn,
        res_code,
        documents,
    };

    if let Some(algorithm) = asked.one_time {
        let (factors, begun) = (
            session.factors(Purpose::SignOnce).await?,
            session.begin().await?,
        );
        let login = session.login(
            factors,
            Some(intent(CertificateId::one_time(algorithm)).digest()),
            &begun.kyc,
        )?;
        session
            .call(ApproveOnce {
                txnref,
                ceremony: begun.ceremony,
                username,
                documents: ids,
                login,
            })
            .await?;
    } else {
        let pin = secrets.pin()?;
        let factors = match asked.hosting {
            Hosting::Ca => Some(session.factors(Purpose::Sign).await?),
            Hosting::Ttp => None,
        };
        let begun = session
            .call(BeginSigning {
                txnref: txnref.clone(),
                username: username.clone(),
            })
            .await?;
        let (sam, secret) = (&begun.sam, session.secret.clone());
        let proof = PinProof::new(
            &pin,
            &begun.key_id,
            &sam.nonce,
            &intent(begun.certificate_id),
            secret,
        );
        let login = factors.map(|factors| {
            session.login(
                factors,
                None,
                begun
                    .kyc
                    .as_ref()
                    .context("the server gave no challenge for the second factor")?,
            )
        });
        let proof = session.seal(Service::Sam, &proof, &sam.encryption_key, &sam.nonce)?;
        session
            .call(ApproveSigning {
                txnref,
                ceremony: begun.ceremony,
                username,
                documents: ids,
                proof,
                login: login.transpose()?,
            })
            .await?;
    }
    println!("Signed {count} of {}.", asked.documents.len());
    Ok(())
}

fn show(asked: &SigningDescribed, reject: &[u8]) {
    eprintln!(
        "{} ({}) asks you to sign:",
        plain(&asked.asp_name),
        asked.asp
    );
    for InputHash {
        id,
        hash,
        signature_type,
        info,
        url,
    } in &asked.documents
    {
        let url = url
            .as_ref()
            .map(|url| format!("\n     {url}"))
            .unwrap_or_default();
        let verdict = if reject.contains(id) {
            " (declined)"
        } else {
            ""
        };
        eprintln!(
            "  {id}.{verdict} {}{url}\n     SHA-256 {hash}, signature type {signature_type}",
            plain(info)
        );
    }
}

fn choose(asked: &[InputHash], reject: &[u8], expect: &[DocHash]) -> Result<Vec<Document>> {
    for id in reject {
        ensure!(
            asked.iter().any(|document| document.id == *id),
            "--reject: there is no document {id}"
        );
    }
    for hash in expect {
        ensure!(
            asked.iter().any(|document| document.hash == *hash),
            "--expect: no document has the hash {hash}; nothing was signed"
        );
    }
    let chosen = asked
        .iter()
        .filter(|document| !reject.contains(&document.id));
    let chosen: Vec<_> = chosen.map(InputHash::document).collect();
    let mut unused = expect.to_vec();
    for Document { id, hash, .. } in chosen.iter().filter(|_| !expect.is_empty()) {
        let position = unused.iter().position(|expected| expected == hash);
        unused.swap_remove(position.with_context(|| {
            format!("--expect: document {id} was not expected; nothing was signed")
        })?);
    }
    Ok(chosen)
}
