//! `pdf verify` beside pdfsig and pyHanko, on sound files and spoiled ones.

use std::path::Path;

use serde_json::{Value, json};

use super::{Desk, last_byte_range};
use crate::harness::assert_holds;
use crate::harness::tools::{command, run};

/// Its signatures. The exit status says whether all are valid.
#[track_caller]
pub(super) fn verify(folder: &Path, words: &str) -> Vec<Value> {
    let ran = run(
        &mut command(folder, &format!("muhar-asp pdf verify --json {words}")),
        b"",
    );
    let report: Value = serde_json::from_slice(&ran.stdout).expect(&ran.stderr);
    assert_eq!(report["valid"], ran.succeeded);
    report["signatures"].as_array().unwrap().clone()
}

impl Desk {
    /// Replaces the last of some bytes with as many others.
    fn edit(&self, input: &str, output: &str, old: &[u8], new: &[u8]) {
        let mut pdf = self.read(input);
        let at = pdf
            .windows(old.len())
            .rposition(|part| part == old)
            .unwrap();
        pdf[at..at + new.len()].copy_from_slice(new);
        self.write(output, pdf);
    }

    /// As [`Desk::sign`], with a kind of CMS that `embed` would not take.
    fn sign_with(&self, output: &str, options: &str) {
        self.prepare("plain.pdf", output, "");
        let line = format!("openssl cms -sign -binary -in content -outform DER {options}");
        let cms = hex::encode(self.run(&line).bytes());
        let (old, new) = ("/Contents <0000", format!("/Contents <{cms}"));
        self.edit(
            &format!("{output}.prepared"),
            output,
            old.as_bytes(),
            new.as_bytes(),
        );
    }
}

#[test]
fn verdicts_agree_with_pdfsig_and_pyhanko() {
    let desk = Desk::new();
    desk.run("python @peers/pdf_later.py spoil").ok();
    desk.sign("plain.pdf", "own.pdf", "--stamp");
    desk.sign("own.pdf", "twice.pdf", "--pages all");
    desk.edit("twice.pdf", "retyped.pdf", b"ReportLab", b"ReportLap");
    let cms = desk.read("own.pdf.cms");
    let [end, forged] = [0, 1].map(|flip| {
        hex::encode(
            [
                &cms[cms.len() - 9..cms.len() - 1],
                &[cms[cms.len() - 1] ^ flip],
            ]
            .concat(),
        )
    });
    desk.edit("own.pdf", "forged.pdf", end.as_bytes(), forged.as_bytes());
    desk.run("openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-384 -noenc -subj /CN=Other -addext keyUsage=nonRepudiation -keyout twin.key -out twin.pem").ok();
    desk.sign_with(
        "stranger.pdf",
        "-signer twin.pem -inkey twin.key -md sha384",
    );
    desk.sign_with("sha1.pdf", "-signer other.pem -inkey other.key -md sha1");

    let expected = [
        ("own", "valid none"),
        ("twice", "valid signatures, valid none"),
        ("sha512", "valid none"),
        ("countersigned", "valid signatures, valid none"),
        ("in-field", "valid signatures, valid none"),
        ("filled", "valid form_values"),
        ("retitled", "valid validation_data"),
        ("overwritten", "invalid other"),
        ("overlaid", "invalid other, invalid other"),
        ("annotated", "invalid other"),
        ("shortened", "invalid other"),
        ("scripted", "invalid other"),
        ("moved", "invalid other"),
        ("reworded", "invalid other"),
        ("unsealed", "invalid form_values"),
        ("widened", "invalid signatures"),
        ("retyped", "invalid -, invalid -"),
        ("forged", "invalid -"),
        ("stranger", "undetermined none"),
        ("sha1", "undetermined none"),
    ];
    let files = expected.map(|(name, _)| format!("{name}.pdf"));
    let theirs = desk
        .run(&format!(
            "python @peers/pdf_later.py verdicts other.pem {}",
            files.join(" ")
        ))
        .ok();
    assert_eq!(theirs.lines().count(), files.len());
    for ((file, (_, expected)), pyhanko) in files.iter().zip(expected).zip(theirs.lines()) {
        let ours = verify(desk.0.path(), &format!("{file} --roots other.pem"));
        let summary = |each: &Value| {
            ["verdict", "changes"]
                .map(|key| each[key].as_str().unwrap_or("-"))
                .join(" ")
        };
        assert_eq!(
            ours.iter().map(summary).collect::<Vec<_>>().join(", "),
            expected,
            "{file}: {ours:#?}"
        );

        let pyhanko: Vec<Value> = serde_json::from_str(pyhanko).unwrap();
        assert_eq!(pyhanko.len(), ours.len(), "{file}");
        let pdfsig = String::from_utf8(desk.run(&format!("pdfsig -nocert {file}")).stdout).unwrap();
        for (ours, pyhanko) in ours.iter().zip(pyhanko) {
            assert_eq!(pyhanko["is_valid"], ours["verdict"] == "valid", "{file}");
            assert_eq!(pyhanko["intact"], ours["intact"], "{file}");
            assert_eq!(pyhanko["trusted"], ours["trusted"] == true, "{file}");
            if ours["intact"] == true && ours["changes_forbidden"] == false {
                let level = match ours["changes"].as_str().unwrap() {
                    "none" => "NONE",
                    "validation_data" => "LTA_UPDATES",
                    "signatures" | "form_values" => "FORM_FILLING",
                    _ => "OTHER",
                };
                assert_eq!(pyhanko["changes"], level, "{file}");
            }
            let heading = format!("Field Name: {}\n", ours["field"].as_str().unwrap());
            let poppler = pdfsig
                .split("Signature #")
                .find(|part| part.contains(&heading))
                .unwrap();
            assert_eq!(
                ours["intact"],
                poppler.contains("Signature is Valid"),
                "{file}: {poppler}"
            );
            if ours["intact"] == true {
                assert_eq!(
                    ours["changes"] == "none",
                    poppler.contains("- Total document"),
                    "{file}"
                );
            }
        }
    }
}

#[test]
fn nothing_is_said_that_was_not_checked() {
    let desk = Desk::new();
    desk.sign(
        "plain.pdf",
        "own.pdf",
        "--name Someone~Else --reason \u{202e}Agreed",
    );
    let text = desk.run("muhar pdf verify own.pdf --roots other.pem").ok();
    for part in [
        "\"Other\", certified by",
        "by its own word alone",
        "name nowhere to ask",
        r"\u{202e}Agreed",
    ] {
        assert_holds(&text, part);
    }
    assert!(!text.contains("Someone"));
    desk.write("asp.toml", "roots = 'other.pem'");
    desk.run("muhar pdf verify own.pdf --config asp.toml").ok();
    desk.run("muhar-asp pdf verify own.pdf")
        .fails_with("Give --roots");
    desk.run("muhar pdf verify plain.pdf")
        .fails_with("has no signature");

    desk.write(
        "trailed.pdf",
        [desk.read("own.pdf"), b"<html>".into()].concat(),
    );
    desk.run("openssl req -x509 -newkey rsa:1024 -noenc -subj /CN=Short -keyout short.key -out short.pem").ok();
    desk.sign_with("short.pdf", "-signer short.pem -inkey short.key");
    let other = "-signer other.pem -inkey other.key";
    desk.sign_with(
        "salted.pdf",
        &format!("{other} -keyopt rsa_padding_mode:pss -keyopt rsa_pss_saltlen:7"),
    );
    desk.sign_with(
        "pss.pdf",
        &format!("{other} -keyopt rsa_padding_mode:pss -keyopt rsa_pss_saltlen:32"),
    );
    desk.sign_with("nameless.pdf", &format!("{other} -nocerts"));
    desk.sign_with("bare.pdf", &format!("{other} -noattr -keyid"));
    // Of indefinite length, as Bouncy Castle writes it.
    let cms = desk.read("own.pdf.cms");
    let loose = hex::encode([&[0x30, 0x80], &cms[4..], &[0, 0]].concat());
    desk.edit(
        "own.pdf",
        "ber.pdf",
        hex::encode(&cms).as_bytes(),
        loose.as_bytes(),
    );
    // The signature is over all but its value and the next line.
    desk.prepare("plain.pdf", "gap", "");
    let [_, start, end, rest] = last_byte_range(&desk.read("gap.prepared"));
    let range = format!("0 {start} {end} {rest}");
    let wider = format!("0 {start} {} {}", end + 3, rest - 3);
    desk.edit(
        "gap.prepared",
        "gap.prepared",
        range.as_bytes(),
        wider.as_bytes(),
    );
    let gapped = desk.read("gap.prepared");
    desk.write("content", [&gapped[..start], &gapped[end + 3..]].concat());
    let cms = desk
        .run(&format!(
            "openssl cms -sign -binary -in content -outform DER {other}"
        ))
        .bytes();
    desk.edit(
        "gap.prepared",
        "gap.pdf",
        b"/Contents <00",
        format!("/Contents <{}", hex::encode(cms)).as_bytes(),
    );

    for (words, expected) in [
        ("own.pdf", json!(["undetermined", true, null, "none"])),
        (
            "ber.pdf --roots other.pem",
            json!(["valid", true, true, "none"]),
        ),
        (
            "pss.pdf --roots other.pem",
            json!(["valid", true, true, "none"]),
        ),
        (
            "bare.pdf --roots other.pem",
            json!(["valid", true, true, "none"]),
        ),
        (
            "trailed.pdf --roots other.pem",
            json!(["invalid", true, true, "other"]),
        ),
        (
            "gap.pdf --roots other.pem",
            json!(["invalid", true, true, "other"]),
        ),
        (
            "short.pdf --roots other.pem",
            json!(["undetermined", null, null, null]),
        ),
        (
            "salted.pdf --roots other.pem",
            json!(["undetermined", null, null, null]),
        ),
        (
            "nameless.pdf --roots other.pem",
            json!(["undetermined", null, null, null]),
        ),
        (
            "own.pdf.prepared --roots other.pem",
            json!(["invalid", false, null, null]),
        ),
    ] {
        let report = &verify(desk.0.path(), words)[0];
        assert_eq!(
            json!(["verdict", "intact", "trusted", "changes"].map(|key| &report[key])),
            expected,
            "{words}: {report:#}"
        );
        assert_eq!(
            [&report["revoked"], &report["proven_time"]],
            [&Value::Null; 2]
        );
    }
}

#[test]
fn signature_that_is_already_broken_is_named_before_another_is_added() {
    let desk = Desk::new();
    desk.encrypt("form.pdf", "statement.pdf", "", "256");
    desk.run("python @peers/pdf_kit.py issue statement.pdf issued.pdf")
        .ok();
    assert_eq!(desk.notes("issued.pdf"), "");
    desk.sign("issued.pdf", "both.pdf", "--stamp");
    assert_eq!(
        verify(desk.0.path(), "both.pdf --roots other.pem")[0]["changes"],
        "signatures"
    );

    desk.run("qpdf --decrypt issued.pdf opened.pdf").ok();
    desk.edit("signed.pdf", "retyped.pdf", b"ReportLab", b"ReportLap");
    assert_holds(
        &desk.notes("opened.pdf"),
        "signature \"Issuer\" is already broken",
    );
    assert_holds(
        &desk.notes("retyped.pdf"),
        "the bytes that it covers have changed",
    );
}
