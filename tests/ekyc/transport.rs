//! TLS to the mail server, and on the KYC service's private listeners.

use std::net::TcpStream;
use std::process::Stdio;

use serde_json::json;

use super::access::Esp;
use super::people::{Officer, Person};
use crate::harness::tools::{Background, command};
use crate::harness::{Demo, assert_holds, eventually, ports};

#[test]
fn mail_goes_by_starttls_with_a_password_and_only_to_a_trusted_server() {
    let (demo, held) = (Demo::ttp(), ports::hold_any());
    let address = held.local_addr().unwrap();
    let port = address.port();
    let line =
        format!("python @peers/mail_server.py {port} kms/tls.pem kms/tls.key codes pass-wörd");
    let _server = Background::start(command(demo.folder.path(), &line).stderr(Stdio::null()));
    eventually("the mail server", || TcpStream::connect(address).ok());
    demo.edit(
        "kyc.toml",
        &demo.setting("kyc", "email", "server"),
        &format!("localhost:{port}"),
    );
    demo.edit(
        "kyc.toml",
        "security = \"none\"",
        "username = 'codes'\npassword_file = 'mail.password'\nca_certificate = 'mail-ca.pem'",
    );
    let mail = |user, password: &str, ca: &str| {
        demo.write("mail.password", format!("\u{feff}{password}\r\n"));
        demo.write("mail-ca.pem", demo.read(ca));
        demo.crash("kyc");
        let holder = Person::holder(&demo, user);
        holder
            .manage("begin-email", json!({ "address": "a@demo.example" }))
            .map(|_| holder)
    };

    assert!(mail(&demo.users[0], "pass-wörd", "ca/root.pem").is_err());
    assert!(mail(&demo.users[1], "other-wörd", "tls-ca.pem").is_err());
    let log = demo.read("run/kyc.log");
    assert_holds(&log, "invalid peer certificate");
    assert_holds(&log, "answered 535");
    assert!(!log.contains("-wörd") && !demo.path("mail.txt").exists());

    let holder = mail(&demo.users[2], "pass-wörd", "tls-ca.pem").unwrap();
    let message = demo.read("mail.txt");
    let code = &message.split_once("\r\n\r\n").unwrap().1[..6];
    let shown = holder.manage("add", json!({ "email": { "code": code } }));
    assert_eq!(shown.unwrap()["email"], "a@demo.example");
}

#[test]
fn console_and_access_speak_tls_roll_over_and_need_it_off_loopback() {
    let demo = Demo::ttp();
    let [console, access] = ["console", "access"].map(|table| demo.setting("kyc", table, "listen"));
    demo.write("own.pem", demo.read("kms/tls.pem"));
    demo.write("own.key", demo.read("kms/tls.key"));
    for (table, address) in [("console", &console), ("access", &access)] {
        let exposed = demo.variant(
            "kyc.toml",
            address,
            &address.replace("127.0.0.1", "0.0.0.0"),
        );
        let doctor = demo.run(&format!("muhar doctor --config {exposed}"));
        assert!(!doctor.succeeded);
        assert_holds(
            &String::from_utf8_lossy(&doctor.stdout),
            &format!("{table} needs both certificate and key"),
        );
        demo.edit(
            "kyc.toml",
            &format!("[{table}]"),
            &format!("[{table}]\ncertificate = 'own.pem'\nkey = 'own.key'"),
        );
    }
    demo.crash("kyc");

    let post = |address: &str, path: &str, body: String| {
        eventually("the listener", || TcpStream::connect(address).ok());
        let address = address.replace("127.0.0.1", "localhost");
        let line = format!(
            "curl -sSi --noproxy localhost --cacert tls-ca.pem --data-binary @- https://{address}{path}"
        );
        demo.run_with(&line, body).ok()
    };
    let officer = Officer::credentials(&demo);
    let form = format!(
        "name=demo-officer&password={}&code={}",
        officer.kyc_pin,
        officer.code()
    );
    assert_holds(
        &post(&console, "/login", form),
        "HttpOnly; SameSite=Strict; Secure",
    );
    let (esp, user) = (Esp::new(&demo, "demo1"), &demo.users[0]);
    let request = esp.first(&user.kyc_pin, &esp.code("TOTP", &user.code()));
    assert_holds(&post(&access, "/ekyc/3.3", request), "<kycData");

    demo.new_identity("own");
    assert!(demo.reload("kyc"));
    for address in [console, access] {
        assert_holds(&demo.served_at(&address), "subject=CN = own");
    }
}
