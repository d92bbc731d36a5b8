//! The ASP's kit: its library and commands, on PDFs that other programs made.

mod checking;
mod client;
mod encrypted;
mod keys;
mod lasting;
mod pdfs;
mod rounds;
mod seeds;
mod stamps;
mod verifying;

use std::path::Path;

use crate::harness::tools::{Ran, command, run};

/// If a desk has this file, the judges open its PDFs with the password in it.
const PASSWORD: &str = "password";

/// A folder with the peer's PDFs and marks, and a key that openssl signs with.
struct Desk(tempfile::TempDir);

impl Desk {
    fn new() -> Self {
        let desk = Self(tempfile::tempdir().unwrap());
        furnish(desk.0.path());
        desk
    }

    #[track_caller]
    fn run(&self, line: &str) -> Ran {
        run(&mut command(self.0.path(), line), b"")
    }

    fn read(&self, name: &str) -> Vec<u8> {
        std::fs::read(self.0.path().join(name)).unwrap()
    }

    fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        std::fs::write(self.0.path().join(name), bytes).unwrap();
    }

    /// Writes `NAME.prepared`, and openssl's signature of it in `NAME.cms`. In the options, `~` is a space.
    #[track_caller]
    fn prepare(&self, input: &str, name: &str, options: &str) {
        self.prepare_with("muhar", input, name, options);
    }

    #[track_caller]
    fn prepare_with(&self, program: &str, input: &str, name: &str, options: &str) {
        let mut muhar = command(
            self.0.path(),
            &format!("{program} pdf prepare {input} --out {name}.prepared"),
        );
        let hash = run(
            muhar.args(
                options
                    .split_whitespace()
                    .map(|word| word.replace('~', " ")),
            ),
            b"",
        )
        .ok();
        let prepared = self.read(&format!("{name}.prepared"));
        let range = last_byte_range(&prepared);
        self.write(
            "content",
            [&prepared[..range[1]], &prepared[range[2]..][..range[3]]].concat(),
        );
        assert!(self.run("sha256sum content").ok().starts_with(hash.trim()) && hash.len() == 65);
        self.run(&format!("openssl cms -sign -binary -in content -signer other.pem -inkey other.key -outform DER -out {name}.cms")).ok();
    }

    /// What `pdf prepare` says of a file that it takes.
    #[track_caller]
    fn notes(&self, words: &str) -> String {
        let ran = self.run(&format!("muhar pdf prepare {words} --out noted"));
        let notes = ran.stderr.clone();
        ran.ok();
        std::fs::remove_file(self.0.path().join("noted")).unwrap();
        notes
    }

    #[track_caller]
    fn sign(&self, input: &str, output: &str, options: &str) {
        self.prepare(input, output, options);
        self.run(&format!(
            "muhar pdf embed {output}.prepared --signature {output}.cms --out {output}"
        ))
        .ok();
        assert!(self.read(output).starts_with(&self.read(input)));
    }
}

fn last_byte_range(pdf: &[u8]) -> [usize; 4] {
    let text = String::from_utf8_lossy(pdf);
    let list = text
        .rsplit("/ByteRange [")
        .next()
        .unwrap()
        .split(']')
        .next()
        .unwrap();
    let numbers: Vec<_> = list
        .split(' ')
        .map(|number| number.parse().unwrap())
        .collect();
    numbers.try_into().unwrap()
}

fn furnish(folder: &Path) {
    for line in [
        "openssl req -x509 -newkey rsa:2048 -noenc -subj /CN=Other -addext keyUsage=digitalSignature,nonRepudiation,keyEncipherment,keyCertSign -keyout other.key -out other.pem",
        "python @peers/pdf_kit.py make",
    ] {
        run(&mut command(folder, line), b"").ok();
    }
}

/// pdfsig and pyHanko each find these signers' signatures valid, and qpdf has no complaint.
#[track_caller]
fn assert_signed_by(folder: &Path, file: &str, signers: &[&str]) {
    let run = |line: String| run(&mut command(folder, &line), b"");
    let roots = ["other.pem", "ca-chain.pem"]
        .into_iter()
        .filter(|root| folder.join(root).exists());
    let verdicts = run(format!(
        "python @peers/pdf_kit.py validate {file} {}",
        roots.collect::<Vec<_>>().join(" ")
    ))
    .ok();
    assert_eq!(
        verdicts,
        signers
            .iter()
            .map(|name| format!("{name} valid\n"))
            .collect::<String>(),
        "{file}"
    );
    let [poppler, qpdf] = match std::fs::read_to_string(folder.join(PASSWORD)) {
        Ok(password) => [format!("-upw {password}"), format!("--password={password}")],
        Err(_) => Default::default(),
    };
    let report = String::from_utf8(run(format!("pdfsig -nocert {poppler} {file}")).stdout).unwrap();
    // It lists a signature once for each page that shows it, and lists empty fields too.
    let valid = report
        .split("Signed Ranges")
        .skip(1)
        .inspect(|signature| crate::harness::assert_holds(signature, "Signature is Valid"));
    let ranges: std::collections::HashSet<_> =
        valid.map(|signature| signature.lines().next()).collect();
    assert!(
        ranges.len() == signers.len() && report.contains("Total document signed"),
        "{file}: {report}"
    );
    assert!(
        report
            .split("Field Name: Signature")
            .skip(1)
            .all(|field| !field.lines().nth(1).unwrap().contains("not signed"))
    );
    run(format!("qpdf --check {qpdf} {file}")).ok();
}
