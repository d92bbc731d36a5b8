//! Signature fields whose authors ask something of the signature.

use super::{Desk, assert_signed_by};
use crate::harness::assert_holds;

impl Desk {
    /// Writes `seeded.pdf`, whose field `Landlord` has these seed values.
    fn seed(&self, seeds: &str) {
        self.write("seeds", format!("<<{seeds}>>"));
        self.run("python @peers/pdf_later.py seeded seeded.pdf seeds")
            .ok();
    }
}

#[test]
fn demand_that_cannot_be_met_is_refused_before_anyone_signs_and_a_wish_is_noted() {
    let desk = Desk::new();
    for (seeds, options, cause) in [
        (
            "/Ff 8 /Reasons [(Agreed) (Seen)]",
            "",
            "one of the reasons [\"Agreed\", \"Seen\"]",
        ),
        (
            "/Ff 8 /Reasons [(.)]",
            "--reason Agreed",
            "demands no reason",
        ),
        ("/Ff 64 /DigestMethod [/SHA512]", "", "other than SHA-256"),
        ("/Ff 2 /SubFilter [/ETSI.CAdES.detached]", "", "SubFilter"),
        ("/Ff 1 /Filter /Entrust.PPKEF", "", "signature handler"),
        (
            "/Ff 128 /LockDocument /true",
            "",
            "locks the whole document",
        ),
        ("/MDP <</P 2>>", "", "certifying"),
    ] {
        desk.seed(seeds);
        desk.run(&format!(
            "muhar pdf prepare seeded.pdf --field Landlord {options} --out out.pdf"
        ))
        .fails_with(cause);
    }
    desk.seed("/Reasons [(Agreed)] /DigestMethod [/SHA256]");
    assert_holds(
        &desk.notes("seeded.pdf --field Landlord"),
        "prefers one of the reasons",
    );
    desk.seed("/Ff 75 /Reasons [(Agreed)] /DigestMethod [(sha1) (sha256)] /Filter /Adobe.PPKLite /SubFilter [/adbe.pkcs7.detached]");
    assert_eq!(
        desk.notes("seeded.pdf --field Landlord --reason Agreed"),
        ""
    );
    desk.sign("seeded.pdf", "met.pdf", "--field Landlord --reason Agreed");
    assert_signed_by(desk.0.path(), "met.pdf", &["Other"]);
}

#[test]
fn demands_on_the_certificate_are_announced_and_then_checked() {
    let desk = Desk::new();
    let own = hex::encode(desk.run("openssl x509 -in other.pem -outform DER").bytes());
    let twin =
        "openssl req -x509 -newkey rsa:2048 -noenc -subj /CN=Other -keyout twin.key -outform DER";
    let twin = hex::encode(desk.run(twin).bytes());
    let embed = "muhar pdf embed unmet.prepared --signature unmet.cms --out out.pdf";
    for (seeds, what) in [
        (
            "/TimeStamp <</URL (http://tsa.example) /Ff 1>>".into(),
            "a timestamp",
        ),
        ("/Ff 32 /AddRevInfo true".into(), "revocation data"),
        (
            format!("/Cert <</Ff 1 /Subject [<{twin}>]>>"),
            "one of the certificates",
        ),
        (
            format!("/Cert <</Ff 2 /Issuer [<{twin}>]>>"),
            "under one of the CAs",
        ),
        (
            "/Cert <</Ff 4 /OID [(2.16.356.100.2.3)]>>".into(),
            "one of the policies",
        ),
        (
            "/Cert <</Ff 8 /SubjectDN [<</CN (Other) /O (Bank)>>]>>".into(),
            "one of the names",
        ),
        (
            "/Cert <</Ff 32 /KeyUsage [(X0XXXXXXX)]>>".into(),
            "key usage",
        ),
    ] {
        desk.seed(&seeds);
        assert_holds(&desk.notes("seeded.pdf --field Landlord"), what);
        desk.prepare("seeded.pdf", "unmet", "--field Landlord");
        desk.run(embed).fails_with(what);
        desk.run("mv unmet.prepared last.prepared").ok();
    }
    desk.run("qpdf --warning-exit-0 --object-streams=generate seeded.pdf packed.pdf")
        .ok();
    desk.encrypt("packed.pdf", "closed.pdf", "", "256");
    desk.prepare("closed.pdf", "unmet", "--field Landlord");
    desk.run(embed).fails_with("key usage");

    desk.seed(&format!("/Cert <</Ff 43 /Subject [<{twin}> <{own}>] /Issuer [<{own}>] /SubjectDN [<</CN (Other)>>] /KeyUsage [(11X0)]>>"));
    desk.sign("seeded.pdf", "met.pdf", "--field Landlord");
    assert_signed_by(desk.0.path(), "met.pdf", &["Other"]);
}
