//! The shards of the CRL, and the whole.

use super::{download, is_revoked, lint, url_in};
use crate::harness::postgres::Postgres;
use crate::harness::{Demo, Hostile, assert_holds};

/// The value of a header, and the status.
fn head(demo: &Demo, url: &str, options: &str, name: &str) -> (String, String) {
    let said = demo
        .run(&format!(
            "curl -sS --noproxy * -o /dev/null -w %header{{{name}}}|%{{http_code}} {options} {url}"
        ))
        .ok();
    let (value, status) = said.split_once('|').unwrap();
    (value.into(), status.into())
}

fn entries(demo: &Demo, url: &str) -> usize {
    let line = format!(
        "openssl crl -inform DER -CAfile ca-chain.pem -verify -noout -text -in {}",
        download(demo, url)
    );
    let ran = demo.run(&line);
    assert_holds(&ran.stderr, "verify OK");
    ran.ok().matches("Serial Number").count()
}

#[test]
fn shard_is_signed_only_when_it_changes_and_cannot_pass_for_another() {
    let demo = Demo::ttp();
    let (kms, base) = (Hostile::new(&demo), demo.setting("ca", "authority", "url"));
    let certificate = kms.enrol(&demo.users[0]).certificate;
    let other = format!("{base}/issuing/{:02x}.crl", !certificate.serial()[15]);
    let urls = [
        url_in(&demo, &certificate, ".crl"),
        format!("{base}/issuing.crl"),
        other,
    ];
    let tags = || urls.each_ref().map(|url| head(&demo, url, "", "etag").0);
    let before = tags();
    let again = || {
        head(
            &demo,
            &urls[0],
            &format!("-H If-None-Match:\"x\",W/{}", before[0]),
            "cache-control",
        )
    };

    demo.enrol(&demo.users[1], "");
    assert_eq!(tags(), before);
    assert_eq!(
        again(),
        ("public, max-age=60, must-revalidate".into(), "304".into())
    );
    demo.run(&format!(
        "muhar ca revoke {}",
        hex::encode(certificate.serial())
    ))
    .ok();
    let after = tags();
    assert_eq!(
        [0, 1, 2].map(|at| after[at] == before[at]),
        [false, false, true]
    );
    assert_eq!(again().1, "200");
    assert_eq!(urls.each_ref().map(|url| entries(&demo, url)), [1, 1, 0]);

    let (file, wrong) = (demo.file(certificate.to_pem()), download(&demo, &urls[2]));
    demo.run(&format!(
        "openssl verify -crl_check -CAfile ca-chain.pem -CRLfile {wrong} {file}"
    ))
    .fails_with("different CRL scope");
    lint(
        &demo,
        "crl",
        &format!("-t CRL -p PKIX {}", download(&demo, &urls[0])),
    );
    for path in [
        "issuing/100.crl",
        "issuing/AB.crl",
        "issuing/%e0%a4%95",
        "root/00.crl",
        "timestamping.crl",
        "issuing",
    ] {
        assert_eq!(
            head(&demo, &format!("{base}/{path}"), "", "etag").1,
            "404",
            "{path}"
        );
    }

    // The old address still leads here, and its certificates still name it.
    demo.edit("ca.toml", &base, "http://moved.example");
    demo.crash("ca");
    assert!(is_revoked(&demo, &certificate));
}

#[test]
fn long_list_is_whole_on_postgresql_with_certificates_from_before_the_shards() {
    let postgres = Postgres::start();
    let demo = Demo::start(&format!("--hosting ttp --database {}", postgres.url()));
    postgres.sql("INSERT INTO muhar_ca.certificates
        SELECT n, '4' || lpad(to_hex(n), 31, '0'), 'many', n, '', 4102444800, 'revoked', 0, 1800000000, 'superseded', 0,
            'issuing', CASE WHEN n <= 4500 THEN -1 WHEN n <= 8500 THEN 7 ELSE 255 END
        FROM generate_series(1, 8510) AS n");
    let base = demo.setting("ca", "authority", "url");
    let counts = || {
        ["", "/07", "/ff", "/00"].map(|shard| entries(&demo, &format!("{base}/issuing{shard}.crl")))
    };
    assert_eq!(counts(), [8510, 4000, 10, 0]);
    demo.run("muhar ca revoke 7a07 --forgotten").ok();
    assert_eq!(counts(), [8511, 4001, 10, 0]);
}
