//! `-`, in place of a file that a command reads.

use crate::harness::officers::passphrase;
use crate::harness::tools::program;
use crate::harness::{Demo, assert_holds};

const PERSON: &str = "[[account]]\nusername = 'piped'\nname = 'A'\nmobile = '0000040001'\naddress = 'B'\nstate = 'C'\npostal_code = '110001'\nkyc_type = 'D'";
const SHEET: &str =
    "username,name,mobile,address,state,postal_code,kyc_type\nlisted,A,0000040002,B,C,110001,D";

#[test]
fn dash_is_standard_input_wherever_a_file_is_only_read() {
    let demo = Demo::ttp();
    let order = demo.order("sam", "rotate", &[1, 2]);
    demo.run("muhar kms backup --out kms.backup").ok();
    let [order, backup, settings, certificate] =
        [&order, "kms.backup", "kms.toml", "asp/cert.pem"].map(|name| demo.read(name));
    for (line, input, words) in [
        ("muhar kyc add -", PERSON, "totp_secret"),
        ("muhar kyc import -", SHEET, "Imported: 1."),
        ("muhar kyc import /dev/stdin", SHEET, "Already there: 1."),
        (
            "muhar asp add piped --name P --cert -",
            &certificate,
            "piped (enabled)",
        ),
        ("muhar officer show -", &order, "officer2"),
        ("muhar-sam apply -", &order, "muhar-sam-wrapping-2"),
    ] {
        assert_holds(&demo.run_with(line, input).ok(), words);
    }
    for (line, input, words) in [
        (
            "muhar asp list --config -",
            &settings,
            "give --config a file",
        ),
        (
            "muhar officer sign - --key officers/officer3.key",
            &order,
            "give a file's name",
        ),
        (
            "muhar officer rehearse - --officer officers/officer1.key --officer officers/officer2.key --passphrase-stdin",
            &backup,
            "only one purpose",
        ),
    ] {
        demo.run_with(line, input).fails_with(words);
    }

    // A restore reads its backup twice. Here the passphrases are typed, since the pipe is in use.
    let demo = demo.reopen(|demo| {
        demo.lose_database("kms");
        let line = format!(
            "python @peers/typist.py kms.backup {} kms restore - --officer officers/officer1.key --officer officers/officer2.key",
            program("muhar").display()
        );
        demo.run_with(&line, passphrase(1) + &passphrase(2)).ok();
    });
    assert_holds(&demo.run("muhar asp list").ok(), "(enabled)");
}
