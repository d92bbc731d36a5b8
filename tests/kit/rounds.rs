//! `muhar asp sign` and `muhar-asp sign`, against the demo.

use std::io::{BufRead, BufReader, Read};
use std::process::{Child, Stdio};

use serde_json::json;

use super::{assert_signed_by, furnish};
use crate::harness::tools::{Ran, command};
use crate::harness::{Demo, PIN, assert_holds, responder};

/// The command, once it has printed its link.
pub(super) struct Round {
    process: Child,
    link: String,
}

impl Round {
    #[track_caller]
    pub(super) fn start(demo: &Demo, words: &str) -> Self {
        Self::start_line(demo, &format!("muhar asp sign {words}"))
    }

    #[track_caller]
    fn start_line(demo: &Demo, line: &str) -> Self {
        let mut command = command(demo.folder.path(), line);
        let mut round = Self {
            process: command
                .stdout(Stdio::piped())
                .stderr(Stdio::piped())
                .spawn()
                .unwrap(),
            link: String::new(),
        };
        BufReader::with_capacity(1, round.process.stdout.as_mut().unwrap())
            .read_line(&mut round.link)
            .unwrap();
        assert!(round.link.starts_with("http"), "{}", round.end().stderr);
        round
    }

    pub(super) fn txnref(&self) -> String {
        let link = url::Url::parse(&self.link).unwrap();
        link.query_pairs().next().unwrap().1.into()
    }

    pub(super) fn approve(&self, demo: &Demo, username: &str, options: &str) {
        let txnref = self.txnref();
        demo.signer(
            &format!("approve --txnref {txnref} {options}"),
            username,
            json!({ "pin": PIN }),
        )
        .ok();
    }

    /// What the signing page's links lead to.
    fn documents(&self) -> Vec<String> {
        let page = String::from_utf8(responder::fetch(self.link.trim(), b"").1).unwrap();
        let links = page
            .split("<a href=\"")
            .filter(|link| link.starts_with("http"));
        links
            .map(|link| link.split('"').next().unwrap().into())
            .collect()
    }

    pub(super) fn end(&mut self) -> Ran {
        let (mut stdout, mut stderr) = (Vec::new(), String::new());
        self.process
            .stdout
            .take()
            .unwrap()
            .read_to_end(&mut stdout)
            .unwrap();
        self.process
            .stderr
            .take()
            .unwrap()
            .read_to_string(&mut stderr)
            .unwrap();
        Ran {
            succeeded: self.process.wait().unwrap().success(),
            stdout,
            stderr,
        }
    }
}

impl Drop for Round {
    fn drop(&mut self) {
        let _ = self.process.kill().and_then(|()| self.process.wait());
    }
}

fn demo() -> Demo {
    let demo = Demo::ttp();
    furnish(demo.folder.path());
    demo.enrol(&demo.users[0], "");
    demo.write("terms.txt", "I agree.\r\n");
    demo
}

#[test]
fn five_files_are_signed_in_one_command_and_then_by_a_second_signer() {
    let demo = demo();
    demo.enrol(&demo.users[1], "--algorithm rsa");
    let long = format!("{}.PDF", "पट्टा".repeat(12));
    std::fs::copy(demo.path("plain.pdf"), demo.path(&long)).unwrap();
    let mut round = Round::start(
        &demo,
        &format!("{long} form.pdf terms.txt cropped.pdf mark.png --stamp --name Asha"),
    );
    let shown: Vec<_> = round
        .documents()
        .iter()
        .map(|url| responder::fetch(url, b"").1)
        .collect();
    assert!(
        shown[1].starts_with(&std::fs::read(demo.path("form.pdf")).unwrap())
            && shown[2] == b"I agree.\r\n"
    );
    round.approve(&demo, "demo1", "--reject 4,5");
    let ran = round.end();
    assert_holds(
        &String::from_utf8_lossy(&ran.stdout),
        "Signed by Demo User 1: form-signed.pdf",
    );
    assert_holds(
        &ran.fails_with("the signer declined cropped.pdf, mark.png"),
        "--name was Asha, and the certificate names Demo User 1",
    );
    assert!(!demo.path("cropped-signed.pdf").exists() && !demo.path("mark.png.p7s").exists());
    assert_signed_by(
        demo.folder.path(),
        &long.replace(".PDF", "-signed.pdf"),
        &["Demo User 1"],
    );
    demo.run("openssl cms -verify -binary -inform DER -in terms.txt.p7s -content terms.txt -CAfile ca-chain.pem").ok();

    let mut round = Round::start(
        &demo,
        "form-signed.pdf --pages all --signer demo2 --out done/both --doc-url https://bank.example/files/",
    );
    assert_eq!(
        round.documents(),
        ["https://bank.example/files/form-signed.pdf"]
    );
    round.approve(&demo, "demo2", "");
    round.end().ok();
    assert_signed_by(
        demo.folder.path(),
        "done/both/form-signed-signed.pdf",
        &["Demo User 1", "Demo User 2"],
    );
    assert_eq!(
        std::fs::read_dir(demo.path("done/both")).unwrap().count(),
        1
    );
}

#[test]
fn signature_outlives_the_command_and_a_crash_of_the_esp() {
    let demo = demo();
    let mut round = Round::start(&demo, "plain.pdf --stamp");
    round.process.kill().unwrap();
    round.approve(&demo, "demo1", "");
    demo.run("muhar asp sign plain.pdf --stamp --signer demo2")
        .fails_with("a request for other files or options");
    demo.write("plain.pdf", "saved anew");
    Round::start(&demo, "plain.pdf --stamp").end().ok();
    assert_signed_by(demo.folder.path(), "plain-signed.pdf", &["Demo User 1"]);

    let mut round = Round::start(&demo, "terms.txt");
    demo.without("kms", || {
        std::thread::sleep(std::time::Duration::from_secs(1))
    });
    round.approve(&demo, "demo1", "--reject 1");
    round
        .end()
        .fails_with("nothing was signed: the transaction ended with 199");
    assert!(!demo.path("terms.txt.p7s.pending").exists());
}

#[test]
fn small_program_shows_and_signs_a_pdf_and_resumes_its_request() {
    let (demo, line) = (demo(), "muhar-asp sign plain.pdf --stamp --config asp.toml");
    let links = Round::start_line(&demo, line).documents();
    let mut round = Round::start_line(&demo, line);
    let shown = responder::fetch(&links[0], b"").1;
    assert!(shown.starts_with(&std::fs::read(demo.path("plain.pdf")).unwrap()));
    let mut without_secret = url::Url::parse(&links[0]).unwrap();
    without_secret.set_path("/1");
    assert_eq!(responder::fetch(without_secret.as_str(), b"").0, 404);

    let limits = std::fs::read_to_string(format!("/proc/{}/limits", round.process.id())).unwrap();
    let limits = limits.split_whitespace().collect::<Vec<_>>().join(" ");
    assert_holds(&limits, "Max core file size 0 0");

    round.approve(&demo, "demo1", "");
    assert_holds(&round.end().ok(), "Signed by Demo User 1: plain-signed.pdf");
    assert_signed_by(demo.folder.path(), "plain-signed.pdf", &["Demo User 1"]);
    demo.run(line).fails_with("error: plain-signed.pdf exists");
}

#[test]
fn what_cannot_work_is_refused_before_any_request() {
    let demo = demo();
    demo.write("form-signed.pdf", "mine");
    demo.write("broken.pdf", "text");
    for (words, cause) in [
        ("a b c d e f", "up to five files"),
        ("plain.pdf closed.pdf", "closed.pdf: the PDF is certified"),
        ("broken.pdf", "not a PDF"),
        ("form.pdf", "form-signed.pdf exists"),
        ("plain.pdf ./plain.pdf", "would both give"),
        ("plain.pdf --out terms.txt", "cannot write"),
        ("sam", "cannot read sam"),
        ("plain.pdf --config kms.toml", "unknown field"),
        (
            "plain.pdf --url http://esign.example",
            "must start with https://",
        ),
        ("plain.pdf --key asp/cert.pem", "no PRIVATE KEY"),
        ("plain.pdf --key other.key", "refused the request with 104"),
        ("plain.pdf --asp-id nobody", "refused the request with 106"),
    ] {
        demo.run(&format!("muhar asp sign {words}"))
            .fails_with(cause);
    }
    assert_eq!(demo.sql("kms", "SELECT count(*) FROM transactions"), "0");
    demo.run("muhar asp sign plain.pdf --esp-cert other.pem")
        .fails_with("does not verify under the pinned certificate");
}

/// For a PDF that was signed twice, with its first signer's copy.
fn assert_receipts_accept(demo: &Demo, first: &str, last: &str) {
    crate::audit::export(demo, "sam");
    let [earlier, later] = [0, 1].map(|at| {
        let seq = &demo.audit("sam", "signed")[at]["seq"];
        demo.file(
            demo.run(&format!(
                "muhar audit receipt --config sam.toml --seq {seq}"
            ))
            .ok(),
        )
    });
    let check = |receipt: &str, pdf: &[u8]| {
        let line = format!("muhar audit verify-receipt {receipt} --key sam.log/key --document -");
        demo.run_with(&line, pdf)
    };
    let [first, last] = [first, last].map(|name| std::fs::read(demo.path(name)).unwrap());
    let partly = format!(
        "1 of 2, which covers an earlier revision: the first {} of {} bytes",
        first.len(),
        last.len()
    );
    for (receipt, pdf, words) in [
        (&earlier, &first, "1 of 1, which covers the whole file"),
        (&earlier, &last, &partly),
        (&later, &last, "2 of 2, which covers the whole file"),
        (
            &later,
            &[&last, &b"\n% more"[..]].concat(),
            "2 of 2, which covers an earlier",
        ),
    ] {
        let said = check(receipt, pdf).ok();
        assert_holds(&said, words);
        assert_holds(&said, "this is the signature that the log records");
    }
    check(&later, &first).fails_with("for another document");
    let mut edited = first.clone();
    edited[100] ^= 1;
    check(&earlier, &edited).fails_with("for another document");
    let value = first
        .windows(13)
        .rposition(|part| part == b"/Contents <30")
        .unwrap();
    let mut emptied = first;
    emptied[value + 11] = b'0';
    check(&earlier, &emptied).fails_with("does not hold the signature");
}

#[test]
fn key_is_read_from_pkcs12_with_old_and_new_ciphers() {
    let demo = demo();
    demo.write("plain.pass", "gupt पास");
    demo.write(
        "notepad.pass",
        "\u{feff}gupt पास\r\n"
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect::<Vec<_>>(),
    );
    demo.write("ascii.pass", "fictitious");
    let export = |name: &str, options: &str| {
        demo.run(&format!("openssl pkcs12 -export -inkey asp/key.pem -in asp/cert.pem -certfile other.pem -out {name} {options}")).ok()
    };
    export("aes.pfx", "-passout file:plain.pass");
    // What Windows calls TripleDES-SHA1: the certificates are under 40-bit RC2 or 3DES.
    export(
        "rc2.pfx",
        "-legacy -LMK -CSP Microsoft -keysig -name Bank -passout file:plain.pass",
    );
    export("des.pfx", "-legacy -descert -passout file:plain.pass");
    export("open.pfx", "-passout pass:");
    export("ascii.pfx", "-passout file:ascii.pass");
    demo.run("openssl base64 -in rc2.pfx -out base64.pfx").ok();
    demo.run("keytool -importkeystore -noprompt -srckeystore ascii.pfx -srcstorepass:file ascii.pass -destkeystore java.pfx -deststorepass:file ascii.pass").ok();
    for (key, password) in [
        ("aes", "plain"),
        ("rc2", "notepad"),
        ("des", "plain"),
        ("base64", "plain"),
        ("java", "ascii"),
    ] {
        Round::start(
            &demo,
            &format!("terms.txt --out {key} --key {key}.pfx --password-file {password}.pass"),
        );
    }
    Round::start(&demo, "terms.txt --key open.pfx");
    demo.run("muhar asp sign plain.pdf --key rc2.pfx --password-file ascii.pass")
        .fails_with("password is wrong");
    export("keyless.pfx", "-nokeys -passout pass:");
    demo.run("muhar asp sign plain.pdf --key keyless.pfx")
        .fails_with("it holds 0 private keys");
}

#[test]
fn one_time_signatures_need_no_enrolled_certificate() {
    let demo = Demo::ttp();
    furnish(demo.folder.path());
    for (option, file, user) in [
        ("--one-time", "plain.pdf", &demo.users[0]),
        ("--one-time=RSA", "plain-signed.pdf", &demo.users[1]),
    ] {
        let mut round = Round::start(&demo, &format!("{option} {file} --stamp"));
        assert_holds(&round.link, "/esign/3.3/auth?");
        assert_eq!(round.documents().len(), 1);
        demo.signer(
            &format!("approve --txnref {}", round.txnref()),
            user.username.as_str(),
            json!({ "kyc_pin": user.kyc_pin, "otp": user.code() }),
        )
        .ok();
        round.end().ok();
    }
    assert_signed_by(
        demo.folder.path(),
        "plain-signed-signed.pdf",
        &["Demo User 1", "Demo User 2"],
    );
    assert_receipts_accept(&demo, "plain-signed.pdf", "plain-signed-signed.pdf");
    demo.run("pdfsig -dump plain-signed-signed.pdf").ok();
    for (number, algorithm) in ["ecdsa-with-SHA256", "sha256WithRSAEncryption"]
        .into_iter()
        .enumerate()
    {
        let cms = demo
            .run(&format!(
                "openssl cms -cmsout -print -inform DER -in plain-signed-signed.pdf.sig{number}"
            ))
            .ok();
        assert_holds(
            cms.rsplit("signatureAlgorithm")
                .next()
                .unwrap()
                .lines()
                .nth(1)
                .unwrap(),
            algorithm,
        );
    }
}
