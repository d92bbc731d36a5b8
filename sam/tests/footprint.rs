//! The SAM stays small. Being an integration test, this also makes Cargo build the binary that the
//! end-to-end tests run.

use std::fs;
use std::process::Command;

#[test]
fn dependencies_hold_no_xml_html_or_http_client() {
    let arguments =
        "tree --offline --package muhar-sam --edges normal --prefix none --format {p}_{f}";
    let output = Command::new(env!("CARGO"))
        .args(arguments.split(' '))
        .output()
        .unwrap();
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    let tree = String::from_utf8(output.stdout).unwrap();
    assert!(tree.contains("cryptoki"));
    for line in tree.lines() {
        let name = line.split(' ').next().unwrap();
        for banned in [
            "xml",
            "html",
            "bergshamra",
            "uppsala",
            "askama",
            "reqwest",
            "esign",
        ] {
            assert!(!name.contains(banned), "{line}");
        }
        assert!(
            !(name.starts_with("hyper") && line.contains("client")),
            "{line}"
        );
    }
}

#[test]
fn core_is_short_and_has_no_sql_async_or_clock() {
    let mut lines = 0;
    for file in fs::read_dir("core/src").unwrap() {
        let path = file.unwrap().path();
        if path.ends_with("tests.rs") {
            continue;
        }
        let source = fs::read_to_string(&path).unwrap();
        for banned in [
            "async fn",
            ".await",
            "tokio",
            "muhar_database",
            "std::net",
            "::now()",
        ] {
            assert!(!source.contains(banned), "{banned} in {}", path.display());
        }
        lines += source.lines().count();
    }
    assert!((1..=1500).contains(&lines), "{lines} lines");
}
