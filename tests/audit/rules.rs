//! Real logs on SQLite, with entries that no honest SAM would write, and exports that are damaged.

use std::fs;
use std::path::PathBuf;

use jiff::{SignedDuration, Timestamp};
use muhar_audit::export::{CHECKPOINT, ENTRIES, KEY, START};
use muhar_audit::{Entry, Event};
use muhar_audit_writer::{Log, Settings, TABLES, export};
use muhar_database::{Schema, Store};
use muhar_protocol::api::Code;
use muhar_protocol::{CertificateId, Digest, DocHash, Document, GrantId, KeyId, SignatureType};
use muhar_verifier::*;
use proptest::prelude::*;
use proptest::test_runner::{RngSeed, TestRunner};
use tempfile::TempDir;
use tokio::runtime::Runtime;

const EPOCH: Timestamp = Timestamp::constant(4_000_000_000, 0);

/// Logs of one database, by node.
struct Bench {
    folder: TempDir,
    store: Store,
    runtime: Runtime,
}

impl Bench {
    fn new() -> Self {
        let (folder, runtime) = (TempDir::new().unwrap(), Runtime::new().unwrap());
        fs::write(folder.path().join("store.toml"), "file = 'log.db'").unwrap();
        let settings = muhar_files::load(&folder.path().join("store.toml")).unwrap();
        let store = runtime.block_on(Store::create(
            &settings,
            &Schema {
                service: "sam",
                migrations: &[&[TABLES]],
            },
        ));
        Self {
            folder,
            store: store.unwrap(),
            runtime,
        }
    }

    /// Adds entries to a node's log, and exports it.
    fn write(&self, node: &str, entries: Vec<Entry>, since: Option<&PathBuf>) -> PathBuf {
        let path = self.folder.path().join(format!("{node}.toml"));
        let is_new = !path.exists();
        fs::write(&path, format!("node = '{node}'\nkey_file = 'log.key'")).unwrap();
        let (settings, out): (Settings, _) = (
            muhar_files::load(&path).unwrap(),
            self.folder.path().join(KeyId::random().to_string()),
        );
        self.runtime.block_on(async {
            if is_new {
                Log::create(
                    &settings,
                    None,
                    &self.store,
                    Entry::by_operator(Event::Initialised),
                )
                .await
                .unwrap();
            }
            let log = Log::open(&settings, None, &self.store).await.unwrap();
            log.commit([], entries).await.unwrap();
            log.finish().await.unwrap();
            let since = since.map(|folder| folder.join(CHECKPOINT));
            export(
                &settings.stored_log(&self.store).unwrap(),
                &out,
                since.as_deref(),
                &mut |_, _| {},
            )
            .await
            .unwrap();
        });
        out
    }
}

fn keys(folders: &[PathBuf]) -> Keys {
    Keys::read(
        &folders
            .iter()
            .map(|folder| folder.join(KEY))
            .collect::<Vec<_>>(),
    )
    .unwrap()
}

/// Every finding, one to a line.
fn findings(folders: &[PathBuf], keys: &Keys, kept: &[Checkpoint]) -> String {
    let verdict = verify(folders, keys, kept, &mut |_, _| {}, &mut |_| {}).unwrap();
    [verdict.damage.listed, verdict.breaches.listed]
        .concat()
        .join("\n")
}

#[track_caller]
fn assert_finds(findings: &str, expected: &str) {
    assert!(
        findings.contains(expected) && findings.is_empty() == expected.is_empty(),
        "{expected:?} against {findings:?}"
    );
}

fn entry(event: Event, revision: i64) -> Entry {
    let document = Document {
        id: 1,
        hash: DocHash([7; 32]),
        signature_type: SignatureType::Raw,
    };
    let entry = Entry::new(event, "kms", EPOCH + SignedDuration::from_secs(revision));
    entry
        .key_id(KeyId([1; 16]))
        .certificate_id(CertificateId([2; 32]))
        .revision(revision)
        .documents(vec![document])
}

fn right(revision: i64) -> Entry {
    entry(Event::PinChecked, revision)
        .failures(0)
        .approval(Digest([revision as u8; 32]))
}

/// Attempts that all claim to be the first wrong one.
fn wrong(revisions: impl IntoIterator<Item = i64>) -> Vec<Entry> {
    let attempt = |revision| {
        entry(Event::PinChecked, revision)
            .failures(1)
            .refused(Code::WrongPin)
    };
    revisions.into_iter().map(attempt).collect()
}

fn signed(approved: i64, revision: i64) -> Entry {
    entry(Event::Signed, revision).approval(Digest([approved as u8; 32]))
}

#[test]
fn each_rule_is_replayed() {
    let bench = Bench::new();
    let revoked = |seconds| Entry {
        time: EPOCH - SignedDuration::from_secs(seconds),
        ..entry(Event::CertificateRevoked, 0)
    };
    let issued = |by| entry(Event::CertificateIssued, 0).issuer(CertificateId([by; 32]));
    let standing = |event, revision| entry(event, revision).failures(0);
    let reset = |revision| standing(Event::PinReset, revision);
    let once = |entry: Entry| entry.purpose(muhar_protocol::Purpose::SignOnce);
    let made = |revision| Entry {
        event: Event::KeyGenerated,
        ..right(revision).grant(GrantId::random())
    };
    let late = Entry {
        time: EPOCH + SignedDuration::from_mins(6),
        ..signed(1, 1)
    };
    let cases = [
        (
            [
                vec![right(1), signed(1, 1)],
                wrong(2..=5),
                vec![right(6), signed(6, 6)],
                wrong(7..=11),
            ]
            .concat(),
            "",
        ),
        (vec![signed(1, 1)], "entry 1: a signature has no approval"),
        (
            vec![right(1), signed(1, 1), signed(1, 1)],
            "entry 3: an approval was used twice",
        ),
        (
            vec![right(1), signed(1, 1).documents(vec![])],
            "not those approved",
        ),
        (
            vec![right(1), signed(1, 1).key_id(KeyId::random())],
            "not those approved",
        ),
        (vec![right(1), late], "had expired"),
        (
            wrong(1..=6),
            "entry 6: key 01010101010101010101010101010101 got a verdict after five",
        ),
        (
            [wrong(1..=5), vec![right(6)]].concat(),
            "after five wrong PINs",
        ),
        (
            [vec![right(1)], wrong(2..=6), vec![signed(1, 6)]].concat(),
            "signed while it was locked",
        ),
        (
            wrong([501, 502, 101]),
            "entry 3: a key's revision went back",
        ),
        (wrong([1, 2, 3, 1]), "entry 4: a key's revision went back"),
        (
            vec![revoked(120), right(1), signed(1, 1)],
            "after its certificate was revoked",
        ),
        (vec![revoked(0), right(1), signed(1, 1)], ""),
        (
            vec![revoked(120), issued(2)],
            "after its CA's own was revoked",
        ),
        (vec![revoked(120), issued(3)], ""),
        (
            vec![revoked(120), once(made(1)), once(signed(1, 1))],
            "after its certificate was revoked",
        ),
        (vec![once(made(1)), once(signed(1, 1))], ""),
        (
            [
                wrong(1..=5),
                vec![reset(6).grant(GrantId::random()), right(7), signed(7, 7)],
            ]
            .concat(),
            "",
        ),
        (
            [wrong(1..=5), vec![reset(6)]].concat(),
            "without its holder's grant",
        ),
        (
            [wrong(1..=5), vec![standing(Event::KeyResumed, 6), right(7)]].concat(),
            "after five wrong PINs",
        ),
        (
            vec![standing(Event::KeySuspended, 1), right(90), signed(90, 90)],
            "while it was suspended",
        ),
        (
            vec![standing(Event::KeyDestroyed, 1), right(90), signed(90, 90)],
            "after it was destroyed",
        ),
        (
            vec![
                standing(Event::KeySuspended, 1),
                standing(Event::KeyResumed, 2),
                right(90),
                signed(90, 90),
            ],
            "",
        ),
    ];
    for ((entries, expected), node) in cases.into_iter().zip(1..) {
        let export = [bench.write(&node.to_string(), entries, None)];
        assert_finds(&findings(&export, &keys(&export), &[]), expected);
    }
}

#[test]
fn nodes_logs_are_replayed_together_whatever_their_clocks_say() {
    let bench = Bench::new();
    let slow = |entries: Vec<Entry>| {
        entries
            .into_iter()
            .map(|entry| Entry {
                time: entry.time - SignedDuration::from_secs(50),
                ..entry
            })
            .collect()
    };
    for ((first, second, expected), round) in [
        (wrong([1, 3, 5]), wrong([2, 4]), ""),
        (wrong([1, 3, 5]), wrong([2, 4, 6]), "after five wrong PINs"),
        (
            wrong([1, 2, 3, 4]),
            [vec![right(5)], wrong([6, 7])].concat(),
            "",
        ),
        (
            wrong(2..=6),
            vec![right(1), signed(1, 6)],
            "locked here, and signed afterwards",
        ),
        (vec![right(1)], (2..=20).map(right).collect(), ""),
        (wrong([1, 2]), wrong([2]), "revision went back"),
    ]
    .into_iter()
    .zip(1..)
    {
        let exports = [
            bench.write(&format!("a{round}"), first, None),
            bench.write(&format!("b{round}"), slow(second), None),
        ];
        assert_finds(&findings(&exports[..1], &keys(&exports), &[]), "");
        assert_finds(&findings(&exports, &keys(&exports), &[]), expected);
    }
}

#[test]
fn damage_is_located() {
    let bench = Bench::new();
    let export = [bench.write("1", (1..=9).map(right).collect(), None)];
    let (path, keys) = (export[0].join(ENTRIES), keys(&export));
    let text = fs::read_to_string(&path).unwrap();
    type Change = fn(&mut Vec<String>);
    let changes: [(Change, &str); 9] = [
        (
            |lines| lines[4] = lines[4].replace("kms", "kmz"),
            "entry 4 on line 5 was edited",
        ),
        (
            |lines| lines[9] = lines[9].replace("kms", "kmz"),
            "entry 9 on line 10, was edited",
        ),
        (
            |lines| drop(lines.remove(4)),
            "line 5 holds entry 5, so entry 4 is missing",
        ),
        (
            |lines| lines.insert(4, lines[2].clone()),
            "line 5 holds entry 2, which was inserted",
        ),
        (|lines| lines.swap(4, 5), "line 5 holds entry 5"),
        (|lines| lines.truncate(7), "ends after 7: it was truncated"),
        (
            |lines| lines[9].truncate(30),
            "line 10, entry 9, is cut short",
        ),
        (|lines| lines[4] = "{}\n".into(), "line 5 should be entry 4"),
        (
            |lines| lines[0] = lines[0].replace('\n', "\r\n"),
            "Windows line ending",
        ),
    ];
    for (change, expected) in changes {
        let mut lines = text.split_inclusive('\n').map(String::from).collect();
        change(&mut lines);
        fs::write(&path, lines.concat()).unwrap();
        assert_finds(&findings(&export, &keys, &[]), expected);
    }
}

#[test]
fn later_export_must_join_what_the_auditor_holds() {
    let bench = Bench::new();
    let first = bench.write("1", vec![right(1), right(2)], None);
    let second = bench.write("1", vec![signed(2, 2), right(3)], Some(&first));
    let third = bench.write("1", vec![signed(3, 3)], Some(&second));
    let (whole, other) = (
        bench.write("1", vec![], None),
        bench.write("2", vec![], None),
    );
    let keys = keys(&[first.clone(), other.clone()]);
    let kept = |folder: &PathBuf| keys.open_file(&folder.join(CHECKPOINT)).unwrap();
    let forked = Checkpoint {
        root: kept(&second).root,
        ..kept(&first)
    };
    for (folders, kept, expected) in [
        (vec![&third, &first, &second], vec![], ""),
        (vec![&second, &third], vec![kept(&first)], ""),
        (
            vec![&whole],
            vec![kept(&first), kept(&second), kept(&third)],
            "",
        ),
        (vec![&second], vec![], "starts at entry 3"),
        (vec![&first, &third], vec![], "starts at entry 5"),
        (vec![&first], vec![kept(&second)], "do not extend it"),
        (
            vec![&whole],
            vec![forked.clone()],
            "first 3 entries are not those",
        ),
        (vec![&second], vec![forked], "first 3 entries are not those"),
        (vec![&whole], vec![kept(&other)], "no export is"),
    ] {
        assert_finds(
            &findings(
                &folders.into_iter().cloned().collect::<Vec<_>>(),
                &keys,
                &kept,
            ),
            expected,
        );
    }
}

#[test]
fn any_single_change_to_an_export_is_detected() {
    let bench = Bench::new();
    let first = bench.write(
        "1",
        vec![right(1), signed(1, 1), right(2), signed(2, 2)],
        None,
    );
    let exports = [first.clone(), bench.write("1", wrong(3..=5), Some(&first))];
    let keys = keys(&exports);
    assert_finds(&findings(&exports, &keys, &[]), "");

    let files = [
        (0, ENTRIES),
        (0, CHECKPOINT),
        (0, KEY),
        (1, ENTRIES),
        (1, CHECKPOINT),
        (1, START),
    ];
    let changes = (
        prop::sample::select(files.to_vec()),
        any::<[prop::sample::Index; 2]>(),
        any::<u8>(),
        0..7,
    );
    let config = ProptestConfig {
        cases: 1500,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Default::default()
    };
    let outcome =
        TestRunner::new(config).run(&changes, |((export, name), [at, other], byte, kind)| {
            let path = exports[export].join(name);
            let original = fs::read(&path).unwrap();
            let mut lines: Vec<_> = original.split_inclusive(|&byte| byte == b'\n').collect();
            let (mut changed, line, another) = (
                original.clone(),
                at.index(lines.len()),
                other.index(lines.len()),
            );
            let at = at.index(original.len());
            match kind {
                0 => changed[at] = byte,
                1 => changed.insert(at, byte),
                2 => drop(changed.remove(at)),
                3 => changed.truncate(at),
                4 => drop(lines.remove(line)),
                5 => lines.swap(line, another),
                _ => lines.insert(line, lines[another]),
            }
            if kind > 3 {
                changed = lines.concat();
            }
            // Two changes alter nothing that is said: space around the key, and a repeated signature.
            let signed_part = |note: &[u8]| {
                note.starts_with(&original) && note[original.len()..].starts_with("— ".as_bytes())
            };
            let is_same = changed == original
                || (name == KEY && changed.trim_ascii() == original.trim_ascii())
                || signed_part(&changed);
            fs::write(&path, &changed).unwrap();
            let found = findings(&exports, &keys, &[]);
            fs::write(&path, &original).unwrap();
            prop_assert!(is_same || !found.is_empty());
            Ok(())
        });
    outcome.unwrap();
}

#[test]
fn hostile_export_stays_text_in_a_table_a_spreadsheet_and_a_report() {
    let bench = Bench::new();
    let export = [bench.write(
        "1",
        vec![
            right(1),
            Entry::by_operator(Event::AspAdded).reason("<script>"),
        ],
        None,
    )];
    let path = export[0].join(ENTRIES);
    fs::write(
        &path,
        fs::read_to_string(&path).unwrap().replace(
            r#""kms""#,
            r#""=SUM(1,2)","txn":"-1\u001b[2J","account":"@a""#,
        ),
    )
    .unwrap();
    let shown = |format| {
        let mut output = Vec::new();
        search(&export, &Filter::default(), format, &mut output).unwrap();
        String::from_utf8(output).unwrap()
    };
    assert_finds(&shown(Format::Csv), r#",'@a,,'-1\u{1b}[2J,"'=SUM(1,2)","#);
    assert!(!shown(Format::Table).contains('\x1b'));

    let mut report = Report::new(Period::default());
    let verdict = verify(
        &export,
        &keys(&export),
        &[],
        &mut |_, _| {},
        &mut |record| report.add(record),
    );
    let page = report.render(&verdict.unwrap(), "muhar audit").unwrap();
    assert_finds(&page, "The logs are damaged");
    assert!(page.contains("&#60;script") && !page.contains("<script"));
}
