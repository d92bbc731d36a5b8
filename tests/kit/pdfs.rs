//! `muhar pdf prepare` and `embed`, with openssl as the signer.

use super::{Desk, assert_signed_by};
use crate::harness::assert_holds;
use crate::harness::tools::{command, run};

#[test]
fn every_kind_of_file_takes_two_signatures_that_others_find_valid() {
    let desk = Desk::new();
    for line in [
        "qpdf --object-streams=generate form.pdf packed.pdf",
        "qpdf --linearize form.pdf linear.pdf",
        "qpdf --linearize --object-streams=generate plain.pdf linear-packed.pdf",
        "qpdf --rotate=90:1 --rotate=180:2 --rotate=270:3 cropped.pdf rotated.pdf",
        "pdftocairo -pdf plain.pdf cairo.pdf",
    ] {
        desk.run(line).ok();
    }
    for (name, first, second) in [
        ("plain", "", "--stamp"),
        ("form", "--stamp", ""),
        ("packed", "--pages all", "--pages all --mark mark.png"),
        ("linear", "--page 2 --at 40,40", "--pages 1,3-4"),
        ("linear-packed", "", "--stamp --name आशा"),
        ("rotated", "--pages all", "--pages all --mark tick"),
        ("loose", "", "--stamp"),
        ("cairo", "--stamp", "--stamp"),
        ("fields", "--field Landlord", "--field किरायेदार"),
    ] {
        let [once, twice] = [1, 2].map(|count| format!("{name}-{count}.pdf"));
        desk.sign(&format!("{name}.pdf"), &once, first);
        desk.sign(&once, &twice, second);
        assert_signed_by(desk.0.path(), &twice, &["Other"; 2]);
    }
}

#[test]
fn bytes_before_the_header_are_kept_unless_they_are_to_be_dropped() {
    let desk = Desk::new();
    desk.write(
        "mailed.pdf",
        [
            &b"\xef\xbb\xbfContent-Type: application/pdf\r\n\r\n"[..],
            &desk.read("plain.pdf"),
        ]
        .concat(),
    );
    desk.sign("mailed.pdf", "once.pdf", "");
    desk.sign("once.pdf", "twice.pdf", "--stamp");
    // pyHanko opens no such file.
    assert_eq!(
        desk.run("pdfsig -nocert twice.pdf")
            .ok()
            .matches("Signature is Valid")
            .count(),
        2
    );
    desk.run("muhar pdf prepare once.pdf --drop-prefix --out out.pdf")
        .fails_with("an earlier signature covers them");

    desk.prepare("mailed.pdf", "bare", "--drop-prefix");
    desk.run("muhar pdf embed bare.prepared --signature bare.cms --out bare.pdf")
        .ok();
    assert!(desk.read("bare.pdf").starts_with(&desk.read("plain.pdf")));
    assert_signed_by(desk.0.path(), "bare.pdf", &["Other"]);
}

#[test]
fn page_after_the_end_is_kept_and_named_however_long_it_is() {
    let desk = Desk::new();
    let page = "<!DOCTYPE html>\n<p>Error 12: an object was not found</p>\n";
    for (name, tail) in [("short", page.into()), ("long", page.repeat(5000))] {
        desk.write(name, [desk.read("plain.pdf"), tail.into()].concat());
        assert_holds(&desk.notes(name), "bytes after its end");
        desk.sign(name, &format!("{name}.pdf"), "--stamp");
        assert_signed_by(desk.0.path(), &format!("{name}.pdf"), &["Other"]);
    }
    desk.write("padded", [desk.read("plain.pdf"), vec![0; 99]].concat());
    assert_eq!(desk.notes("padded"), "");
}

#[test]
fn forms_that_may_not_show_the_stamp_are_announced() {
    let desk = Desk::new();
    assert_holds(&desk.notes("dynamic.pdf --stamp"), "dynamic XFA form");
    assert_holds(&desk.notes("loose-filled.pdf --stamp"), "NeedAppearances");
    assert_holds(&desk.notes("loose.pdf"), "NeedAppearances");
    for quiet in ["dynamic.pdf", "static.pdf --stamp", "loose.pdf --stamp"] {
        assert_eq!(desk.notes(quiet), "");
    }
}

#[test]
fn file_is_refused_by_its_size_or_for_want_of_memory_before_it_is_read() {
    let desk = Desk::new();
    for (size, cause) in [
        ((2 << 30) + 1, "larger than 2 GiB"),
        (2 << 30, "not enough memory"),
    ] {
        let file = std::fs::File::create(desk.0.path().join("huge.pdf")).unwrap();
        file.set_len(size).unwrap();
        let muhar = command(desk.0.path(), "muhar-asp");
        let mut limited = command(desk.0.path(), "prlimit --as=1500000000");
        limited.arg(muhar.get_program());
        run(
            limited.args(["pdf", "prepare", "huge.pdf", "--out", "out"]),
            b"",
        )
        .fails_with(cause);
    }
}

#[test]
fn earlier_signatures_are_kept_and_obeyed() {
    let desk = Desk::new();
    for (input, output, options) in [
        ("signed.pdf", "a.pdf", "--pages all"),
        ("certified.pdf", "b.pdf", ""),
        ("certified.pdf", "c.pdf", "--field Landlord"),
    ] {
        desk.sign(input, output, options);
        assert_signed_by(desk.0.path(), output, &["Other"; 2]);
    }
    desk.sign("locking.pdf", "locked.pdf", "--field Landlord");
    assert_signed_by(desk.0.path(), "locked.pdf", &["Other"]);
    for (words, cause) in [
        ("closed.pdf", "certified with no changes allowed"),
        (
            "closed.pdf --field Landlord",
            "certified with no changes allowed",
        ),
        (
            "certified.pdf --stamp",
            "empty signature fields are \"Landlord\"",
        ),
        ("locked.pdf --field किरायेदार", "has locked the field"),
        ("locked.pdf", "has locked the form"),
        ("c.pdf --field Landlord", "already signed"),
        ("a.pdf.prepared", "already prepared"),
    ] {
        desk.run(&format!("muhar pdf prepare {words} --out out.pdf"))
            .fails_with(cause);
    }
    assert!(!desk.0.path().join("out.pdf").exists());
}

#[test]
fn unfit_file_or_option_is_named_and_gives_no_output() {
    let desk = Desk::new();
    let plain = desk.read("plain.pdf");
    desk.write("cut.pdf", &plain[..plain.len() - 200]);
    desk.write(
        "shifted.pdf",
        String::from_utf8_lossy(&plain).replace('\n', "\r\n"),
    );
    desk.write("empty.pdf", "");
    desk.write("cut.png", &desk.read("mark.png")[..60]);
    for (words, cause) in [
        ("cut.pdf", "damaged: its end is missing"),
        ("shifted.pdf", "damaged"),
        ("empty.pdf", "not a PDF"),
        ("mark.png", "not a PDF"),
        ("absent.pdf", "cannot read absent.pdf"),
        ("plain.pdf --pages 5", "there is no page 5: the PDF has 4"),
        (
            "plain.pdf --at 500,10",
            "does not fit at 500,10 on page 4, which is 595x842",
        ),
        ("plain.pdf --at NaN,1", "X,Y in points"),
        ("plain.pdf --size 20x10", "text does not fit"),
        ("plain.pdf --stamp --name \u{10fffd}", "U+10FFFD"),
        ("plain.pdf --font plain.pdf", "not a TrueType"),
        ("plain.pdf --mark cut.png", "whole PNG"),
        ("plain.pdf --reserve 10", "from 1,024"),
        ("form.pdf --field tenant0", "no empty signature field"),
    ] {
        desk.run(&format!("muhar pdf prepare {words} --out out.pdf"))
            .fails_with(cause);
    }
    assert!(!desk.0.path().join("out.pdf").exists());
    desk.run("muhar pdf prepare plain.pdf --out plain.pdf")
        .fails_with("never overwrites");
    assert_eq!(desk.read("plain.pdf"), plain);
}

#[test]
fn embed_takes_only_this_files_signature_if_it_fits_however_it_was_saved() {
    let desk = Desk::new();
    desk.prepare("form.pdf", "other", "");
    desk.prepare("plain.pdf", "small", "--reserve 1024");
    desk.prepare("plain.pdf", "own", "");
    let (cms, prepared) = (desk.read("own.cms"), desk.read("own.prepared"));
    let sign =
        "openssl cms -sign -binary -in content -signer other.pem -inkey other.key -outform DER";
    for line in [
        format!("{sign} -nodetach -out enclosing.cms"),
        format!("{sign} -md sha512 -out sha512.cms"),
        format!("{sign} -noattr -out bare.cms"),
    ] {
        desk.run(&line).ok();
    }
    desk.run("openssl cms -cmsout -inform DER -in own.cms -outform PEM -out pem.cms")
        .ok();
    desk.run("openssl base64 -in own.cms -out base64.cms").ok();
    desk.run("openssl dgst -sha256 -sign other.key -out raw.cms content")
        .ok();
    desk.write("padded.cms", [&cms[..], &[0; 50_000]].concat());
    desk.write(
        "forged.cms",
        [&cms[..cms.len() - 1], &[!cms[cms.len() - 1]]].concat(),
    );
    desk.write("longer.prepared", [&prepared[..], b"\n"].concat());
    desk.write("edited.prepared", [b"%PDF-1.0", &prepared[8..]].concat());

    let embed = |pdf: &str, cms: &str| {
        desk.run(&format!(
            "muhar pdf embed {pdf} --signature {cms}.cms --out {cms}.pdf"
        ))
    };
    for cms in ["own", "bare", "pem", "base64", "padded"] {
        embed("own.prepared", cms).ok();
        assert!(cms == "bare" || desk.read(&format!("{cms}.pdf")) == desk.read("own.pdf"));
    }
    for (pdf, cms, cause) in [
        ("own.prepared", "other", "for another file"),
        (
            "own.prepared",
            "forged",
            "no certificate in the signature verifies it",
        ),
        ("own.prepared", "raw", "not raw"),
        ("own.prepared", "enclosing", "must be detached"),
        ("own.prepared", "sha512", "SHA-256"),
        ("small.prepared", "small", "does not fit in the 1024"),
        ("longer.prepared", "other", "has changed since"),
        ("own.pdf", "other", "already in place"),
        ("plain.pdf", "other", "not a prepared PDF"),
    ] {
        embed(pdf, cms).fails_with(cause);
        assert!(!desk.0.path().join(format!("{cms}.pdf")).exists());
    }
    desk.run("muhar pdf embed edited.prepared --signature own.cms --out out.pdf")
        .fails_with("for another file");
}

#[test]
fn small_program_prepares_and_embeds() {
    let desk = Desk::new();
    desk.prepare_with("muhar-asp", "plain.pdf", "lease", "--stamp");
    desk.run("muhar-asp pdf embed lease.prepared --signature lease.cms --out lease.pdf")
        .ok();
    assert_signed_by(desk.0.path(), "lease.pdf", &["Other"]);
}
