//! The library, against the demo and against an ESP that answers falsely.

use jiff::Timestamp;
use muhar_asp::{Algorithm, Client, Document, Error, Key, Request, Settings, SignatureType};
use muhar_esign::redirect::TxnRef;
use muhar_esign::{DocSignature, Response, Status, XmlDraft};
use muhar_pki::PrivateKey;
use muhar_protocol::ResCode;
use serde_json::json;

use crate::harness::{Demo, PIN, RUNTIME, assert_holds, eventually, responder};

fn client(demo: &Demo, esp_cert: &str) -> Client {
    let mut settings = Settings::new(&demo.url, "demo-asp", demo.path(esp_cert));
    settings.ca_cert = Some(demo.path("tls-ca.pem"));
    settings.pages_url = Some(format!("http://{}", demo.setting("kms", "http", "listen")));
    Client::new(&settings, Key::read(&demo.path("asp/key.pem"), "").unwrap()).unwrap()
}

#[test]
fn response_is_believed_only_for_the_pinned_esp_this_transaction_and_its_hashes() {
    let demo = Demo::ttp();
    demo.enrol(&demo.users[0], "");
    let (client, (sender, callbacks)) = (client(&demo, "kms/esp.pem"), std::sync::mpsc::channel());
    let receive = async move |body: axum::body::Bytes| sender.send(body).unwrap();
    let kinds = [
        SignatureType::Raw,
        SignatureType::Pkcs7,
        SignatureType::Pkcs7Pdf,
        SignatureType::Pkcs7Complete,
    ];
    let documents = kinds
        .into_iter()
        .zip(1..)
        .map(|(kind, byte)| Document::new([byte; 32], kind, "Lease", "https://bank.example/"));
    let mut request = Request::new(documents.collect());
    request.response_url = Some(responder::serve(axum::Router::new().fallback(receive)));
    let transaction = RUNTIME.block_on(client.start(&request)).unwrap();
    assert!(matches!(
        RUNTIME.block_on(client.start(&request)),
        Err(Error::Refused { code: 112, .. })
    ));
    assert!(matches!(
        RUNTIME.block_on(client.poll(&transaction)),
        Ok(None)
    ));

    let form = client.redirect_form(&transaction);
    let [action, value] = ["action=\"", "value=\""]
        .map(|start| form.split(start).nth(1).unwrap().split('"').next().unwrap());
    let page = responder::fetch(
        action,
        url::form_urlencoded::Serializer::new(String::new())
            .append_pair("txnref", value)
            .finish()
            .as_bytes(),
    );
    assert_holds(&String::from_utf8(page.1).unwrap(), "Review and sign");
    demo.signer(
        &format!("approve --txnref {value} --reject 4"),
        "demo1",
        json!({ "pin": PIN }),
    )
    .ok();

    // This is the stored form, which every later release must read.
    let reference: TxnRef = value.parse().unwrap();
    let documents = ["raw", "pkcs7", "pkcs7pdf", "pkcs7complete"]
        .into_iter()
        .zip(1..)
        .map(
            |(kind, id)| json!({ "id": id, "hash": hex::encode([id; 32]), "signature_type": kind }),
        );
    let stored = json!({
        "flow": "remote",
        "txn": request.txn,
        "res_code": reference.res_code,
        "documents": documents.collect::<Vec<_>>(),
    });
    assert_eq!(json!(transaction), stored);
    let (transaction, callback) = (
        serde_json::from_value(stored).unwrap(),
        eventually("the callback", || callbacks.try_recv().ok()),
    );
    let signed = client.verify(&transaction, &callback).unwrap().unwrap();
    assert_eq!(
        (client.txn_of(&callback).unwrap(), &*signed.signer),
        (request.txn, "Demo User 1")
    );
    assert_eq!(
        signed
            .signatures
            .iter()
            .map(Option::is_some)
            .collect::<Vec<_>>(),
        [true, true, true, false]
    );
    assert_eq!(
        RUNTIME
            .block_on(client.wait(&transaction))
            .unwrap()
            .signatures,
        signed.signatures
    );

    // The ASP's own key plays an ESP that lies.
    let (trusting, key) = (
        self::client(&demo, "asp/cert.pem"),
        PrivateKey::read(&demo.path("asp/key.pem")).unwrap(),
    );
    let answer = |edit: &dyn Fn(&mut Response)| {
        let outcome = |signature: &Option<Vec<u8>>| signature.clone().ok_or((206, String::new()));
        let mut response = Response {
            certificate: Some(signed.certificate.clone()),
            signatures: signed
                .signatures
                .iter()
                .zip(1..)
                .map(|(signature, id)| DocSignature {
                    id,
                    outcome: outcome(signature),
                })
                .collect(),
            ..Response::new(
                Status::Signed,
                Some(reference.txn.clone()),
                reference.res_code,
                Timestamp::now(),
            )
        };
        edit(&mut response);
        XmlDraft::sign(response.to_xml(true), &key, None).unwrap()
    };
    let verdict =
        |edit: &dyn Fn(&mut Response)| trusting.verify(&transaction, answer(edit).as_bytes());
    assert!(matches!(verdict(&|_| ()), Ok(Some(_))));
    assert!(matches!(
        client.verify(&transaction, answer(&|_| ()).as_bytes()),
        Err(Error::NotFromEsp(_))
    ));
    assert!(matches!(
        verdict(&|response| response.res_code = ResCode::random()),
        Err(Error::OtherTransaction)
    ));
    assert!(matches!(
        verdict(&|response| response.txn = "another".parse().ok()),
        Err(Error::OtherTransaction)
    ));
    assert!(matches!(
        verdict(&|response| drop(response.signatures.pop())),
        Err(Error::BadSignature { document: 4, .. })
    ));
    let swap =
        |response: &mut Response| (response.signatures[1].id, response.signatures[2].id) = (3, 2);
    assert!(matches!(
        verdict(&swap),
        Err(Error::BadSignature { document: 2, .. })
    ));
    let other = muhar_pki::Certificate::read(&demo.path("asp/cert.pem")).unwrap();
    assert!(matches!(
        verdict(&|response| response.certificate = Some(other.der().into())),
        Err(Error::BadSignature { document: 1, .. })
    ));

    // The stored form also says at which of the two APIs to ask.
    let document = Document::new([5; 32], kinds[0], "Lease", "https://bank.example/");
    let mut request = Request::new(vec![document]);
    request.one_time = Some(Algorithm::Ecdsa);
    let stored = json!(RUNTIME.block_on(client.start(&request)).unwrap());
    assert_eq!(stored["flow"], "one-time");
    let one_time = serde_json::from_value(stored).unwrap();
    assert!(matches!(RUNTIME.block_on(client.poll(&one_time)), Ok(None)));

    demo.run("muhar asp disable demo-asp").ok();
    assert!(matches!(
        RUNTIME.block_on(client.poll(&transaction)),
        Err(Error::Refused { code: 106, .. })
    ));
}
