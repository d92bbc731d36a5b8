//! A root and a licensed CA that are wholly openssl's, shaped like India's, with their CRLs and responders.

use std::fs;
use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering};

use muhar_pki::Certificate;
use muhar_protocol::Nonce;
use tempfile::TempDir;

use crate::harness::responder::Responder;
use crate::harness::tools::{command, run};

const PROFILES: [(&str, &str); 7] = [
    (
        "ca",
        "basicConstraints = critical, CA:true\nkeyUsage = critical, keyCertSign, cRLSign\ncertificatePolicies = @policy",
    ),
    (
        "last-ca",
        "basicConstraints = critical, CA:true, pathlen:0\nkeyUsage = critical, keyCertSign, cRLSign\ncertificatePolicies = @policy",
    ),
    (
        "no-crls",
        "basicConstraints = critical, CA:true\nkeyUsage = critical, keyCertSign",
    ),
    (
        "stamper",
        "keyUsage = critical, digitalSignature\nextendedKeyUsage = critical, timeStamping",
    ),
    ("user", "keyUsage = critical, digitalSignature"),
    (
        "responder",
        "keyUsage = critical, digitalSignature\nextendedKeyUsage = OCSPSigning\nnoCheck = yes",
    ),
    (
        "silent",
        "basicConstraints = critical, CA:true\nkeyUsage = critical, keyCertSign, cRLSign",
    ),
];
const POLICY: &str = "[policy]\npolicyIdentifier = 2.16.356.100.2\nCPS.1 = http://licensed.example/repository/cps.pdf";
const ROOT: &str = "/C=IN/O=Example_PKI/CN=Example_Root_2027";
const LICENSED: &str = "/C=IN/O=Example_Trust_Services_Limited/OU=Certifying_Authority/postalCode=110001/ST=Delhi/street=1_Example_Street/houseIdentifier=Third_Floor_Sample_Towers/CN=Example_Licensed_CA_2027";

pub(super) struct Hierarchy {
    pub(super) files: Files,
    pub(super) server: Responder,
}

#[derive(Clone)]
pub(super) struct Files(Arc<(TempDir, String, AtomicU16)>);

impl Hierarchy {
    pub(super) fn new() -> Self {
        let server = Responder::start();
        let files = Files(Arc::new((
            TempDir::new().unwrap(),
            server.url.clone(),
            0x8001.into(),
        )));
        files.openssl(&format!("req -x509 -newkey rsa:4096 -noenc -keyout root.key -out root.pem -days 3650 -subj {ROOT} -addext keyUsage=critical,keyCertSign,cRLSign"));
        files.add("licensed", LICENSED, "root", "ca");
        for ca in ["root", "licensed"] {
            files.add(
                &format!("{ca}-ocsp"),
                &format!("/C=IN/O=Example/CN={ca}_OCSP"),
                ca,
                "responder",
            );
        }
        let shared = files.clone();
        server.answer(move |path, request| shared.publish(path, request));
        Self { files, server }
    }
}

impl Files {
    pub(super) fn path(&self, name: &str) -> String {
        self.0.0.path().join(name).display().to_string()
    }

    pub(super) fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap_or_default()
    }

    pub(super) fn save(&self, contents: impl AsRef<[u8]>) -> String {
        let path = self.path(&Nonce::random().to_string());
        fs::write(&path, contents).unwrap();
        path
    }

    pub(super) fn url(&self) -> &str {
        &self.0.1
    }

    /// The two CAs, as the files of a command line.
    pub(super) fn above(&self) -> String {
        format!("{} {}", self.path("root.pem"), self.path("licensed.pem"))
    }

    /// Makes `NAME.key` and `NAME.pem`.
    pub(super) fn add(&self, name: &str, subject: &str, issuer: &str, profile: &str) {
        let request = self.openssl(&format!(
            "req -new -newkey rsa:2048 -noenc -keyout {name}.key -subj {subject}"
        ));
        fs::rename(
            self.certify(&request, issuer, profile),
            self.path(&format!("{name}.pem")),
        )
        .unwrap();
    }

    /// Gives the certificate's file. After the profile's name may come a line with a further extension.
    pub(super) fn certify(&self, request: &[u8], issuer: &str, profile: &str) -> String {
        let (profile, more) = profile.split_once('\n').unwrap_or((profile, ""));
        let (url, own) = (
            self.url(),
            PROFILES.iter().find(|it| it.0 == profile).unwrap().1,
        );
        let places = match profile {
            "responder" | "silent" => String::new(),
            _ => format!(
                "crlDistributionPoints = URI:{url}/{issuer}.crl\nauthorityInfoAccess = OCSP;URI:{url}/{issuer}/ocsp, caIssuers;URI:{url}/{issuer}.cer"
            ),
        };
        let (request, extensions) = (
            self.save(request),
            self.save(format!("{own}\n{more}\n{places}\n{POLICY}")),
        );
        let serial = self.0.2.fetch_add(1, Ordering::Relaxed);
        let file = self.save(self.openssl(&format!("x509 -req -in {request} -CA {issuer}.pem -CAkey {issuer}.key -set_serial {serial} -days 1825 -extfile {extensions}")));
        self.set_status(issuer, &Certificate::read(file.as_ref()).unwrap(), None);
        file
    }

    /// With a reason as openssl names it, the certificate is revoked.
    pub(super) fn set_status(&self, issuer: &str, certificate: &Certificate, reason: Option<&str>) {
        let (name, serial) = (
            format!("{issuer}.index"),
            hex::encode_upper(certificate.serial()),
        );
        let serial = serial.trim_start_matches("00");
        let state = reason.map_or("V\t491231000000Z\t".into(), |reason| {
            format!("R\t491231000000Z\t250101000000Z,{reason}")
        });
        let index = self.read(&name);
        let others = index
            .lines()
            .filter(|line| !line.ends_with(serial))
            .map(|line| format!("{line}\n"));
        let index =
            others.collect::<String>() + &format!("{state}\t{serial}\tunknown\t/CN={serial}\n");
        fs::rename(self.save(index), self.path(&name)).unwrap();
    }

    pub(super) fn publish(&self, path: &str, request: &[u8]) -> Option<Vec<u8>> {
        let (ca, what) = path[1..].split_once(['.', '/'])?;
        let line = match what {
            "cer" => format!("x509 -in {ca}.pem -outform DER"),
            "ocsp" => format!(
                "ocsp -index {ca}.index -CA {ca}.pem -rsigner {ca}-ocsp.pem -rkey {ca}-ocsp.key -ndays 1 -reqin {} -respout -",
                self.save(request)
            ),
            _ => {
                let number = self.save("01");
                let settings = self.save(format!(
                    "[list]\ndatabase = {ca}.index\ncrlnumber = {number}\ndefault_md = sha256"
                ));
                let pem = self.openssl(&format!("ca -gencrl -config {settings} -name list -cert {ca}.pem -keyfile {ca}.key -crldays 1"));
                format!("crl -outform DER -in {}", self.save(pem))
            }
        };
        Some(self.openssl(&line))
    }

    pub(super) fn openssl(&self, line: &str) -> Vec<u8> {
        run(
            &mut command(self.0.0.path(), &format!("openssl {line}")),
            b"",
        )
        .bytes()
    }
}
