//! The SAM stays small. Being an integration test, this also makes Cargo build the binary that the
//! end-to-end tests run.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;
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

/// Lines of code, without blank lines, comments or tests, in the core and the project's crates that it uses.
#[test]
fn core_is_short() {
    let arguments = "tree --offline --package muhar-sam-core --edges normal --prefix none";
    let tree = Command::new(env!("CARGO"))
        .args(arguments.split(' '))
        .output()
        .unwrap()
        .stdout;
    let tree = String::from_utf8(tree).unwrap();
    let own = tree.lines().filter(|line| line.starts_with("muhar-"));
    let folders: BTreeSet<_> = own
        .map(|line| line.split(['(', ')']).nth(1).unwrap())
        .collect();
    assert_eq!(folders.len(), 3, "{folders:?}");
    let lines: usize = folders
        .iter()
        .map(|folder| count(&Path::new(folder).join("src")))
        .sum();
    assert!((1..=6000).contains(&lines), "{lines} lines");
}

#[cfg(test)]
fn count(path: &Path) -> usize {
    // The second is built only with `std`.
    if path.ends_with("tests.rs") || path.ends_with("software") {
        return 0;
    }
    if path.is_dir() {
        return fs::read_dir(path)
            .unwrap()
            .map(|file| count(&file.unwrap().path()))
            .sum();
    }
    let source = fs::read_to_string(path).unwrap();
    let lines = source
        .lines()
        .take_while(|line| *line != "#[cfg(test)]")
        .map(str::trim);
    lines
        .filter(|line| !line.is_empty() && !line.starts_with("//"))
        .count()
}
