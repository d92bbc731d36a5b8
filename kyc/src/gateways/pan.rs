//! Checks a PAN, a name and a date of birth through Eko's `pan-lite` API.

use anyhow::{Context, Result, bail, ensure};
use aws_lc_rs::hmac;
use base64::prelude::{BASE64_STANDARD, Engine};
use jiff::Timestamp;
use muhar_esign::KycData;
use muhar_files::SettingPath;
use muhar_http_client::Endpoint;
use muhar_protocol::{ResCode, Statement};
use reqwest::Method;
use reqwest::header::CONTENT_TYPE;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use url::Url;
use zeroize::Zeroizing;

const MAX_ANSWER_BYTES: usize = 64 << 10;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Settings {
    url: Url,
    initiator_id: String,
    user_code: String,
    developer_key_file: SettingPath,
    access_key_file: SettingPath,
    pub(crate) ca_certificate: Option<SettingPath>,
}

pub(crate) struct Eko {
    url: Url,
    endpoint: Endpoint,
    account: [String; 2],
    developer_key: Zeroizing<String>,
    mac_key: hmac::Key,
}

/// The evidence that eSign 3.3, 4.2.5 has the CA sign and keep.
#[derive(Deserialize, Serialize)]
pub(crate) struct PanCheck {
    time: Timestamp,
    pub(crate) request: Value,
    answer: Value,
    pub(crate) is_valid: bool,
}

impl Statement for PanCheck {
    const LABEL: &str = "muhar/1 pan check";
}

impl Eko {
    pub(crate) fn new(settings: &Settings) -> Result<Self> {
        let access_key = muhar_files::read_secret(&settings.access_key_file)
            .context("opening.eko.access_key_file")?;
        let base = settings.url.as_str().trim_end_matches('/');
        Ok(Self {
            url: format!("{base}/tools/kyc/pan-lite").parse()?,
            endpoint: Endpoint::new(&settings.url, settings.ca_certificate.as_deref())
                .context("opening.eko")?,
            account: [settings.initiator_id.clone(), settings.user_code.clone()],
            developer_key: muhar_files::read_secret(&settings.developer_key_file)
                .context("opening.eko.developer_key_file")?,
            // The key is the base64 text itself.
            mac_key: hmac::Key::new(
                hmac::HMAC_SHA256,
                Zeroizing::new(BASE64_STANDARD.encode(access_key.as_str())).as_bytes(),
            ),
        })
    }

    /// An error means that nothing is known of the PAN. It repeats nothing of the person.
    pub(crate) async fn check(&self, data: &KycData) -> Result<PanCheck> {
        let time = Timestamp::now();
        let (stamp, [initiator, user]) = (time.as_millisecond().to_string(), &self.account);
        let request = json!({
            "initiator_id": initiator, "user_code": user, "pan_number": data.pan, "name": data.name, "dob": data.date_of_birth,
            "client_ref_id": ResCode::random().to_string()[..20],
        });
        let mac = hmac::sign(&self.mac_key, stamp.as_bytes());
        let post = self
            .endpoint
            .request(Method::POST, self.url.clone())
            .timeout(super::TIMEOUT)
            .header(CONTENT_TYPE, "application/json")
            .header("developer_key", self.developer_key.as_str())
            .header("secret-key", BASE64_STANDARD.encode(mac))
            .header("secret-key-timestamp", stamp);
        let (status, body) = self.endpoint.send(post.body(request.to_string())).await?;
        ensure!(
            status != 403,
            "it answered 403: check the keys, and this machine's clock"
        );
        ensure!(
            status == 200 && body.len() <= MAX_ANSWER_BYTES,
            "it answered {status}, with {} bytes",
            body.len()
        );
        let answer: Value = serde_json::from_slice(&body)
            .ok()
            .context("its answer is not JSON")?;
        let wanted = [
            ("status", "VALID"),
            ("pan_status", "E"),
            ("name_match", "Y"),
            ("dob_match", "Y"),
        ];
        let is_valid = match answer["status"].as_i64() {
            Some(0) => {
                let said = &answer["data"];
                wanted.iter().all(|(key, value)| said[key] == *value)
                    && (said["pan"] == data.pan || said["pan_number"] == data.pan)
            }
            Some(1) => false,
            Some(347) => bail!("the wallet is empty (status 347)"),
            other => bail!("its answer has the status {other:?}"),
        };
        Ok(PanCheck {
            time,
            request,
            answer,
            is_valid,
        })
    }
}
