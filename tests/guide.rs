//! The commands of `docs/asp-guide.md`, as they stand there.

use crate::harness::tools::{command, program, run};
use crate::harness::{Demo, PIN, assert_holds};

#[test]
fn asp_guide_leads_from_registration_to_a_verified_signature() {
    let demo = Demo::ttp();
    demo.enrol(&demo.users[0], "");
    let blocks = include_str!("../docs/asp-guide.md")
        .split("```sh\n")
        .skip(1);
    let blocks: Vec<_> = blocks
        .map(|block| block.split("```").next().unwrap())
        .collect();
    let [register, ask, fetch] = blocks[..] else {
        panic!("the guide has three blocks of commands");
    };
    let signer = format!(
        r#"echo '{{"pin": "{PIN}"}}' | muhar signer approve --url "$ESP" --ca-cert tls-ca.pem --username demo1 --secrets-stdin --txnref "$TXNREF"
"#
    );
    let script = demo.file([register, ask, &signer, fetch].concat());
    let path = format!(
        "{}:{}",
        program("muhar").parent().unwrap().display(),
        std::env::var("PATH").unwrap()
    );
    let mut shell = command(
        demo.folder.path(),
        &format!("bash -eu -o pipefail {script}"),
    );
    shell
        .env("PATH", path)
        .env("ESP", &demo.url)
        .env("no_proxy", "*");
    assert_holds(&run(&mut shell, b"").ok(), "I agree to the terms.");
}
