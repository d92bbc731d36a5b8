//! A CA that speaks CMP. Each answer is that of OpenSSL's mock server.
//!
//! The mock knows one certificate, and listens on every address. So each request gets a certificate
//! made for it, and a mock of its own in a network namespace of its own.

use std::path::Path;
use std::process::Stdio;
use std::sync::{Arc, Mutex, MutexGuard};

use der::{Any, Decode, Encode, Tag, Tagged};
use jiff::Timestamp;
use muhar_pki::{
    Certificate, CertificateDraft, Extension, KeyAlgorithm, Name, PrivateKey, PublicKey, Role,
};

use super::hierarchy::{Files, Hierarchy};
use crate::harness::eventually;
use crate::harness::tools::{Background, command, holds_bytes, run};

const CERTIFICATE_REQUEST: u8 = 2;
const REVOCATION_REQUEST: u8 = 11;
const CONFIRMATION: u8 = 24;

pub(super) struct MockCa {
    pub(super) hierarchy: Hierarchy,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
pub(super) struct State {
    /// What goes wrong with the next request that it can apply to.
    pub(super) fault: Option<Fault>,
    /// Each request that a mock took: its path, and `cr`, `certConf` or `rr` with the reason's number.
    pub(super) heard: Vec<String>,
    issued: Vec<Issued>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Fault {
    LostAnswer,
    LostConfirmation,
    LostRevocation,
    AnotherKey,
    AnotherSubject,
    /// For the mock of the next certificate.
    Options(&'static str),
}

struct Issued {
    transaction: Any,
    certificate: Certificate,
    mock: Background,
}

impl MockCa {
    pub(super) fn new() -> Self {
        let (hierarchy, state) = (Hierarchy::new(), Arc::<Mutex<State>>::default());
        let (files, shared) = (hierarchy.files.clone(), state.clone());
        hierarchy
            .server
            .answer(move |path, body| match path.strip_prefix("/cmp/") {
                Some(profile) if !body.is_empty() => {
                    shared.lock().unwrap().answer(&files, profile, body)
                }
                Some(_) => None,
                None => files.publish(path, body),
            });
        Self { hierarchy, state }
    }

    pub(super) fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    /// Waits until it has heard just this since it was last asked.
    #[track_caller]
    pub(super) fn hears(&self, expected: &[&str]) {
        let heard = eventually("the requests", || {
            let heard = &mut self.state().heard;
            (heard.len() >= expected.len()).then(|| std::mem::take(heard))
        });
        assert_eq!(heard, expected);
    }
}

/// The server outlives the test, and must not keep the mocks.
impl Drop for MockCa {
    fn drop(&mut self) {
        self.hierarchy.server.answer(|_, _| None);
    }
}

impl State {
    fn answer(&mut self, files: &Files, profile: &str, message: &[u8]) -> Option<Vec<u8>> {
        let parts = inside(&Any::from_der(message).unwrap());
        let transaction = field(&inside(&parts[0])[3..], 4).unwrap();
        let (kind, body) = (parts[1].tag().number().value(), &parts[1]);
        let is_meant = |issued: &Issued| match kind {
            REVOCATION_REQUEST => holds_bytes(body.value(), issued.certificate.serial()),
            _ => issued.transaction == transaction,
        };
        if kind == CERTIFICATE_REQUEST && !self.issued.iter().any(is_meant) {
            self.issue(files, transaction.clone(), body);
        }
        let issued = self.issued.iter().find(|issued| is_meant(issued)).unwrap();
        let answer = relay(&issued.mock, message);
        let reason = body.value()[body.value().len() - 1];
        let (word, losing) = match kind {
            CERTIFICATE_REQUEST => ("cr".into(), Fault::LostAnswer),
            CONFIRMATION => ("certConf".into(), Fault::LostConfirmation),
            _ => (format!("rr {reason}"), Fault::LostRevocation),
        };
        if kind == REVOCATION_REQUEST {
            files.set_status(
                "licensed",
                &issued.certificate,
                (reason != 8).then_some("keyCompromise"),
            );
        }
        self.heard.push(format!("{profile} {word}"));
        self.fault
            .take_if(|fault| *fault == losing)
            .is_none()
            .then_some(answer)
    }

    fn issue(&mut self, files: &Files, transaction: Any, body: &Any) {
        let first = |outer: &Any| inside(outer).remove(0);
        let template = inside(&inside(&first(&first(&first(body))))[1]);
        let as_sequence =
            |number| Some(Any::new(Tag::Sequence, field(&template, number)?.value()).unwrap());
        let mut subject = Name::from_der(field(&template, 5).unwrap().value()).unwrap();
        let mut key = PublicKey::from_der(&as_sequence(6).unwrap().to_der().unwrap()).unwrap();
        let end = Decode::from_der(inside(&as_sequence(4).unwrap())[1].value()).unwrap();
        let extensions: Vec<Extension> =
            as_sequence(9).map_or(Vec::new(), |all| all.decode_as().unwrap());
        let mut options = "";
        // CAs put a name's parts into their own order.
        subject.0.reverse();
        match self.fault.take_if(|it| {
            matches!(
                it,
                Fault::AnotherKey | Fault::AnotherSubject | Fault::Options(_)
            )
        }) {
            Some(Fault::AnotherKey) => {
                key = PrivateKey::generate(KeyAlgorithm::P256)
                    .unwrap()
                    .public_key()
                    .clone()
            }
            Some(Fault::Options(given)) => options = given,
            Some(_) => drop(subject.0.remove(0)),
            None => {}
        }
        let (url, issuer) = (
            files.url(),
            Certificate::read(files.path("licensed.pem").as_ref()).unwrap(),
        );
        let end = muhar_pki::from_x509_time(end);
        let mut draft = CertificateDraft::new(
            Role::Subscriber,
            subject,
            &key,
            Some(&issuer),
            Timestamp::now(),
            end,
        )
        .unwrap();
        draft.add_extensions(&extensions);
        let [crl, ocsp, own] =
            [".crl", "/ocsp", ".cer"].map(|ending| format!("{url}/licensed{ending}"));
        draft.add_issuer_urls(&crl, &ocsp, &own).unwrap();
        let signer = PrivateKey::read(files.path("licensed.key").as_ref()).unwrap();
        let signature = signer.sign(&draft.digest().unwrap()).unwrap();
        let certificate = draft.finish(&signature).unwrap();
        files.set_status("licensed", &certificate, None);
        let mock = start_mock(files, &certificate, options);
        self.issued.push(Issued {
            transaction,
            certificate,
            mock,
        });
    }
}

fn start_mock(files: &Files, certificate: &Certificate, options: &str) -> Background {
    let server = format!(
        "ip link set lo up && exec openssl cmp -port 8080 -srv_cert licensed.pem -srv_key licensed.key -srv_trusted root.pem -accept_raverified -rsp_cert {} {options}",
        files.save(certificate.to_pem())
    );
    let mut isolated = command(
        files.path("").as_ref(),
        "unshare --map-root-user --net sh -c",
    );
    let mock = Background::start(isolated.arg(server).stderr(Stdio::null()));
    // Only once it is openssl is it in its own namespace.
    eventually("the mock", || {
        let read = |file| {
            std::fs::read_to_string(format!("/proc/{}/{file}", mock.0.id())).unwrap_or_default()
        };
        (read("comm") == "openssl\n" && (read("net/tcp") + &read("net/tcp6")).contains(":1F90 "))
            .then_some(())
    });
    mock
}

fn relay(mock: &Background, message: &[u8]) -> Vec<u8> {
    let line = format!(
        "nsenter --target {} --user --net --preserve-credentials curl -fsS --noproxy * -H Content-Type:application/pkixcmp -H Connection:close -H Expect: --data-binary @- http://localhost:8080/pkix/",
        mock.0.id()
    );
    run(&mut command(Path::new("/"), &line), message).bytes()
}

fn inside(outer: &Any) -> Vec<Any> {
    Any::new(Tag::Sequence, outer.value())
        .unwrap()
        .decode_as()
        .unwrap()
}

fn field(all: &[Any], number: u8) -> Option<Any> {
    let is_it =
        |field: &&Any| field.tag().is_context_specific() && field.tag().number().value() == number;
    all.iter().find(is_it).cloned()
}
