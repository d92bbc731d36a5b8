//! What the manual says of the tests.

use std::path::Path;

use crate::harness::tools::all_bytes;

#[test]
fn every_test_that_the_manual_names_exists() {
    let read = |folder: &str| {
        String::from_utf8_lossy(&all_bytes(&Path::new("..").join(folder))).into_owned()
    };
    let sources = ["tests", "sam", "kyc", "libs"].map(read).concat();
    let manual = read("docs");
    let is_test = |word: &&str| {
        word.matches('_').count() >= 4
            && word
                .chars()
                .all(|c| c == '_' || c.is_ascii_lowercase() || c.is_ascii_digit())
    };
    let names: Vec<_> = manual.split('`').filter(is_test).collect();
    assert!(names.len() > 40);
    for name in names {
        assert!(sources.contains(&format!("fn {name}(")), "{name}");
    }
}
