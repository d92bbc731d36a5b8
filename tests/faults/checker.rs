//! What the outside world saw during a run, and the one check of it against the services.

use std::collections::{HashMap, HashSet};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};

use axum::body::Bytes;
use axum::http::StatusCode;
use muhar_bench::load::{self, Driver, verify_signatures};
use muhar_esign::{SignRequest, Status};
use muhar_pki::{Certificate, PublicKey};
use muhar_protocol::{Digest, KeyId, ResCode};

use crate::audit::{export, verdict};
use crate::harness::cluster::Cluster;
use crate::harness::{RUNTIME, assert_holds, eventually, responder};

#[derive(Default)]
pub(super) struct Witness {
    /// Each with the key that is to sign it, unless that is a one-time key.
    pub(super) acknowledged: Mutex<Vec<(SignRequest, ResCode, Option<PublicKey>)>>,
    /// Every final answer that came by the status API, and by a callback.
    pub(super) answers: Mutex<Vec<Vec<u8>>>,
    callbacks: Mutex<Vec<Vec<u8>>>,
    /// How many wrong PINs got a verdict.
    pub(super) verdicts: Mutex<HashMap<KeyId, usize>>,
    /// While it is set, the endpoint refuses callbacks.
    pub(super) is_away: AtomicBool,
}

impl Witness {
    /// Gives the port of its callback endpoint.
    pub(super) fn listening() -> (Arc<Self>, u16) {
        let witness = Arc::<Self>::default();
        let own = witness.clone();
        let receive = async move |body: Bytes| {
            if own.is_away.load(SeqCst) {
                return StatusCode::BAD_GATEWAY;
            }
            own.callbacks.lock().unwrap().push(body.into());
            StatusCode::OK
        };
        let origin = responder::serve(axum::Router::new().fallback(receive));
        (witness, origin.rsplit(':').next().unwrap().parse().unwrap())
    }

    /// Gives the number of signatures. The faults must have ended, and every transaction too.
    pub(super) fn check(&self, cluster: &Cluster, driver: &Driver) -> usize {
        eventually("an empty outbox", || {
            (cluster.sql("kms", "SELECT count(*) FROM outbox") == "0").then_some(())
        });
        let callbacks = self.callbacks.lock().unwrap();
        let delivered: HashSet<_> = callbacks
            .iter()
            .map(|xml| load::res_code(xml).unwrap().to_string())
            .collect();
        let stored = cluster.sql("kms", "SELECT res_code FROM answers");
        assert_eq!(
            stored.lines().map(String::from).collect::<HashSet<_>>(),
            delivered
        );

        // I8: it is there, it ended once, and every sight of its answer was the same.
        let mut answers = HashMap::new();
        for xml in callbacks.iter().chain(&*self.answers.lock().unwrap()) {
            assert_eq!(
                answers
                    .entry(load::res_code(xml).unwrap())
                    .or_insert(xml.clone()),
                xml
            );
        }
        let ends = cluster.audit("kms", "transaction_ended");
        let ended: HashSet<_> = ends
            .iter()
            .map(|entry| entry["res_code"].as_str().unwrap().to_owned())
            .collect();
        assert_eq!((&ended, ends.len()), (&delivered, delivered.len()));

        // I7: the SAM's log has every signature that left.
        let signings = cluster.audit("sam", "signed");
        let logged: HashSet<_> = signings
            .iter()
            .filter_map(|entry| entry["signatures"].as_array())
            .flatten()
            .map(|hash| hash.as_str().unwrap())
            .collect();
        let (mut signatures, mut used_once) = (0, HashSet::new());
        for (request, res_code, signer) in &*self.acknowledged.lock().unwrap() {
            let xml = RUNTIME.block_on(driver.status(&request.txn)).unwrap();
            assert_eq!(Some(&xml), answers.get(res_code));
            let response = driver.read(&xml).unwrap();
            if response.status == Status::Signed {
                let certificate =
                    Certificate::from_der(response.certificate.as_ref().unwrap()).unwrap();
                assert!(signer.is_some() || used_once.insert(certificate.public_key().to_der()));
                let signer = signer.as_ref().unwrap_or(certificate.public_key());
                for value in verify_signatures(&response, request, signer).unwrap() {
                    assert!(logged.contains(&*Digest::of(&value).to_string()));
                    signatures += 1;
                }
            }
        }

        // I6: no more than five verdicts were heard, and each had been counted.
        let attempts = cluster.audit("sam", "pin_checked");
        for (key, &heard) in &*self.verdicts.lock().unwrap() {
            let counted = attempts
                .iter()
                .filter(|entry| {
                    entry["key_id"] == key.to_string() && entry["outcome"] == "wrong_pin"
                })
                .count();
            assert!(
                heard <= counted && counted <= 5,
                "{key}: {heard} heard, {counted} counted"
            );
        }

        let exports: Vec<_> = cluster
            .nodes
            .iter()
            .filter(|node| node.name != "device")
            .map(|node| export(&cluster.demo, &node.name))
            .collect();
        assert_holds(
            &verdict(&cluster.demo, &exports.join(" ")),
            "Verified: intact, and no rule was broken",
        );
        signatures
    }
}
