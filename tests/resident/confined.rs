//! The core as a static library, in a C program that can only read, write and exit.

use std::io::{Read, Write};
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use jiff::Timestamp;
use muhar_custody::{Action, DEVICE_IDENTITY, KeyKind, KeyName, KeyRecord, SHARE_RECIPIENT};
use muhar_pki::KeyAlgorithm;
use muhar_protocol::api::{Code, Refusal};
use muhar_protocol::{Blob, Crypto, Digest, Secret};
use muhar_rig::{Device, Host, PIN, Parties, Soft, WRONG_PIN};
use muhar_sam_core::device::Task;
use muhar_sam_core::{Platform, Request, keys};

use crate::harness::tools::{command, run};

const HEADER: &str = include_str!("../../sam/core/c/muhar_core.h");
const REPLY: u32 = 100;
const EXECUTE: u32 = 101;
const MISBEHAVE: u32 = 102;

/// The program, and at the other end of its pipes the platform.
struct Confined {
    program: PathBuf,
    process: Child,
    platform: Soft,
}

fn build() -> PathBuf {
    let (tests, target) = (
        Path::new(env!("CARGO_MANIFEST_DIR")),
        Path::new(env!("CARGO_TARGET_TMPDIR")).with_file_name("c"),
    );
    let (library, program) = (
        target.join("debug/libmuhar_core.a"),
        target.join("confined"),
    );
    assert!(
        library.is_file(),
        "`scripts/test` makes {}",
        library.display()
    );
    let line = format!(
        "cc -std=c11 -O1 -Wall -Wextra -Wpedantic -Wconversion -Werror -I ../sam/core/c resident/confined.c {} -Wl,--gc-sections -o {}",
        library.display(),
        program.display()
    );
    run(&mut command(tests, &line), b"").ok();
    program
}

fn start(program: &Path) -> Child {
    Command::new(program)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap()
}

impl Confined {
    fn send(&mut self, word: u32, parts: &[Vec<u8>]) {
        let mut message = [word, parts.len() as u32].map(u32::to_ne_bytes).concat();
        for part in parts {
            message.extend([&(part.len() as u32).to_ne_bytes()[..], part].concat());
        }
        self.process
            .stdin
            .as_mut()
            .unwrap()
            .write_all(&message)
            .unwrap();
    }

    fn read(&mut self, length: u32) -> Vec<u8> {
        let mut bytes = vec![0; length as usize];
        self.process
            .stdout
            .as_mut()
            .unwrap()
            .read_exact(&mut bytes)
            .expect("the program has ended");
        bytes
    }

    fn word(&mut self) -> u32 {
        u32::from_ne_bytes(self.read(4).try_into().unwrap())
    }

    /// The calls are numbered as the header has them, so this also holds the library to its header.
    fn serve(&self, call: u32, arguments: &[Vec<u8>]) -> Result<Vec<Vec<u8>>, Refusal> {
        let names = HEADER
            .split("enum muhar_call {")
            .nth(1)
            .unwrap()
            .split_whitespace();
        let name = names
            .filter_map(|word| word.strip_prefix("MUHAR_"))
            .nth(call as usize)
            .unwrap();
        let (soft, unsound) = (&self.platform, || Code::Tampered.because("unsound"));
        let secret = |bytes: &[u8]| bytes.try_into().ok().map(Secret::new);
        let record = |witness: &Vec<u8>, copy: &[u8]| KeyRecord {
            check_value: String::new(),
            witness: Blob(witness.clone()),
            copy: Some(Blob(copy.into())),
        };
        let algorithm =
            |name: &[u8]| serde_json::from_value(String::from_utf8_lossy(name).into()).unwrap();
        Ok(match (name.trim_end_matches(','), arguments) {
            ("NOW", []) => vec![soft.now().as_millisecond().to_be_bytes().into()],
            ("RANDOM", [count]) => vec![muhar_pki::random::<32>()[..count[3].into()].into()],
            ("READ_NVRAM", []) => vec![soft.read_nvram()?],
            ("WRITE_NVRAM", [bytes]) => {
                soft.write_nvram(bytes);
                vec![]
            }
            ("TERMS", []) => vec![serde_json::to_vec(&soft.terms).unwrap()],
            ("ENCRYPT", [key, iv, associated, text]) => {
                vec![soft.encrypt(fixed(key), fixed(iv), associated, text)]
            }
            ("DECRYPT", [key, iv, associated, sealed]) => vec![
                soft.decrypt(fixed(key), fixed(iv), associated, sealed)
                    .ok_or_else(unsound)?
                    .to_vec(),
            ],
            ("AGREE_ONCE", [point]) => soft
                .agree_once(point)
                .map(|(own, x)| vec![own, x.to_vec()])
                .ok_or_else(unsound)?,
            ("VERIFY", [key, digest, signature]) => soft
                .verify(key, digest, signature)
                .then(Vec::new)
                .ok_or_else(unsound)?,
            ("HOLDS", [label]) => vec![vec![soft.holds(named(label))?.into()]],
            ("CREATE_KEY", [label, kind, recovery]) => {
                let made =
                    soft.create_key(named(label), kind_of(kind), secret(recovery).as_ref())?;
                vec![
                    made.check_value.into(),
                    made.witness.0,
                    made.copy.unwrap_or_default().0,
                ]
            }
            ("RESTORE_KEY", [label, kind, witness, copy, recovery]) => soft
                .restore_key(
                    named(label),
                    kind_of(kind),
                    &record(witness, copy),
                    &secret(recovery).unwrap(),
                )
                .map(|()| vec![])?,
            ("CHECK_KEY", [label, kind, witness]) => soft
                .check_key(named(label), kind_of(kind), &record(witness, b""))
                .map(|()| vec![])?,
            ("DESTROY_KEY", [label]) => vec![vec![soft.destroy_key(named(label))?.into()]],
            ("PUBLIC_KEY", [label]) => vec![soft.public_key(named(label))?],
            ("SIGN", [label, digest]) => vec![soft.sign(named(label), fixed(digest))?],
            ("SEAL", [label, context, text]) => {
                vec![soft.seal(named(label), &Digest(*fixed(context)), text)?]
            }
            ("OPEN", [label, context, sealed]) => vec![
                soft.open(named(label), &Digest(*fixed(context)), sealed)?
                    .to_vec(),
            ],
            ("AGREE", [label, point]) => vec![soft.ecdh(named(label), point)?],
            ("GENERATE", [label, name]) => {
                <[_; 2]>::from(soft.generate(named(label), algorithm(name))?).into()
            }
            ("SIGN_WRAPPED", [name, wrapped, digest]) => {
                soft.sign_wrapped(algorithm(name), wrapped, &[*fixed(digest)])?
            }
            ("REWRAP", [label, name, wrapped]) => {
                vec![soft.rewrap(named(label), algorithm(name), wrapped)?]
            }
            (name, _) => panic!("{name} came with {} arguments", arguments.len()),
        })
    }
}

fn fixed<const N: usize>(bytes: &[u8]) -> &[u8; N] {
    bytes.try_into().unwrap()
}

fn named(label: &[u8]) -> KeyName {
    let firsts = keys::ALL
        .map(|(name, _)| name)
        .into_iter()
        .chain([DEVICE_IDENTITY, SHARE_RECIPIENT]);
    firsts
        .flat_map(|name| [name, name.at(2)])
        .find(|name| name.to_string().as_bytes() == label)
        .unwrap()
}

fn kind_of(name: &[u8]) -> KeyKind {
    match name {
        b"AES-256-wrapping" => KeyKind::Wrapping,
        b"AES-256-sealing" => KeyKind::Sealing,
        b"P-256-transport" => KeyKind::Transport,
        _ => KeyKind::Signing(KeyAlgorithm::P256),
    }
}

impl Device for Confined {
    fn execute(&mut self, command: &[u8]) -> Vec<u8> {
        self.send(EXECUTE, &[command.into()]);
        loop {
            let (word, count) = (self.word(), self.word());
            let read = |_| {
                let length = self.word();
                self.read(length)
            };
            let mut parts: Vec<_> = (0..count).map(read).collect();
            if word == REPLY {
                return parts.remove(0);
            }
            match self.serve(word, &parts) {
                Ok(results) => self.send(0, &results),
                Err(refusal) => self.send(if refusal.code == Code::Tampered { 1 } else { 2 }, &[]),
            }
        }
    }

    fn cut_power(&mut self) {
        self.process.kill().unwrap();
        self.process.wait().unwrap();
        self.process = start(&self.program);
    }

    fn time(&self) -> Timestamp {
        self.platform.now()
    }
}

#[test]
fn c_program_enrols_signs_rotates_and_restores_in_strict_seccomp_mode() {
    let (program, now) = (build(), Timestamp::constant(1_800_000_000, 0));
    let parties = Parties::new(now);
    let device = Confined {
        process: start(&program),
        program,
        platform: Soft::new(parties.terms(), now),
    };
    let mut host = Host::new(device, parties.into());
    host.found(host.parties.terms()).unwrap();
    let key = host.enrol("demo");
    assert_eq!(host.sign(&key, WRONG_PIN), Err(Code::WrongPin));
    host.restart();
    assert_eq!(host.describe(&key).unwrap().failures, 1);
    host.sign(&key, PIN).unwrap();

    let (backup, order) = (host.database.clone(), host.order(Action::Rotate, &[0, 1]));
    for task in [
        Task::Obey(order),
        Task::Activate,
        Task::Key(Request::Renew(key.named()).into()),
        Task::Retire,
    ] {
        host.carry_out::<()>(task).unwrap();
    }
    host.sign(&key, PIN).unwrap();
    host.device.platform.keys.take();
    host.device.platform.nvram.take();
    host.device.cut_power();
    let restoration = host.restoration(&backup, &[1, 2]);
    host.restore(&backup, restoration).unwrap();
    assert_eq!(host.carry_out(Task::EndRecovery), Ok(1));
    host.sign(&key, PIN).unwrap();

    // Its whole heap is 32 MB, which a command of many short values would fill if it were read.
    let tickets = format!(
        "{{\"decide\":{{\"task\":{{\"strike_off\":[[{}\"\"]]}}}}}}",
        "\"\",".repeat(690_000)
    );
    assert!(
        host.device
            .execute(tickets.as_bytes())
            .starts_with(b"{\"Err\"")
    );
    host.device.send(MISBEHAVE, &[]);
    assert_eq!(host.device.process.wait().unwrap().signal(), Some(9));
}
