//! An applicant, an account's holder and an officer, each doing what their pages would.

use axum::http::HeaderMap;
use muhar_protocol::api::{Code, RunErrand};
use muhar_protocol::{BindingSecret, DataKey, Errand, Purpose, Username};
use serde_json::{Value, json};

use crate::harness::asp::url_encoded;
use crate::harness::responder::fetch;
use crate::harness::{Demo, Hostile, RUNTIME, Txn, User, eventually};

pub(crate) const KYC_PIN: &str = "820471-guava";
pub(crate) const JPEG: &[u8] = b"\xff\xd8\xff\xe0 the pixels of a face";
pub(crate) const PDF: &[u8] = b"%PDF-1.7 <script>the words of a paper</script>";

/// What is done, or what the person is told.
pub(crate) type Told = Result<Value, String>;

pub(crate) struct Person<'a> {
    demo: &'a Demo,
    kms: Hostile,
    pub(crate) username: Username,
    pub(crate) secret: BindingSecret,
}

pub(crate) struct Officer {
    url: String,
    pub(crate) cookie: String,
    pub(crate) token: String,
}

/// The codes and decisions that have gone to a number or an address, newest first.
pub(crate) fn inbox(demo: &Demo, to: &str) -> Vec<String> {
    texts(demo, to)
        .into_iter()
        .filter(|text| !text.contains(" IST: "))
        .collect()
}

/// Waits for news that holds these words.
#[track_caller]
pub(crate) fn news(demo: &Demo, to: &str, words: &str) -> String {
    eventually(words, || {
        texts(demo, to)
            .into_iter()
            .find(|text| text.contains(words))
    })
}

fn texts(demo: &Demo, to: &str) -> Vec<String> {
    let url = format!("{}.json", demo.json["inbox"].as_str().unwrap());
    let all: Vec<Value> = serde_json::from_slice(&fetch(&url, b"").1).unwrap();
    all.iter()
        .filter(|message| message["to"] == to)
        .map(|message| message["text"].as_str().unwrap().into())
        .collect()
}

/// The code that the action has sent.
pub(crate) fn code_after<T>(demo: &Demo, to: &str, action: impl FnOnce() -> T) -> String {
    let before = inbox(demo, to).len();
    action();
    eventually("a code", || {
        Some(inbox(demo, to)).filter(|all| all.len() > before)
    })[0][..6]
        .into()
}

pub(crate) fn sms_code(demo: &Demo, username: &str, mobile: &str, purpose: &str) -> String {
    code_after(demo, mobile, || {
        demo.signer(
            &format!("send-code --purpose {purpose}"),
            username,
            json!({}),
        )
        .ok()
    })
}

/// `purpose` is `sign` or `sign-once`.
pub(crate) fn signing_code(
    demo: &Demo,
    username: &str,
    mobile: &str,
    purpose: &str,
    txn: &Txn,
) -> String {
    sms_code(
        demo,
        username,
        mobile,
        &format!("{purpose} --txnref {}", txn.txnref),
    )
}

pub(crate) fn other_than(code: &str) -> String {
    format!("{:06}", (code.parse::<u32>().unwrap() + 1) % 1_000_000)
}

/// An MP4's first bytes, in a file of five parts.
pub(crate) fn video() -> Vec<u8> {
    b"\0\0\0\x18ftypisom"
        .iter()
        .copied()
        .chain((0..1_100_000).map(|at: u32| (at % 251) as u8))
        .collect()
}

impl<'a> Person<'a> {
    pub(crate) fn new(demo: &'a Demo, username: &str) -> Self {
        Self {
            demo,
            kms: Hostile::new(demo),
            username: username.parse().unwrap(),
            secret: BindingSecret::random(),
        }
    }

    pub(crate) fn logged_in(demo: &'a Demo, username: &str, pin: &str, code: &str) -> Self {
        let person = Self::new(demo, username);
        Self {
            secret: person
                .kms
                .try_login(&person.username, Purpose::Manage, pin, code)
                .unwrap()
                .secret,
            ..person
        }
    }

    pub(crate) fn holder(demo: &'a Demo, user: &User) -> Self {
        Self::logged_in(demo, user.username.as_str(), &user.kyc_pin, &user.code())
    }

    /// With the mobile number confirmed.
    pub(crate) fn applicant(demo: &'a Demo, username: &str, kind: &str, mobile: &str) -> Self {
        let person = Self::new(demo, username);
        person.confirm(json!({ "kind": kind, "mobile": mobile }));
        person
    }

    pub(crate) fn confirm(&self, begin: Value) {
        let code = code_after(self.demo, begin["mobile"].as_str().unwrap(), || {
            self.apply("begin", begin.clone()).unwrap()
        });
        self.apply("confirm", json!({ "codes": [code] })).unwrap();
    }

    pub(crate) fn errand(&self, task: Value, file: &[u8], sends_code: bool) -> Result<Told, Code> {
        let (username, reply_key) = (self.username.clone(), DataKey::random());
        let (ceremony, nonce, errand) = self.kms.seal_for_kyc(&username, |_| Errand {
            username: username.clone(),
            secret: self.secret.clone(),
            reply_key: reply_key.clone(),
            task: task.to_string().into_bytes().into(),
            file: file.into(),
        })?;
        let done = self.kms.call(
            ceremony,
            RunErrand {
                username,
                errand,
                sends_code,
            },
        )?;
        let reply: Value =
            serde_json::from_slice(&reply_key.open(&nonce.0, &done.reply).unwrap()).unwrap();
        Ok(reply["problem"]
            .as_str()
            .map_or(Ok(reply["done"].clone()), |problem| Err(problem.into())))
    }

    pub(crate) fn manage(&self, step: &str, fields: Value) -> Told {
        self.errand(json!({ "manage": { step: fields } }), b"", true)
            .unwrap()
    }

    pub(crate) fn apply(&self, step: &str, fields: Value) -> Told {
        self.errand(json!({ "apply": { step: fields } }), b"", true)
            .unwrap()
    }

    pub(crate) fn describe(&self, mut details: Value, file: &[u8]) -> Told {
        details["pin"] = KYC_PIN.into();
        self.errand(json!({ "apply": { "describe": details } }), file, false)
            .unwrap()
    }

    pub(crate) fn upload(&self, role: &str, content: &[u8]) -> Told {
        content
            .chunks(256 << 10)
            .enumerate()
            .try_fold(Value::Null, |_, (number, part)| {
                self.errand(
                    json!({ "apply": { "upload": { "role": role, "offset": number << 18 } } }),
                    part,
                    false,
                )
                .unwrap()
            })
    }

    /// Uploads what the reply to `describe` wants, and gives the application's stage.
    pub(crate) fn submit(&self, described: Told) -> String {
        for role in described.unwrap()["wanted"]
            .as_array()
            .unwrap()
            .iter()
            .map(|role| role.as_str().unwrap())
        {
            self.upload(
                role,
                &match role {
                    "video" => video(),
                    "photo" => JPEG.into(),
                    _ => PDF.into(),
                },
            )
            .unwrap();
        }
        self.apply("submit", json!({})).unwrap()["stage"]
            .as_str()
            .unwrap()
            .into()
    }

    /// Of the application, in the console.
    pub(crate) fn path(&self) -> String {
        format!("/applications/{}", self.secret.binding())
    }
}

impl Officer {
    pub(crate) fn credentials(demo: &Demo) -> User {
        let officer = &demo.json["console"]["officer"];
        serde_json::from_value(json!({ "username": officer["name"], "kyc_pin": officer["password"], "totp_secret": officer["totp_secret"] })).unwrap()
    }

    pub(crate) fn stranger(demo: &Demo) -> Self {
        Self {
            url: demo.json["console"]["url"].as_str().unwrap().into(),
            cookie: String::new(),
            token: String::new(),
        }
    }

    pub(crate) fn on_duty(demo: &Demo) -> Self {
        let (mut officer, own) = (Self::stranger(demo), Self::credentials(demo));
        assert_eq!(officer.log_in(&own.kyc_pin, &own.code()), 303);
        officer
    }

    pub(crate) fn log_in(&mut self, password: &str, code: &str) -> u16 {
        let (status, headers, _) = self.send(
            "/login",
            Some(format!("name=demo-officer&password={password}&code={code}")),
            "",
        );
        if let Some(cookie) = headers.get("set-cookie") {
            self.cookie = cookie.to_str().unwrap().split(';').next().unwrap().into();
            self.token = self
                .page("/")
                .split("name=\"token\" value=\"")
                .nth(1)
                .unwrap()[..64]
                .into();
        }
        status
    }

    pub(crate) fn page(&self, path: &str) -> String {
        String::from_utf8(self.send(path, None, "").2).unwrap()
    }

    /// Gives the status and the page.
    pub(crate) fn post(&self, path: &str, form: &str) -> (u16, String) {
        let (status, _, body) = self.send(path, Some(format!("token={}&{form}", self.token)), "");
        (status, String::from_utf8(body).unwrap())
    }

    pub(crate) fn approve(&self, person: &Person<'_>) -> (u16, String) {
        self.post(&person.path(), "verdict=approve&face=1&identity=1&address=1&existence=1&authority=1&endorsement=1&holder=1&serial=0A:1B")
    }

    pub(crate) fn reject(&self, person: &Person<'_>, reason: &str) -> (u16, String) {
        self.post(
            &person.path(),
            &format!("verdict=reject&reason={}", url_encoded(reason)),
        )
    }

    pub(crate) fn send(
        &self,
        path: &str,
        form: Option<String>,
        range: &str,
    ) -> (u16, HeaderMap, Vec<u8>) {
        let client = reqwest::Client::builder()
            .no_proxy()
            .tls_certs_only([])
            .redirect(reqwest::redirect::Policy::none())
            .build()
            .unwrap();
        let url = format!("{}{path}", self.url);
        let request = form.map_or(client.get(&url), |form| client.post(&url).body(form));
        RUNTIME.block_on(async {
            let response = request
                .header("cookie", &self.cookie)
                .header("range", range)
                .send()
                .await
                .unwrap();
            (
                response.status().as_u16(),
                response.headers().clone(),
                response.bytes().await.unwrap().into(),
            )
        })
    }
}

/// Details for a kind of account whose applicant types them.
pub(crate) fn typed(name: &str) -> Value {
    json!({ "name": name, "address": "1 Example Street", "state": "Delhi", "postal_code": "110001", "date_of_birth": "1990-12-31", "gender": "F", "aadhaar_last_four": "0003" })
}
