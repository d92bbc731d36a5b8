//! A CA, an OCSP responder and a TSA that are wholly openssl's.

use std::fs;
use std::sync::Arc;

use muhar_pki::Certificate;
use muhar_protocol::Nonce;
use tempfile::TempDir;

use super::tools::{command, run};

const SETTINGS: &str = "
[root]
basicConstraints = critical, CA:true
[user]
authorityInfoAccess = OCSP;URI:{url}/ocsp
crlDistributionPoints = URI:ldap://ca.example/list, URI:{url}/ca.crl
[branch]
basicConstraints = critical, CA:true
authorityInfoAccess = OCSP;URI:{url}/ocsp
crlDistributionPoints = URI:{url}/ca.crl
[responder]
extendedKeyUsage = OCSPSigning
[stamper]
extendedKeyUsage = critical, timeStamping
[ca]
default_ca = lists
[lists]
database = index.txt
crlnumber = crlnumber
default_md = sha384
[first_version]
database = index.txt
default_md = sha256
[this_part]
issuingDistributionPoint = critical, @this_point
[this_point]
fullname = URI:{url}/ca.crl
[other_part]
issuingDistributionPoint = critical, @other_point
[other_point]
fullname = URI:{url}/other.crl
[delta]
2.5.29.27 = critical, ASN1:INTEGER:1
[tsa]
default_tsa = stamps
[stamps]
serial = stamps
signer_digest = sha384
default_policy = 1.2.3.4
digests = sha256
accuracy = secs:1, millisecs:500
clock_precision_digits = 3
tsa_name = yes
ordering = yes
";

#[derive(Clone)]
pub(crate) struct OpensslCa(Arc<TempDir>);

impl OpensslCa {
    /// Makes `root`, and under it `user` and the CA `branch` (both with serial 1001),
    /// `responder` and `stamper`. `stranger` is a
    /// root of the same name, with `impostor` and `false-stamper` under it.
    pub(crate) fn new(url: &str) -> Self {
        let ca = Self(Arc::new(TempDir::new().unwrap()));
        ca.write("openssl.cnf", SETTINGS.replace("{url}", url));
        ca.write("crlnumber", "01");
        let curve = "ec -pkeyopt ec_paramgen_curve:P-384";
        for (name, profile, issuer, key) in [
            ("root", "root", None, "rsa:2048"),
            ("stranger", "root", None, curve),
            ("user", "user", Some("root"), curve),
            ("branch", "branch", Some("root"), curve),
            ("responder", "responder", Some("root"), curve),
            ("impostor", "responder", Some("stranger"), curve),
            ("stamper", "stamper", Some("root"), "rsa:2048"),
            ("false-stamper", "stamper", Some("stranger"), curve),
        ] {
            let issuer = issuer
                .map(|issuer| format!("-CA {issuer}.pem -CAkey {issuer}.key"))
                .unwrap_or_default();
            let serial = if ["user", "branch"].contains(&name) {
                "-set_serial 0x1001"
            } else {
                ""
            };
            ca.openssl(&format!("req -x509 -config openssl.cnf -extensions {profile} -subj /CN={profile} -newkey {key} -noenc -keyout {name}.key -out {name}.pem {issuer} {serial}"));
        }
        ca.revoke(&[]);
        ca
    }

    pub(crate) fn path(&self, name: &str) -> std::path::PathBuf {
        self.0.path().join(name)
    }

    pub(crate) fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.path(name), contents).unwrap();
    }

    pub(crate) fn certificate(&self, name: &str) -> Certificate {
        Certificate::read(&self.path(&format!("{name}.pem"))).unwrap()
    }

    pub(crate) fn openssl(&self, line: &str) -> Vec<u8> {
        run(&mut command(self.0.path(), &format!("openssl {line}")), b"").bytes()
    }

    /// Makes exactly these serial numbers revoked.
    pub(crate) fn revoke(&self, serials: &[u16]) {
        let line = |serial: &u16| {
            format!(
                "R\t491231000000Z\t250101000000Z,keyCompromise\t{serial:04X}\tunknown\t/CN={serial}\n"
            )
        };
        let good = (!serials.contains(&0x1001))
            .then(|| "V\t491231000000Z\t\t1001\tunknown\t/CN=user\n".into());
        self.write(
            "index.txt",
            serials.iter().map(line).chain(good).collect::<String>(),
        );
    }

    pub(crate) fn ocsp(&self, signer: &str, options: &str, request: &[u8]) -> Vec<u8> {
        self.through_files(request, &format!("ocsp -index index.txt -CA root.pem -rsigner {signer}.pem -rkey {signer}.key {options} -reqin IN -respout OUT"))
    }

    pub(crate) fn timestamp(&self, signer: &str, request: &[u8]) -> Vec<u8> {
        self.through_files(request, &format!("ts -reply -config openssl.cnf -signer {signer}.pem -inkey {signer}.key -chain {signer}.pem -queryfile IN -out OUT"))
    }

    pub(crate) fn crl(&self, signer: &str, options: &str) -> Vec<u8> {
        let pem = self.openssl(&format!(
            "ca -gencrl -config openssl.cnf -cert {signer}.pem -keyfile {signer}.key {options}"
        ));
        self.through_files(&pem, "crl -outform DER -in IN -out OUT")
    }

    fn through_files(&self, input: &[u8], line: &str) -> Vec<u8> {
        let [from, to] = [(); 2].map(|()| Nonce::random().to_string());
        self.write(&from, input);
        self.openssl(&line.replace("IN", &from).replace("OUT", &to));
        fs::read(self.path(&to)).unwrap()
    }
}
