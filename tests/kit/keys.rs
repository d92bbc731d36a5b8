//! Keys and certificates, in the files that other people's programs keep them in.

use std::path::Path;

use muhar_asp::{Error, Key};
use muhar_pki::{Certificate, PrivateKey};
use tempfile::TempDir;

use crate::harness::assert_holds;
use crate::harness::tools::{command, run};

const PASSWORD: &str = "fictitious";

/// With `key.pem`, its `cert.pem` from `ca.pem`, and all three in `all.p12`.
fn folder() -> TempDir {
    let folder = TempDir::new().unwrap();
    let new = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc";
    shell(
        folder.path(),
        &format!(
            "{new} -subj /CN=Issuer -keyout ca.key -out ca.pem
            {new} -subj /CN=Bank -keyout key.pem -out cert.pem -CA ca.pem -CAkey ca.key
            openssl pkcs12 -export -inkey key.pem -in cert.pem -certfile ca.pem -name bank -passout pass:{PASSWORD} -out all.p12"
        ),
    );
    folder
}

#[track_caller]
fn shell(folder: &Path, script: &str) {
    run(&mut command(folder, "sh -e"), script.as_bytes()).ok();
}

/// Runs the command that a refusal gives, with these further options.
#[track_caller]
fn follow(folder: &Path, refusal: &str, file: &str, options: &str) {
    let advice = refusal.split('`').nth(1).unwrap().replace("FILE", file);
    shell(folder, &format!("{advice} {options}"));
}

#[test]
fn pkcs12_from_firefoxs_library_is_read_and_its_mac_is_checked() {
    let folder = folder();
    let path = |name: &str| folder.path().join(name);
    let export = "pk12util -d . -n bank -o";
    shell(
        folder.path(),
        &format!(
            "certutil -N -d . --empty-password
            pk12util -d . -i all.p12 -W {PASSWORD}
            {export} nss.p12 -W {PASSWORD}"
        ),
    );
    let file = std::fs::read(path("nss.p12")).unwrap();
    assert!(file.starts_with(&[0x30, 0x80]), "it is no longer BER");
    Key::read(&path("nss.p12"), PASSWORD).unwrap();
    assert!(matches!(
        Key::read(&path("nss.p12"), "another"),
        Err(Error::Password)
    ));

    // The key's friendly name is not encrypted, so only the MAC protects it.
    let mut edited = file.clone();
    let name = file.windows(4).position(|part| part == b"\0b\0a").unwrap();
    edited[name + 1] = b't';
    std::fs::write(path("edited.p12"), edited).unwrap();
    assert!(Key::read(&path("edited.p12"), PASSWORD).is_err());
    for length in (20..file.len()).step_by(7) {
        std::fs::write(path("cut.p12"), &file[..length]).unwrap();
        let refusal = Key::read(&path("cut.p12"), PASSWORD).err().unwrap();
        assert_holds(&refusal.to_string(), "damaged");
    }
}

#[test]
fn p7b_gives_its_certificates_in_each_form_that_windows_saves() {
    let folder = folder();
    shell(
        folder.path(),
        "openssl crl2pkcs7 -nocrl -certfile ca.pem -certfile cert.pem -out pem.p7b
        openssl pkcs7 -in pem.p7b -outform DER -out der.p7b
        sed s/PKCS7/CERTIFICATE/ pem.p7b > certnew.p7b
        sed /-----/d pem.p7b > bare.p7b",
    );
    let [issuer, own] = ["ca.pem", "cert.pem"].map(|name| {
        let certificate = Certificate::read(&folder.path().join(name)).unwrap();
        certificate.der().to_vec()
    });
    for name in ["pem.p7b", "der.p7b", "certnew.p7b", "bare.p7b"] {
        let path = folder.path().join(name);
        assert_eq!(Certificate::read(&path).unwrap().der(), own);
        assert_eq!(
            Certificate::read_all_der(&path).unwrap(),
            [&issuer[..], &own]
        );
    }
    let refusal = Key::read(&folder.path().join("der.p7b"), "").err().unwrap();
    assert_holds(&refusal.to_string(), "(.p7b), which holds certificates");
}

#[test]
fn any_other_file_is_named_and_the_command_in_its_refusal_works() {
    let folder = folder();
    let (at, path) = (folder.path(), |name: &str| folder.path().join(name));
    shell(
        at,
        &format!(
            "keytool -importkeystore -srckeystore all.p12 -srcstorepass {PASSWORD} -destkeystore java.jks -deststoretype JKS -deststorepass {PASSWORD}
            openssl req -new -key key.pem -subj /CN=Bank -outform DER -out request.der
            openssl x509 -in cert.pem -outform DER -out cert.der
            openssl pkey -in key.pem -outform DER -out key.der
            openssl pkcs8 -topk8 -in key.pem -passout pass:{PASSWORD} -outform DER -out locked.der
            openssl cms -sign -in ca.pem -signer cert.pem -inkey key.pem -outform DER -out signed.p7s
            bsdtar -a -cf both.zip cert.pem ca.pem"
        ),
    );
    let as_certificate = |name| format!("{:#}", Certificate::read(&path(name)).unwrap_err());
    let as_key = |name| format!("{:#}", PrivateKey::read(&path(name)).err().unwrap());
    for (refusal, words) in [
        (as_certificate("java.jks"), "Java keystore"),
        (as_key("java.jks"), "Java keystore"),
        (as_certificate("all.p12"), "PKCS#12"),
        (as_certificate("request.der"), "holds CERTIFICATE REQUEST"),
        (as_certificate("key.der"), "holds PRIVATE KEY"),
        (as_certificate("signed.p7s"), "is a signature"),
        (as_certificate("both.zip"), "unpack it"),
        (as_key("cert.der"), "holds CERTIFICATE"),
        (as_key("locked.der"), "under a passphrase"),
    ] {
        assert_holds(&refusal, words);
    }

    let own = Certificate::read(&path("cert.pem")).unwrap();
    let open = format!("-passin pass:{PASSWORD}");
    for (file, options) in [
        ("java.jks", &format!("-storepass {PASSWORD}")),
        ("all.p12", &open),
    ] {
        follow(at, &as_certificate(file), file, options);
        let found = Certificate::read(&path("certificates.pem")).unwrap();
        assert_eq!(found.der(), own.der());
        std::fs::remove_file(path("certificates.pem")).unwrap();
    }
    std::fs::remove_file(path("key.pem")).unwrap();
    let passwords = format!("-srcstorepass {PASSWORD} -deststorepass {PASSWORD}");
    follow(at, &as_key("java.jks"), "java.jks", &passwords);
    Key::read(&path("key.p12"), PASSWORD).unwrap();
    follow(at, &as_key("key.p12"), "key.p12", &open);
    let key = PrivateKey::read(&path("key.pem")).unwrap();
    assert!(key.public_key() == own.public_key());
}
