//! PDFs that qpdf and pyHanko encrypted.

use super::{Desk, PASSWORD, assert_signed_by};
use crate::harness::assert_holds;
use crate::harness::tools::{command, holds_bytes, run};

const OPEN: &str = "--pdf-password-file password";

impl Desk {
    /// The owner's password is `owner`. `how` is qpdf's key length and restrictions.
    pub(super) fn encrypt(&self, input: &str, output: &str, password: &str, how: &str) {
        let mut qpdf = command(self.0.path(), "qpdf --allow-weak-crypto --encrypt");
        qpdf.args([password, "owner"]).args(how.split(' '));
        run(qpdf.args(["--", input, output]), b"").ok();
    }
}

#[test]
fn every_standard_cipher_takes_two_signatures_and_stays_encrypted() {
    let desk = Desk::new();
    desk.write(PASSWORD, "user");
    desk.run("qpdf --object-streams=generate form.pdf packed.pdf")
        .ok();
    for (number, (input, how)) in [
        ("form.pdf", "40"),
        ("form.pdf", "128 --use-aes=n"),
        ("packed.pdf", "128 --use-aes=n --force-V4"),
        ("form.pdf", "128 --use-aes=y --cleartext-metadata"),
        ("packed.pdf", "128 --use-aes=y"),
        ("packed.pdf", "256"),
    ]
    .into_iter()
    .enumerate()
    {
        let [closed, once, twice] = [0, 1, 2].map(|count| format!("{number}-{count}.pdf"));
        desk.encrypt(input, &closed, "user", how);
        desk.sign(&closed, &once, &format!("{OPEN} --reason First"));
        desk.sign(
            &once,
            &twice,
            &format!("{OPEN} --mark mark.png --reason Second"),
        );
        assert_signed_by(desk.0.path(), &twice, &["Other"; 2]);
        let text = desk.run(&format!("pdftotext -upw user {twice} -")).ok();
        assert_holds(&text, "Reason: Second");
        assert_eq!(
            desk.run(&format!("python @peers/pdf_kit.py reasons {twice}"))
                .ok(),
            "Signature1 First\nSignature2 Second\n"
        );
        desk.run(&format!("pdftotext {twice} -"))
            .fails_with("password");
        assert!(!holds_bytes(&desk.read(&twice), b"<feff0053"));
    }

    // pyHanko does not open revision 5, and Poppler and qpdf do not know GCM.
    desk.encrypt("packed.pdf", "five.pdf", "user", "256 --force-R5");
    desk.sign(
        "five.pdf",
        "five-1.pdf",
        &format!("{OPEN} --stamp --reason First"),
    );
    assert_holds(
        &desk.run("pdfsig -nocert -upw user five-1.pdf").ok(),
        "Signature is Valid",
    );
    assert_holds(
        &desk.run("pdftotext -upw user five-1.pdf -").ok(),
        "Reason: First",
    );
    desk.run("python @peers/pdf_kit.py encrypt form.pdf gcm.pdf gcm")
        .ok();
    desk.sign(
        "gcm.pdf",
        "gcm-1.pdf",
        &format!("{OPEN} --stamp --reason First"),
    );
    let judge = |words| desk.run(&format!("python @peers/pdf_kit.py {words}")).ok();
    assert_eq!(judge("validate gcm-1.pdf other.pem"), "Other valid\n");
    assert_eq!(judge("reasons gcm-1.pdf"), "Signature1 First\n");
}

#[test]
fn issuers_signature_on_an_encrypted_file_stays_valid_with_no_password_to_give() {
    let desk = Desk::new();
    for (name, how) in [("rc4", "128 --use-aes=n"), ("aes", "256 --print=none")] {
        desk.encrypt("form.pdf", name, "", how);
        desk.run(&format!(
            "python @peers/pdf_kit.py issue {name} {name}-issued"
        ))
        .ok();
        desk.sign(
            &format!("{name}-issued"),
            &format!("{name}.pdf"),
            "--pages all",
        );
        assert_signed_by(desk.0.path(), &format!("{name}.pdf"), &["Other"; 2]);
    }
}

#[test]
fn permissions_bind_the_user_and_not_the_owner() {
    let desk = Desk::new();
    desk.write("owner", "owner");
    let (no_field, nothing) = (Some("no field be added"), Some("do not let it be signed"));
    for (how, in_field, anew) in [
        ("40 --modify=n", None, no_field),
        ("40 --annotate=n", nothing, nothing),
        ("128 --use-aes=y --modify=form", None, no_field),
        ("256 --modify=annotate", None, no_field),
        ("256 --modify=none", nothing, nothing),
        ("256 --extract=n --print=none", None, None),
    ] {
        desk.encrypt("fields.pdf", "bound.pdf", "", how);
        for (words, refusal) in [
            ("bound.pdf --field Landlord", in_field),
            ("bound.pdf", anew),
        ] {
            match refusal {
                Some(cause) => desk
                    .run(&format!("muhar pdf prepare {words} --out out.pdf"))
                    .fails_with(cause),
                None => desk.notes(words),
            };
        }
        assert_eq!(desk.notes("bound.pdf --pdf-password-file owner"), "");
    }

    desk.encrypt("plain.pdf", "bound.pdf", "", "256 --modify=none");
    let mut edited = desk.read("bound.pdf");
    let at = edited.windows(5).rposition(|key| key == b"/P -1").unwrap();
    edited[at..at + 8].copy_from_slice(b"/P -0004");
    desk.write("edited.pdf", edited);
    desk.run("muhar pdf prepare edited.pdf --out out.pdf")
        .fails_with("not those that it was encrypted with");
}

#[test]
fn password_works_however_it_was_saved_and_what_cannot_open_is_named() {
    let desk = Desk::new();
    for (password, how) in [
        ("Zürich 01", "128 --use-aes=y"),
        ("आशा1990", "256"),
        (" spaced ", "256"),
    ] {
        desk.encrypt("plain.pdf", "closed.pdf", password, how);
        let wide = format!("\u{feff}{password}\r\n");
        let wide: Vec<_> = wide.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for saved in [format!("{password}\n").into_bytes(), wide] {
            desk.write(PASSWORD, saved);
            assert_eq!(desk.notes(&format!("closed.pdf {OPEN}")), "");
        }
    }
    assert_eq!(desk.notes(&format!("plain.pdf {OPEN}")), "");
    desk.prepare("closed.pdf", "own", OPEN);
    let embed = "muhar pdf embed own.prepared --signature own.cms --out out.pdf";

    desk.write("wrong", "guess-me");
    desk.write("user", "user");
    for kind in ["mac", "certificate"] {
        desk.run(&format!(
            "python @peers/pdf_kit.py encrypt plain.pdf {kind}.pdf {kind}"
        ))
        .ok();
    }
    let prepare = |words| format!("muhar pdf prepare {words} --out out.pdf");
    for (line, cause) in [
        (prepare("closed.pdf"), "give --pdf-password-file"),
        (
            prepare("closed.pdf --pdf-password-file wrong"),
            "does not open",
        ),
        (
            prepare("mac.pdf --pdf-password-file user"),
            "integrity code",
        ),
        (prepare("certificate.pdf"), "encrypted to a certificate"),
        (
            format!("{embed} --pdf-password-file wrong"),
            "does not open",
        ),
    ] {
        assert!(!desk.run(&line).fails_with(cause).contains("guess-me"));
    }
    desk.run(&format!("{embed} {OPEN}")).ok();
}
