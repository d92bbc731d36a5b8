//! The KMS's revocation and timestamp clients, against openssl's responders. Time is a value.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use jiff::{SignedDuration, Timestamp};
use muhar_kms::validation::{Checker, Failure, Stamper};
use muhar_validation::Anchors;

use crate::harness::openssl_ca::OpensslCa;
use crate::harness::responder::Responder;
use crate::harness::{RUNTIME, assert_holds};

struct Bench {
    ca: OpensslCa,
    server: Responder,
    checker: Checker,
    subject: &'static str,
}

fn later(minutes: i64) -> Timestamp {
    Timestamp::now() + SignedDuration::from_mins(minutes)
}

impl Bench {
    fn new() -> Self {
        let server = Responder::start();
        Self {
            ca: OpensslCa::new(&server.url),
            server,
            checker: Checker::new().unwrap(),
            subject: "user",
        }
    }

    /// Each is a signer's name and openssl's options, or `None` for an outage.
    fn serve(
        &self,
        ocsp: Option<(&'static str, &'static str)>,
        crl: Option<(&'static str, &'static str)>,
    ) {
        let ca = self.ca.clone();
        self.server.answer(move |path, request| match path {
            "/ocsp" => ocsp.map(|(signer, options)| ca.ocsp(signer, options, request)),
            _ => crl.map(|(signer, options)| ca.crl(signer, options)),
        });
    }

    /// What a signature would carry, or why there can be none.
    fn verdict(&self, minutes: i64) -> String {
        let chain = [self.subject, "root"].map(|name| self.ca.certificate(name));
        match RUNTIME.block_on(self.checker.check(&chain, true, later(minutes))) {
            Ok(evidence) => {
                let (archive, count) = (evidence.archive(), |list: Option<Vec<_>>| {
                    list.map_or(0, |list| list.len())
                });
                format!(
                    "ocsp={} crls={} enough={}",
                    count(archive.ocsp),
                    count(archive.crls),
                    evidence.check_embeddable().is_ok()
                )
            }
            Err(Failure::Revoked { revocation, .. }) => format!("revoked: {:?}", revocation.reason),
            Err(Failure::Unavailable(cause)) => format!("unavailable: {cause:#}"),
        }
    }

    /// With nothing remembered.
    fn first_verdict(&mut self, minutes: i64) -> String {
        self.checker = Checker::new().unwrap();
        self.verdict(minutes)
    }
}

#[test]
fn ocsp_response_counts_only_if_current_and_from_the_issuer_or_its_delegate() {
    let mut bench = Bench::new();
    for (signer, options, minutes, expected) in [
        ("root", "-nmin 10", 0, "ocsp=1"),
        (
            "responder",
            "-nmin 10 -resp_key_id -rmd sha384",
            9,
            "ocsp=1",
        ),
        ("responder", "", 0, "ocsp=1"),
        ("responder", "", 6, "not current"),
        ("root", "-nmin 10", 11, "not current"),
        ("root", "-nmin 10", -6, "not current"),
        ("responder", "-ndays 90", 31 * 24 * 60, "nor a responder"),
        ("root", "-badsig", 0, "nor a responder"),
        ("root", "-rmd sha1", 0, "nor a responder"),
        ("user", "", 0, "nor a responder"),
        ("impostor", "", 0, "nor a responder"),
    ] {
        bench.serve(Some((signer, options)), None);
        assert_holds(&bench.first_verdict(minutes), expected);
    }

    for (request, expected) in [
        ("-cert user.pem", "another request"),
        ("-cert user.pem -no_nonce", "ocsp=1"),
        ("-cert stamper.pem -no_nonce", "another certificate"),
    ] {
        let request = bench
            .ca
            .openssl(&format!("ocsp -issuer root.pem {request} -reqout -"));
        let canned = bench.ca.ocsp("root", "-nmin 10", &request);
        bench.server.answer(move |_, _| Some(canned.clone()));
        assert_holds(&bench.first_verdict(0), expected);
    }

    bench.serve(
        Some(("responder", "-nmin 10")),
        Some(("root", "-crlhours 1")),
    );
    bench.ca.write("index.txt", "");
    assert_holds(&bench.first_verdict(0), "does not know");
    bench.ca.revoke(&[0x1001]);
    assert_eq!(bench.first_verdict(0), "revoked: KeyCompromise");
}

#[test]
fn crl_counts_only_if_current_whole_and_from_the_issuer() {
    let mut bench = Bench::new();
    for (signer, options, minutes, expected) in [
        ("root", "-crlhours 1", 59, "crls=1"),
        ("root", "-crlhours 1 -crlexts this_part", 0, "crls=1"),
        ("root", "-crlhours 1 -name first_version", 0, "crls=1"),
        ("root", "-crlhours 1", 61, "not current"),
        (
            "root",
            "-crlhours 1 -crlexts other_part",
            0,
            "covers other certificates",
        ),
        ("root", "-crlhours 1 -crlexts delta", 0, "delta"),
        ("stranger", "-crlhours 1", 0, "did not sign"),
    ] {
        bench.serve(None, Some((signer, options)));
        assert_holds(&bench.first_verdict(minutes), expected);
    }
    bench.serve(None, Some(("root", "-crlhours 1")));
    bench.ca.revoke(&[1, 0x1001]);
    assert_eq!(bench.first_verdict(0), "revoked: KeyCompromise");
}

#[test]
fn crl_of_more_than_five_entries_never_goes_into_a_signature() {
    let mut bench = Bench::new();
    let (ocsp, crl) = (Some(("root", "-nmin 10")), Some(("root", "-crlhours 1")));
    for (entries, ocsp, expected) in [
        (5, ocsp, "ocsp=1 crls=1 enough=true"),
        (5, None, "ocsp=0 crls=1 enough=true"),
        (6, ocsp, "ocsp=1 crls=0 enough=true"),
        (6, None, "ocsp=0 crls=0 enough=false"),
    ] {
        bench.ca.revoke(&[1, 2, 3, 4, 5, 6][..entries]);
        bench.serve(ocsp, crl);
        assert_eq!(bench.first_verdict(0), expected);
    }
}

#[test]
fn earlier_answer_about_a_ca_serves_no_longer_than_it_is_valid() {
    let mut bench = Bench {
        subject: "branch",
        ..Bench::new()
    };
    for (ocsp, crl, minutes) in [
        (Some(("root", "-nmin 3")), None, 3),
        (Some(("root", "-ndays 7")), None, 60),
        (None, Some(("root", "-crlsec 1200")), 20),
    ] {
        bench.serve(ocsp, crl);
        let good = bench.first_verdict(0);
        assert_holds(&good, "enough=true");
        bench.serve(None, None);
        assert_eq!(bench.verdict(minutes - 1), good);
        assert_holds(&bench.verdict(minutes + 1), "unavailable");
    }
}

#[test]
fn earlier_answer_never_clears_a_signer() {
    let mut bench = Bench::new();
    let (ocsp, crl) = (Some(("root", "-nmin 10")), Some(("root", "-crlhours 1")));
    for (ocsp_after, crl_after, expected) in [
        (ocsp, None, "revoked"),
        (None, crl, "revoked"),
        (None, None, "unavailable"),
    ] {
        bench.ca.revoke(&[]);
        bench.serve(ocsp, crl);
        assert_holds(&bench.first_verdict(0), "ocsp=1 crls=1");
        bench.ca.revoke(&[0x1001]);
        bench.serve(ocsp_after, crl_after);
        assert_holds(&bench.verdict(0), expected);
    }

    // Nor does a responder that lags behind the CRL.
    let (ca, listed) = (bench.ca.clone(), bench.ca.crl("root", "-crlhours 1"));
    ca.revoke(&[]);
    bench.server.answer(move |path, request| {
        Some(if path == "/ocsp" {
            ca.ocsp("root", "-nmin 10", request)
        } else {
            listed.clone()
        })
    });
    assert_holds(&bench.first_verdict(0), "revoked");
}

#[test]
fn timestamp_counts_only_if_it_is_a_trusted_tsas_answer_to_this_request() {
    let Bench { ca, server, .. } = Bench::new();
    let stamper = Stamper::new(
        server.url.clone(),
        None,
        Anchors::read(&ca.path("root.pem")).unwrap(),
    )
    .unwrap();
    let verdict = |minutes| match RUNTIME.block_on(stamper.ask(b"a signature", later(minutes))) {
        Ok((_, chain)) => format!("stamped by {}", chain[0].common_name()),
        Err(cause) => format!("{cause:#}"),
    };
    let serve = |signer: &'static str, change: fn(Vec<u8>) -> Vec<u8>| {
        let ca = ca.clone();
        server.answer(move |_, request| Some(change(ca.timestamp(signer, request))));
    };
    assert_holds(&verdict(0), "HTTP 503");
    serve("stamper", |reply| reply);
    assert_eq!(verdict(0), "stamped by stamper");
    assert_holds(&verdict(6), "over five minutes");
    serve("false-stamper", |reply| reply);
    assert_holds(&verdict(0), "did not sign \"CN=stamper\"");
    serve("stamper", |mut reply| {
        *reply.last_mut().unwrap() ^= 1;
        reply
    });
    assert_holds(&verdict(0), "no certificate in it verifies");

    ca.write("data", "a signature");
    for (options, expected) in [("-sha256", "another request"), ("-sha512", "refused")] {
        let canned = ca.timestamp(
            "stamper",
            &ca.openssl(&format!("ts -query -cert -data data {options}")),
        );
        server.answer(move |_, _| Some(canned.clone()));
        assert_holds(&verdict(0), expected);
    }
}

#[test]
fn signers_who_wait_at_once_share_a_request_and_each_gets_their_own_status() {
    let bench = Bench::new();
    for serial in ["1002", "1003"] {
        bench.ca.openssl(&format!("req -x509 -config openssl.cnf -extensions user -subj /CN=user -key user.key -out {serial}.pem -CA root.pem -CAkey root.key -set_serial 0x{serial}"));
    }
    bench.ca.revoke(&[0x1002]);
    let chains = ["user", "user", "1002", "1003"]
        .map(|name| [name, "root"].map(|name| bench.ca.certificate(name)));
    // The first goes alone. A responder that refuses the other three together is asked for each.
    for (largest, expected) in [(usize::MAX, 2), (200, 5)] {
        let (ca, requests) = (bench.ca.clone(), Arc::new(AtomicUsize::new(0)));
        let counted = requests.clone();
        bench.server.answer(move |path, request| {
            counted.fetch_add(1, SeqCst);
            (path == "/ocsp" && request.len() < largest)
                .then(|| ca.ocsp("root", "-nmin 10", request))
        });
        let [a, b, c, d] = chains
            .each_ref()
            .map(|chain| bench.checker.check(chain, false, later(0)));
        let outcomes = RUNTIME.block_on(async { tokio::join!(biased; a, b, c, d) });
        assert!(matches!(
            outcomes,
            (
                Ok(_),
                Ok(_),
                Err(Failure::Revoked { .. }),
                Err(Failure::Unavailable(_))
            )
        ));
        assert_eq!(requests.load(SeqCst), expected);
    }
}
