//! Enrolments and signings, while processes, disks, clocks, the network and the database fail at random.
//!
//! `FAULTS=500 SEED=7 cargo test --workspace crashes -- --nocapture` makes a long run.

use std::sync::Mutex;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::thread::{scope, sleep};
use std::time::Duration;

use muhar_bench::load::{self, Account, CallError, Driver, Key};
use muhar_esign::Status;
use muhar_pki::KeyAlgorithm;
use muhar_protocol::api::Code;
use muhar_protocol::{Pin, SignatureType};
use muhar_signer_api::ProblemKind;

use super::checker::Witness;
use super::injection::Injector;
use crate::harness::cluster::Cluster;
use crate::harness::{Hostile, RUNTIME, WRONG_PIN, assert_holds, eventually, hostile};

const PAUSE: Duration = Duration::from_millis(100);
/// They take turns, since each has only one code in half a minute.
const ONE_TIME_SIGNERS: usize = 40;

struct Run<'a> {
    driver: &'a Driver,
    witness: &'a Witness,
    port: u16,
    pin: &'a Pin,
    is_over: AtomicBool,
}

/// Ends the load even if the test panics.
struct End<'a>(&'a AtomicBool);

impl Drop for End<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().unwrap())
}

#[test]
fn invariants_hold_through_crashes_of_two_nodes_each_on_postgresql() {
    let faults = setting("FAULTS", 20);
    crash(
        Cluster::double(&format!(
            "--hosting ttp --users {}",
            10 + ONE_TIME_SIGNERS as u64 + faults
        )),
        faults,
    );
}

#[test]
fn invariants_hold_through_crashes_on_sqlite() {
    let faults = setting("FAULTS", 14);
    crash(
        Cluster::single(&format!(
            "--hosting ttp --users {}",
            10 + ONE_TIME_SIGNERS as u64 + faults
        )),
        faults,
    );
}

#[test]
fn invariants_hold_through_crashes_of_a_resident_sams_host_and_device() {
    crate::harness::demo::with_resident_sam(invariants_hold_through_crashes_on_sqlite);
}

fn crash(mut cluster: Cluster, faults: u64) {
    let injector = Injector::fit(&mut cluster);
    let ((driver, accounts, pin), (witness, port)) =
        (super::driver(&cluster.demo), Witness::listening());
    let run = Run {
        driver: &driver,
        witness: &witness,
        port,
        pin: &pin,
        is_over: false.into(),
    };
    let enrol = |account| RUNTIME.block_on(driver.enrol(account, KeyAlgorithm::P256, &pin));
    let (unenrolled, accounts) = accounts.split_at(ONE_TIME_SIGNERS);
    let (victim, accounts) = accounts.split_first().unwrap();
    let (kms, victims) = (
        Hostile::new(&cluster.demo),
        Mutex::new(vec![enrol(victim).unwrap()]),
    );
    let (first, later) = accounts.split_at(3);
    let keys: Vec<_> = first
        .iter()
        .map(|account| enrol(account).unwrap())
        .collect();

    let (enrolled, inflicted) = scope(|threads| {
        let end = End(&run.is_over);
        for (account, key) in first.iter().zip(&keys) {
            let run = &run;
            threads.spawn(move || {
                while !run.is_over.load(SeqCst) {
                    run.transact(std::iter::repeat(account), Some(key));
                    sleep(PAUSE);
                }
            });
        }
        threads.spawn(|| {
            let mut signers = unenrolled.iter().cycle();
            while !run.is_over.load(SeqCst) {
                run.transact(&mut signers, None);
                sleep(5 * PAUSE);
            }
        });
        threads.spawn(|| run.guess(&kms, &victims));
        threads.spawn(|| run.guess(&kms, &victims));
        let enroller = threads.spawn(|| {
            let mut enrolled = Vec::new();
            for (number, account) in later
                .iter()
                .enumerate()
                .take_while(|_| !run.is_over.load(SeqCst))
            {
                match enrol(account) {
                    Ok(key) if number % 2 == 0 => victims.lock().unwrap().push(key),
                    Ok(key) => enrolled.push((account, key)),
                    Err(_) => {}
                }
                sleep(5 * PAUSE);
            }
            enrolled
        });
        sleep(10 * PAUSE);
        let inflicted = injector.inflict(&mut cluster, &witness, faults, setting("SEED", 1));
        drop(end);
        (enroller.join().unwrap(), inflicted)
    });

    // An enrolment that was acknowledged has a key that signs.
    cluster.wait_until_whole();
    enrolled
        .iter()
        .for_each(|(account, key)| run.transact(std::iter::repeat(*account), Some(key)));
    let (signatures, acknowledged) = (
        witness.check(&cluster, &driver),
        witness.acknowledged.lock().unwrap().len(),
    );
    let (verdicts, enrolments) = (
        witness.verdicts.lock().unwrap().values().sum::<usize>(),
        enrolled.len() + victims.lock().unwrap().len(),
    );
    let one_time = witness
        .acknowledged
        .lock()
        .unwrap()
        .iter()
        .filter(|each| each.2.is_none())
        .count();
    println!(
        "{faults} faults {inflicted:?}: {acknowledged} transactions, {one_time} of them one-time, {signatures} signatures, {enrolments} enrolments, {verdicts} wrong PINs"
    );
    assert!(signatures == acknowledged && signatures >= 4 && one_time > 0 && verdicts > 0);
}

impl Run<'_> {
    /// As a patient ASP and signer would: each tries again until there is an answer. With no key, the
    /// signature is one-time.
    fn transact<'a>(&self, mut signers: impl Iterator<Item = &'a Account>, key: Option<&Key>) {
        let driver = self.driver;
        let (prepared, res_code) = eventually("an acknowledgement", || {
            let mut prepared = driver
                .prepare(1, SignatureType::Pkcs7, self.port, 60)
                .unwrap();
            if key.is_none() {
                let request = load::for_one_time(prepared.request, KeyAlgorithm::P256);
                prepared = driver.sign(request).unwrap();
            }
            let response = driver
                .read(&RUNTIME.block_on(driver.send(&prepared)).ok()?)
                .unwrap();
            (response.status == Status::Pending).then_some((prepared, response.res_code))
        });
        let request = prepared.request;
        self.witness.acknowledged.lock().unwrap().push((
            request.clone(),
            res_code,
            key.map(|key| key.certificate.public_key().clone()),
        ));
        eventually("the signature", || {
            let Err(error) = RUNTIME.block_on(driver.approve(
                signers.next().unwrap(),
                &request,
                res_code,
                self.pin,
            )) else {
                return Some(());
            };
            match error.downcast() {
                Ok(CallError::Refused(problem)) if problem.kind == ProblemKind::Ended => {
                    return Some(());
                }
                // A SAM whose clock leaps back in mid-call takes the certificate to be not yet valid.
                Ok(CallError::Refused(problem)) => assert!(
                    matches!(
                        problem.kind,
                        ProblemKind::Expired | ProblemKind::NoCertificate
                    ),
                    "{}",
                    problem.message
                ),
                Ok(CallError::Unavailable(_)) => sleep(PAUSE),
                Err(error) => assert_holds(&error.to_string(), "no unused one-time code"),
            }
            None
        });
        let status = RUNTIME.block_on(driver.status(&request.txn)).ok();
        let own = status.filter(|xml| load::res_code(xml) == Some(res_code));
        self.witness.answers.lock().unwrap().extend(own);
    }

    /// Straight at the SAMs, where a wrong PIN and a locked key can be told apart.
    fn guess(&self, kms: &Hostile, victims: &Mutex<Vec<Key>>) {
        while !self.is_over.load(SeqCst) {
            let victim = victims.lock().unwrap().last().cloned();
            if let Some(Key {
                username,
                key_id,
                certificate_id,
                certificate,
            }) = victim
            {
                match kms
                    .authenticate(
                        &hostile::Key {
                            username,
                            key_id,
                            certificate_id,
                            certificate,
                        },
                        WRONG_PIN,
                    )
                    .err()
                    .unwrap()
                {
                    Code::WrongPin => {
                        *self
                            .witness
                            .verdicts
                            .lock()
                            .unwrap()
                            .entry(key_id)
                            .or_default() += 1
                    }
                    code => assert!(
                        matches!(code, Code::Locked | Code::Unavailable | Code::Expired),
                        "{code:?}"
                    ),
                }
            }
            sleep(2 * PAUSE);
        }
    }
}
