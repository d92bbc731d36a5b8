//! The loads. The ASP's and the signers' public-key work is done before and after each, since it is
//! not the service's and would share these cores.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use axum::body::Bytes;
use muhar_load::{Prepared, Setback, log_in, verify_signatures};
use muhar_pki::HashAlgorithm;
use muhar_protocol::api::{
    AuthenticateAccount, AuthenticateSigner, InitiateAuthentication, InitiateSigning,
    PerformSigning, ToSign,
};
use muhar_protocol::{
    BindingSecret, Blob, CeremonyId, DocHash, Document, Intent, PinProof, Purpose, ResCode,
    SignatureType,
};
use tokio::task::JoinSet;

use super::stage::Stage;
use super::timing::Timing;

const CALLBACK_PATIENCE: Duration = Duration::from_secs(60);
/// Arrivals within this come together, which spares the cores a wake-up of the benchmark for each.
const TICK: Duration = Duration::from_millis(10);

/// Under a steady rate of arrivals.
pub(super) struct Open {
    /// From the signer's press of the button to its answer, for each transaction that was finished.
    pub(super) submits: Timing,
    /// Requests that were turned away.
    pub(super) shed: Timing,
    /// Those that failed in any other way, such as a signer who was told to try again.
    pub(super) failed: usize,
}

struct Finished {
    prepared: Prepared,
    signer: usize,
    callback: Bytes,
    /// From the request to its callback.
    whole: Duration,
    submit: Duration,
}

/// Initiate, authenticate and sign, over the KMS's own link.
pub(super) async fn sam(stage: &Stage, time: Duration, most: f64) -> Result<Timing> {
    stock_up(stage, (most * time.as_secs_f64()) as usize).await?;
    let sign = async |stage: Stage| {
        let (started, signer) = (Instant::now(), stage.next_signer());
        Ok((
            signer,
            sign_at_sam(&stage, signer).await?,
            started.elapsed(),
        ))
    };
    let (signed, length) = keep_busy(stage, time, sign).await?;
    for (signer, signatures, _) in &signed {
        ensure!(
            signatures.len() == usize::from(stage.documents),
            "a signature is missing"
        );
        for (hash, value) in signatures {
            stage.signer(*signer).1.certificate.public_key().verify(
                HashAlgorithm::Sha256,
                &hash.0,
                value,
            )?;
            stage.count_verified(1);
        }
    }
    Ok(Timing {
        took: signed.iter().map(|each| each.2).collect(),
        length,
    })
}

/// Whole transactions. `most` is a rate that they will not reach.
pub(super) async fn closed(stage: &Stage, time: Duration, most: f64) -> Result<Timing> {
    let count = (most * time.as_secs_f64()) as usize + usize::from(stage.clients);
    let ready = Arc::new(Mutex::new(prepare_many(stage, count).await?));
    let next = move |stage: Stage| {
        let ready = ready.lock().unwrap_or_else(PoisonError::into_inner).pop();
        async move { transact(&stage, ready.map_or_else(|| prepare(&stage), Ok)?).await }
    };
    let (finished, length) = keep_busy(stage, time, next).await?;
    verify(stage, &finished)?;
    Ok(Timing {
        took: finished.iter().map(|each| each.whole).collect(),
        length,
    })
}

/// Transactions arrive at a steady rate, whatever becomes of those before.
pub(super) async fn open(stage: &Stage, time: Duration, rate: f64) -> Result<Open> {
    let ready = prepare_many(stage, (rate * time.as_secs_f64()).ceil() as usize).await?;
    let (mut arrivals, started) = (JoinSet::new(), Instant::now());
    for (number, prepared) in ready.into_iter().enumerate() {
        let (tick, stage) = (
            (number as f64 / rate / TICK.as_secs_f64()) as u32,
            stage.clone(),
        );
        let due = started + TICK * tick;
        if due > Instant::now() {
            tokio::time::sleep_until(due.into()).await;
        }
        arrivals.spawn(async move { (transact(&stage, prepared).await, due.elapsed()) });
    }
    let (outcomes, length) = (arrivals.join_all().await, started.elapsed());
    let (mut finished, mut shed, mut failed) = (Vec::new(), Vec::new(), 0);
    for (outcome, took) in outcomes {
        match outcome {
            Ok(done) => finished.push(done),
            Err(error) => match error.downcast_ref() {
                Some(Setback::Unavailable(cause)) if cause == "HTTP 503" => shed.push(took),
                Some(Setback::Unavailable(_)) => failed += 1,
                _ => return Err(error),
            },
        }
    }
    verify(stage, &finished)?;
    Ok(Open {
        failed,
        submits: Timing {
            took: finished.iter().map(|each| each.submit).collect(),
            length,
        },
        shed: Timing { took: shed, length },
    })
}

/// Each client starts again when it is done. The time given back runs to the end of the last one.
async fn keep_busy<T: Send + 'static, F: Future<Output = Result<T>> + Send>(
    stage: &Stage,
    time: Duration,
    work: impl Fn(Stage) -> F + Clone + Send + 'static,
) -> Result<(Vec<T>, Duration)> {
    let (mut clients, started) = (JoinSet::new(), Instant::now());
    for _ in 0..stage.clients {
        let (stage, work) = (stage.clone(), work.clone());
        clients.spawn(async move {
            let mut done = Vec::new();
            while started.elapsed() < time {
                let next = work(stage.clone());
                done.push(next.await?);
            }
            Ok(done)
        });
    }
    let done = clients
        .join_all()
        .await
        .into_iter()
        .collect::<Result<Vec<_>>>()?;
    Ok((done.into_iter().flatten().collect(), started.elapsed()))
}

async fn transact(stage: &Stage, prepared: Prepared) -> Result<Finished> {
    let started = Instant::now();
    let res_code = muhar_load::res_code(&stage.driver.send(&prepared).await?)
        .context("the answer has no resCode")?;
    let (callback, signer, pressed) = (
        stage.await_callback(res_code),
        stage.next_signer(),
        Instant::now(),
    );
    stage
        .driver
        .approve(
            &stage.signer(signer).0,
            &prepared.request,
            res_code,
            &stage.pin,
        )
        .await?;
    let submit = pressed.elapsed();
    let callback = tokio::time::timeout(CALLBACK_PATIENCE, callback)
        .await
        .context("a callback did not come")??;
    Ok(Finished {
        prepared,
        signer,
        callback,
        whole: started.elapsed(),
        submit,
    })
}

fn verify(stage: &Stage, finished: &[Finished]) -> Result<()> {
    for each in finished {
        let (response, key) = (
            stage.driver.read(&each.callback)?,
            stage.signer(each.signer).1.certificate.public_key(),
        );
        stage.count_verified(verify_signatures(&response, &each.prepared.request, key)?.len());
    }
    Ok(())
}

async fn stock_up(stage: &Stage, count: usize) -> Result<()> {
    let key = &stage.signer(0).1;
    let initiate = InitiateSigning {
        username: key.username.clone(),
        certificate_id: key.certificate_id,
    };
    stage.driver.stock_up(
        count,
        &stage.sam.call(CeremonyId::random(), initiate).await?,
    )
}

async fn prepare_many(stage: &Stage, count: usize) -> Result<Vec<Prepared>> {
    stock_up(stage, count).await?;
    (0..count).map(|_| prepare(stage)).collect()
}

fn prepare(stage: &Stage) -> Result<Prepared> {
    stage
        .driver
        .prepare(stage.documents, stage.signature, stage.callback_port, 60)
}

async fn sign_at_sam(stage: &Stage, signer: usize) -> Result<Vec<(DocHash, Blob)>> {
    let ((account, key), ceremony, secret) = (
        stage.signer(signer),
        CeremonyId::random(),
        BindingSecret::random(),
    );
    let (username, certificate_id) = (|| key.username.clone(), key.certificate_id);
    let mut grant = None;
    if let Some(kyc) = &stage.kyc {
        let challenge = kyc
            .call(
                ceremony,
                InitiateAuthentication {
                    username: username(),
                },
            )
            .await?;
        let login = log_in(account, Purpose::Sign, &secret, &challenge)?;
        grant = Some(
            kyc.call(
                ceremony,
                AuthenticateAccount::for_transaction(username(), login),
            )
            .await?
            .grant,
        );
    }
    let challenge = stage
        .sam
        .call(
            ceremony,
            InitiateSigning {
                username: username(),
                certificate_id,
            },
        )
        .await?;
    let documents: Vec<_> = (1..=stage.documents)
        .map(|id| Document {
            id,
            hash: DocHash::random(),
            signature_type: SignatureType::Raw,
        })
        .collect();
    let intent = Intent {
        username: username(),
        certificate_id,
        asp: "bench".parse()?,
        txn: "bench".parse()?,
        res_code: ResCode::random(),
        documents: documents.clone(),
    };
    let proof = stage.driver.seal_proof(
        &PinProof::new(&stage.pin, &key.key_id, &challenge.nonce, &intent, secret),
        &challenge,
    )?;
    let session_token = stage
        .sam
        .call(
            ceremony,
            AuthenticateSigner {
                intent,
                proof,
                grant,
            },
        )
        .await?
        .session_token;
    let to_sign = documents.iter().map(|document| ToSign {
        hash: document.hash,
        signed_attributes: None,
    });
    let perform = PerformSigning {
        username: username(),
        certificate_id,
        session_token,
        documents: to_sign.collect(),
    };
    let signatures = stage.sam.call(ceremony, perform).await?.signatures;
    Ok(documents
        .iter()
        .map(|document| document.hash)
        .zip(signatures)
        .collect())
}
