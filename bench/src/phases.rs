//! The loads. The ASP's and the signers' public-key work is done before and after each, since it is
//! not the service's and would share these cores.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use axum::body::Bytes;
use muhar_pki::{Certificate, HashAlgorithm};
use muhar_protocol::api::{
    AuthenticateAccount, AuthenticateSigner, Challenge, GetReceipt, InitiateAuthentication,
    InitiateSigning, PerformSigning, ToSign,
};
use muhar_protocol::{
    BindingSecret, Blob, CeremonyId, DocHash, Document, Intent, PinProof, Purpose, ResCode,
    SignatureType,
};
use parking_lot::Mutex;
use tokio::task::JoinSet;

use crate::installation::{Installation, RECEIPTS};
use crate::load::{
    CallError, Driver, Key, Prepared, for_one_time, log_in, res_code, verify_signatures,
};
use crate::timing::Timing;

const CALLBACK_TIMEOUT: Duration = Duration::from_secs(60);
/// Arrivals within this come together, which spares the cores a wake-up of the benchmark for each.
const TICK: Duration = Duration::from_millis(10);

/// Under a steady rate of arrivals.
pub(crate) struct Open {
    /// From the signer's press of the button to its answer, for each transaction that was finished.
    pub(crate) submits: Timing,
    /// Requests that were turned away.
    pub(crate) shed: Timing,
    /// Those that failed in any other way, such as a signer who was told to try again.
    pub(crate) failed: usize,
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
pub(crate) async fn sam(esp: &Installation, time: Duration, most: f64) -> Result<Timing> {
    precompute_senders(esp, (most * time.as_secs_f64()) as usize).await?;
    let sign = async |esp: Installation| {
        let (started, signer) = (Instant::now(), esp.next_signer());
        let signatures = sign_at_sam(&esp, signer).await?;
        Ok((signer, signatures, started.elapsed()))
    };
    let (signed, turn) = keep_busy(esp, time, sign).await?;
    for (signer, signatures, _) in &signed {
        ensure!(
            signatures.len() == usize::from(esp.documents),
            "a signature is missing"
        );
        let key = esp.signer(*signer).1.certificate.public_key();
        for (hash, value) in signatures {
            key.verify(HashAlgorithm::Sha256, &hash.0, value)?;
            esp.count_verified(1);
        }
    }
    Ok(Timing {
        took: signed.iter().map(|each| each.2).collect(),
        ..turn
    })
}

/// Whole transactions. `most` is a rate that they will not reach.
pub(crate) async fn closed(esp: &Installation, time: Duration, most: f64) -> Result<Timing> {
    let count = (most * time.as_secs_f64()) as usize + usize::from(esp.clients);
    let ready = Arc::new(Mutex::new(prepare_many(esp, count).await?));
    let next = move |esp: Installation| {
        let ready = ready.lock().pop();
        async move {
            let (prepared, started) = (ready.map_or_else(|| prepare(&esp), Ok)?, Instant::now());
            // So many clients may be more than the KMS admits.
            loop {
                match esp.driver.send(&prepared).await {
                    Err(error) if error.is_shed() && started.elapsed() < CALLBACK_TIMEOUT => {
                        tokio::time::sleep(5 * TICK).await
                    }
                    answer => return finish(&esp, prepared, &answer?, started).await,
                }
            }
        }
    };
    let (finished, turn) = keep_busy(esp, time, next).await?;
    verify(esp, &finished)?;
    Ok(Timing {
        took: finished.iter().map(|each| each.whole).collect(),
        ..turn
    })
}

/// Transactions arrive at a steady rate, whatever becomes of those before.
pub(crate) async fn open(esp: &Installation, time: Duration, rate: f64) -> Result<Open> {
    let ready = prepare_many(esp, (rate * time.as_secs_f64()).ceil() as usize).await?;
    let (mut arrivals, started) = (JoinSet::new(), Instant::now());
    for (number, prepared) in ready.into_iter().enumerate() {
        let tick = (number as f64 / rate / TICK.as_secs_f64()) as u32;
        let esp = esp.clone();
        let due = started + TICK * tick;
        if due > Instant::now() {
            tokio::time::sleep_until(due.into()).await;
        }
        arrivals.spawn(async move { (transact(&esp, prepared).await, due.elapsed()) });
    }
    let (outcomes, length) = (arrivals.join_all().await, started.elapsed());
    let (mut finished, mut shed, mut failed) = (Vec::new(), Vec::new(), 0);
    for (outcome, took) in outcomes {
        match outcome {
            Ok(done) => finished.push(done),
            Err(error) => match error.downcast_ref() {
                Some(error) if CallError::is_shed(error) => shed.push(took),
                Some(CallError::Unavailable(_)) => failed += 1,
                _ => return Err(error),
            },
        }
    }
    verify(esp, &finished)?;
    let timing = |took| Timing {
        took,
        length,
        ..Timing::default()
    };
    Ok(Open {
        failed,
        submits: timing(finished.iter().map(|each| each.submit).collect()),
        shed: timing(shed),
    })
}

/// From the SAM, one at a time.
pub(crate) async fn receipts(esp: &Installation) -> Result<Timing> {
    let (wanted, mut timing) = (esp.receipts.lock().clone(), Timing::default());
    for res_code in wanted {
        let started = Instant::now();
        esp.sam
            .call(CeremonyId::random(), GetReceipt { res_code })
            .await?;
        timing.took.push(started.elapsed());
    }
    Ok(timing)
}

/// Each client starts again when it is done. The time given back runs to the end of the last one.
async fn keep_busy<T: Send + 'static, F: Future<Output = Result<T>> + Send>(
    esp: &Installation,
    time: Duration,
    work: impl Fn(Installation) -> F + Clone + Send + 'static,
) -> Result<(Vec<T>, Timing)> {
    let before = esp.processes.ticks()?;
    let (mut clients, started) = (JoinSet::new(), Instant::now());
    for _ in 0..esp.clients {
        let (esp, work) = (esp.clone(), work.clone());
        clients.spawn(async move {
            let mut done = Vec::new();
            while started.elapsed() < time {
                let next = work(esp.clone());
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
    let turn = Timing {
        took: Vec::new(),
        length: started.elapsed(),
        ticks: esp.processes.ticks()?.since(&before),
    };
    Ok((done.into_iter().flatten().collect(), turn))
}

async fn transact(esp: &Installation, prepared: Prepared) -> Result<Finished> {
    let started = Instant::now();
    let answer = esp.driver.send(&prepared).await?;
    finish(esp, prepared, &answer, started).await
}

async fn finish(
    esp: &Installation,
    prepared: Prepared,
    answer: &[u8],
    started: Instant,
) -> Result<Finished> {
    let res_code = res_code(answer).context("the answer has no resCode")?;
    let (callback, signer) = (esp.await_callback(res_code), esp.next_signer());
    let (account, pressed) = (&esp.signer(signer).0, Instant::now());
    esp.driver
        .approve(account, &prepared.request, res_code, &esp.pin)
        .await?;
    let submit = pressed.elapsed();
    let callback = tokio::time::timeout(CALLBACK_TIMEOUT, callback)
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

fn verify(esp: &Installation, finished: &[Finished]) -> Result<()> {
    for each in finished {
        let response = esp.driver.read(&each.callback)?;
        let certificate = match esp.one_time {
            Some(_) => &Certificate::from_der(response.certificate.as_deref().unwrap_or_default())?,
            None => &esp.signer(each.signer).1.certificate,
        };
        let key = certificate.public_key();
        let mut receipts = esp.receipts.lock();
        if receipts.len() < RECEIPTS as usize {
            receipts.push(response.res_code);
        }
        esp.count_verified(verify_signatures(&response, &each.prepared.request, key)?.len());
    }
    Ok(())
}

async fn precompute_senders(esp: &Installation, count: usize) -> Result<()> {
    let challenge = initiate(esp, &esp.signer(0).1, CeremonyId::random()).await?;
    esp.driver.precompute_senders(count, &challenge)
}

async fn initiate(esp: &Installation, key: &Key, ceremony: CeremonyId) -> Result<Challenge> {
    let initiate = InitiateSigning {
        username: key.username.clone(),
        certificate_id: key.certificate_id,
    };
    Ok(esp.sam.call(ceremony, initiate).await?)
}

async fn prepare_many(esp: &Installation, count: usize) -> Result<Vec<Prepared>> {
    precompute_senders(esp, count).await?;
    (0..count).map(|_| prepare(esp)).collect()
}

fn prepare(esp: &Installation) -> Result<Prepared> {
    let request = Driver::request(esp.documents, esp.signature, esp.callback_port, 60)?;
    esp.driver.sign(match esp.one_time {
        Some(algorithm) => for_one_time(request, algorithm),
        None => request,
    })
}

async fn sign_at_sam(esp: &Installation, signer: usize) -> Result<Vec<(DocHash, Blob)>> {
    let (account, key) = esp.signer(signer);
    let (ceremony, secret) = (CeremonyId::random(), BindingSecret::random());
    let (username, certificate_id) = (|| key.username.clone(), key.certificate_id);
    let mut grant = None;
    if let Some(kyc) = &esp.kyc {
        let initiate = InitiateAuthentication {
            username: username(),
        };
        let challenge = kyc.call(ceremony, initiate).await?;
        let login = log_in(account, Purpose::Sign, &secret, &challenge)?;
        let authenticate = AuthenticateAccount::for_transaction(username(), login);
        grant = Some(kyc.call(ceremony, authenticate).await?.grant);
    }
    let challenge = initiate(esp, key, ceremony).await?;
    let documents: Vec<_> = (1..=esp.documents)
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
    let proof = PinProof::new(&esp.pin, &key.key_id, &challenge.nonce, &intent, secret);
    let authenticate = AuthenticateSigner {
        intent,
        proof: esp.driver.seal_proof(&proof, &challenge)?,
        grant,
    };
    let session_token = esp.sam.call(ceremony, authenticate).await?.session_token;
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
    let signatures = esp.sam.call(ceremony, perform).await?.signatures;
    let hashes = documents.iter().map(|document| document.hash);
    Ok(hashes.zip(signatures).collect())
}
