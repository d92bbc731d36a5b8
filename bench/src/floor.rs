//! The floor: the PKCS#11 calls that the design requires for the work, and nothing else.

use std::path::Path;
use std::process::Stdio;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use muhar_custody::{KeyKind, KeyName};
use muhar_demo::{Folder, SamForm};
use muhar_hsm::{Device, Error, Token};
use muhar_pki::KeyAlgorithm;
use muhar_protocol::{
    BindingSecret, Blob, Digest, Envelope, Hosting, NewKycPin, Nonce, Service, SignatureType,
    TransportKey,
};
use muhar_terminal::print;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Lines};
use tokio::process::{Child, ChildStdin, ChildStdout};
use tokio::task::JoinSet;

use crate::installation::Options;
use crate::memory::megabytes;
use crate::second_process::{SEALING, second_process, sessions, token_settings};

const WRAPPING: KeyName = KeyName::first("sam-wrapping");
const TRANSPORT: KeyName = KeyName::first("sam-transport");
/// Stands for the KYC service's and the CA's keys too.
const P256: KeyName = KeyName::first("sam-identity");
const ESP: KeyName = KeyName::first("bench-esp");
/// About the size of a key's record.
const RECORD: [u8; 2000] = [0; 2000];
const TRIAL: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Deserialize, Serialize)]
pub(crate) enum Task {
    Sam,
    Transaction,
}

type Round = fn(&Work, &Device) -> Result<(), Error>;

impl Task {
    fn round(self) -> Round {
        match self {
            Self::Sam => Work::approval,
            Self::Transaction => Work::transaction,
        }
    }
}

/// What the second process says when it is ready.
#[derive(Deserialize, Serialize)]
pub(crate) struct Tuning {
    /// The best number, for each task.
    pub(crate) threads: [usize; 2],
    /// How much the module grew with each signing.
    pub(crate) growth_bytes: f64,
}

/// In a process of its own, since a module takes its settings from the environment.
pub(crate) struct Floor {
    pub(crate) tuning: Tuning,
    tasks: ChildStdin,
    reports: Lines<BufReader<ChildStdout>>,
    _process: Child,
}

struct Work {
    algorithm: KeyAlgorithm,
    documents: u8,
    hosting: Hosting,
    is_long_term: bool,
    is_one_time: bool,
    envelope: Envelope,
    sealed: Vec<u8>,
    wrapped: Vec<u8>,
}

impl Floor {
    pub(crate) async fn start(folder: &Folder, sam: SamForm) -> Result<Self> {
        let settings = if sam == SamForm::Resident {
            "device.toml"
        } else {
            "sam.toml"
        };
        let mut process = second_process(&folder.path.join(settings))?
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()?;
        let tasks = process.stdin.take().context("no pipes")?;
        let mut reports = BufReader::new(process.stdout.take().context("no pipes")?).lines();
        Ok(Self {
            tuning: report(&mut reports).await?,
            tasks,
            reports,
            _process: process,
        })
    }

    /// The rate, over one trial.
    pub(crate) async fn measure(&mut self, task: Task) -> Result<f64> {
        self.tasks
            .write_all((serde_json::to_string(&task)? + "\n").as_bytes())
            .await?;
        report(&mut self.reports).await
    }
}

async fn report<T: DeserializeOwned>(reports: &mut Lines<BufReader<ChildStdout>>) -> Result<T> {
    let line = reports.next_line().await?;
    let line = line.context("the floor could not be measured")?;
    Ok(serde_json::from_str(&line)?)
}

/// The second process: a trial for each line that it reads.
pub async fn serve_floor(settings: &Path, options: &Options) -> Result<()> {
    let mut settings = token_settings(settings)?;
    settings.sessions = sessions(settings.sessions)?;
    let (token, most) = (Token::open(&settings)?, settings.sessions);
    let (algorithm, documents, hosting) = (options.algorithm, options.documents, options.hosting);
    let is_long_term = matches!(
        options.signature,
        SignatureType::Pkcs7Pdf | SignatureType::Pkcs7Complete
    );
    let is_one_time = options.is_one_time;
    let prepare = move |device: &Device| {
        device.create_key(ESP, KeyKind::Signing(KeyAlgorithm::Rsa2048), None)?;
        let point = Blob(device.public_key(TRANSPORT)?.bits().into());
        let recipient = TransportKey {
            service: Service::Sam,
            version: 1,
            point,
            expires: Default::default(),
            suite: device.suite()?,
        };
        let anything = NewKycPin {
            secret: BindingSecret::random(),
            pin: "anything".parse()?,
        };
        anyhow::Ok(Arc::new(Work {
            algorithm,
            documents,
            hosting,
            is_long_term,
            is_one_time,
            envelope: Envelope::seal(&anything, &recipient, &Nonce::random())?,
            sealed: device.seal(SEALING, &Digest([0; 32]), &RECORD)?,
            wrapped: device.generate_wrapped(WRAPPING, algorithm)?.1,
        }))
    };
    let work = token.run(prepare).await?;

    let counts: Vec<_> = (0..9)
        .map(|power| 1 << power)
        .take_while(|&threads| threads < most)
        .chain([most])
        .collect();
    let mut threads = [1; 2];
    for task in [Task::Transaction, Task::Sam] {
        let mut rates = vec![0.0; counts.len()];
        // Twice over, so that a slow moment of the machine does not decide it.
        for at in (0..2).flat_map(|_| 0..counts.len()) {
            rates[at] += trial(&token, &work, task.round(), counts[at]).await?;
        }
        let best = counts.iter().zip(&rates).max_by(|a, b| a.1.total_cmp(b.1));
        threads[task as usize] = *best.context("no trial")?.0;
    }
    let resident = || megabytes("/proc/self".as_ref(), "VmRSS");
    let before = resident()?;
    let mut rounds = 0.0;
    for _ in 0..4 {
        rounds += trial(&token, &work, Work::sam, threads[0]).await? * TRIAL.as_secs_f64();
    }
    let growth_bytes = (resident()? - before).max(0.0) * 1e6 / rounds;
    print([serde_json::to_string(&Tuning {
        threads,
        growth_bytes,
    })?])?;
    for line in std::io::stdin().lines() {
        let task: Task = serde_json::from_str(&line?)?;
        let rate = trial(&token, &work, task.round(), threads[task as usize]).await?;
        print([rate.to_string()])?;
    }
    Ok(())
}

async fn trial(token: &Token, work: &Arc<Work>, round: Round, threads: usize) -> Result<f64> {
    let (mut running, started) = (JoinSet::new(), Instant::now());
    for _ in 0..threads {
        let (token, work) = (token.clone(), work.clone());
        let repeat = move |device: &Device| {
            (0..)
                .take_while(|_| started.elapsed() < TRIAL)
                .try_fold(0, |done, _| round(&work, device).map(|()| done + 1))
        };
        running.spawn(async move { token.run(repeat).await });
    }
    let done = running
        .join_all()
        .await
        .into_iter()
        .sum::<Result<usize, _>>()?;
    Ok(done as f64 / started.elapsed().as_secs_f64())
}

impl Work {
    fn approval(&self, device: &Device) -> Result<(), Error> {
        if self.hosting == Hosting::Ca {
            self.login(device)?;
        }
        self.sam(device)
    }

    /// The KYC service opens its envelope and the account, and signs the grant.
    fn login(&self, device: &Device) -> Result<(), Error> {
        device.agree(TRANSPORT, &self.envelope)?;
        device.open(SEALING, &Digest([0; 32]), &self.sealed)?;
        device.sign(P256, &[0; 32]).map(drop)
    }

    /// The SAM makes a key, and unwraps it to sign its CSR and again for the documents. The eKycResp,
    /// the attestation and the certificate take a signature each.
    fn one_time(&self, device: &Device) -> Result<(), Error> {
        self.login(device)?;
        let (_, wrapped) = device.generate_wrapped(WRAPPING, self.algorithm)?;
        self.sign(device, &wrapped, 1)?;
        (0..3).try_for_each(|_| device.sign(P256, &[0; 32]).map(drop))?;
        self.sign(device, &wrapped, self.documents)
    }

    fn sign(&self, device: &Device, wrapped: &[u8], count: u8) -> Result<(), Error> {
        let key = device.unwrap(WRAPPING, self.algorithm, wrapped)?;
        (0..count).try_for_each(|id| key.sign(&[id; 32]).map(drop))
    }

    /// Open the envelope and the record, seal the count, and unwrap, sign and destroy the key.
    fn sam(&self, device: &Device) -> Result<(), Error> {
        let context = Digest([0; 32]);
        device.agree(TRANSPORT, &self.envelope)?;
        device.open(SEALING, &context, &self.sealed)?;
        device.seal(SEALING, &context, &RECORD)?;
        self.sign(device, &self.wrapped, self.documents)
    }

    /// And the ESP signs twice. A long-term signature has an OCSP response and its timestamps.
    fn transaction(&self, device: &Device) -> Result<(), Error> {
        match self.is_one_time {
            true => self.one_time(device)?,
            false => self.approval(device)?,
        }
        let by_the_ca = if self.is_long_term {
            1 + self.documents
        } else {
            0
        };
        let keys = [ESP, ESP].into_iter().chain((0..by_the_ca).map(|_| P256));
        keys.into_iter()
            .try_for_each(|key| device.sign(key, &[1; 32]).map(drop))
    }
}
