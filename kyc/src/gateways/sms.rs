//! An SMS gateway, described by the HTTP request that it wants.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use muhar_files::SettingPath;
use muhar_http_client::Endpoint;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use reqwest::Method;
use reqwest::header::{CONTENT_TYPE, HeaderName};
use serde::Deserialize;
use zeroize::Zeroizing;

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Settings {
    url: String,
    /// With neither of these two, the request is a GET.
    form: Option<String>,
    json: Option<String>,
    #[serde(default)]
    headers: BTreeMap<String, String>,
    secret_file: Option<SettingPath>,
    pub(crate) ca_certificate: Option<SettingPath>,
    /// Some gateways answer 200 to everything, and only their text tells of success.
    #[serde(default)]
    expect: String,
    /// In place of the usual words, since Indian carriers pass only registered texts.
    code_text: Option<String>,
    #[serde(default)]
    code_template: String,
    #[serde(default)]
    notice_template: String,
}

pub(crate) struct Gateway {
    settings: Settings,
    secret: Zeroizing<String>,
    endpoint: Endpoint,
}

impl Settings {
    /// Whether the request has this placeholder.
    fn has(&self, name: &str) -> bool {
        let request = [Some(&self.url), self.form.as_ref(), self.json.as_ref()];
        request.iter().flatten().any(|part| part.contains(name))
    }
}

impl Gateway {
    pub(crate) fn new(settings: &Settings) -> Result<Self> {
        let has = |names: [&str; 2]| names.iter().any(|name| settings.has(name));
        ensure!(
            has(["{to}", "{mobile}"]) && has(["{text}", "{code}"]),
            "sms: the request needs {{to}} or {{mobile}}, and {{text}} or {{code}}"
        );
        ensure!(
            settings.form.is_none() || settings.json.is_none(),
            "sms: give form or json, and not both"
        );
        for name in settings.headers.keys() {
            HeaderName::try_from(name).with_context(|| format!("sms.headers: {name:?}"))?;
        }
        let secret = settings
            .secret_file
            .as_deref()
            .map(muhar_files::read_secret);
        let url = settings.url.parse().context("sms.url")?;
        Ok(Self {
            endpoint: Endpoint::new(&url, settings.ca_certificate.as_deref()).context("sms")?,
            secret: secret
                .transpose()
                .context("sms.secret_file")?
                .unwrap_or_default(),
            settings: settings.clone(),
        })
    }

    pub(super) async fn send_code(
        &self,
        mobile: &str,
        usual: &str,
        code: &str,
        purpose: &str,
    ) -> Result<()> {
        let (settings, values) = (&self.settings, [("code", code), ("purpose", purpose)]);
        let own = settings.code_text.as_ref();
        let own = own.map(|text| fill(text, &values, str::to_owned));
        let text = own.as_deref().map_or(usual, |text| text);
        self.send(mobile, text, code, &settings.code_template).await
    }

    /// A gateway that takes only a code gets no notices.
    pub(super) fn takes_notices(&self) -> bool {
        self.settings.has("{text}")
    }

    pub(super) async fn send_notice(&self, mobile: &str, text: &str) -> Result<()> {
        self.send(mobile, text, "", &self.settings.notice_template)
            .await
    }

    async fn send(&self, mobile: &str, text: &str, code: &str, template: &str) -> Result<()> {
        let to = mobile
            .strip_prefix('+')
            .map_or_else(|| format!("91{mobile}"), String::from);
        let values = [
            ("to", &*to),
            ("mobile", mobile),
            ("text", text),
            ("code", code),
            ("template", template),
            ("secret", &self.secret),
        ];
        let settings = &self.settings;
        let body = match (&settings.form, &settings.json) {
            (Some(form), _) => Some((
                "application/x-www-form-urlencoded",
                fill(form, &values, for_url),
            )),
            (_, Some(json)) => Some(("application/json", fill(json, &values, for_json))),
            _ => None,
        };
        let method = body.as_ref().map_or(Method::GET, |_| Method::POST);
        let url = fill(&settings.url, &values, for_url).parse()?;
        let mut request = self.endpoint.request(method, url).timeout(super::TIMEOUT);
        for (name, value) in &settings.headers {
            let value = fill(value, &[("secret", &self.secret)], str::to_owned);
            request = request.header(name, value.as_str());
        }
        if let Some((kind, body)) = body {
            request = request.header(CONTENT_TYPE, kind).body(body.to_string());
        }
        // The answer may repeat the code, so it is never logged.
        let sent = self.endpoint.send(request).await;
        let (status, answer) = sent.context("the SMS gateway")?;
        ensure!(status.is_success(), "the SMS gateway answered {status}");
        ensure!(
            String::from_utf8_lossy(&answer).contains(&settings.expect),
            "the SMS gateway's answer lacks the text of sms.expect"
        );
        Ok(())
    }
}

/// In one pass, so that a value which looks like a placeholder stays text.
fn fill(template: &str, values: &[(&str, &str)], escape: fn(&str) -> String) -> Zeroizing<String> {
    let mut pieces = template.split('{');
    let mut filled = Zeroizing::new(String::with_capacity(4096));
    filled.extend(pieces.next());
    for piece in pieces {
        let known = piece
            .split_once('}')
            .and_then(|(name, rest)| Some((values.iter().find(|value| value.0 == name)?.1, rest)));
        match known {
            Some((value, rest)) => filled.extend([&Zeroizing::new(escape(value)), rest]),
            None => filled.extend(["{", piece]),
        }
    }
    filled
}

fn for_url(value: &str) -> String {
    utf8_percent_encode(value, NON_ALPHANUMERIC).to_string()
}

fn for_json(value: &str) -> String {
    let quoted = Zeroizing::new(serde_json::Value::from(value).to_string());
    quoted[1..quoted.len() - 1].into()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn any_text_stays_one_value(text in r#"(\{secret\}|["&=\\{}\n]|\PC){0,30}"#) {
            let values = [("text", &*text), ("secret", "hidden")];
            let json: serde_json::Value = fill(r#"{"sms":{"text":"{text}"}}"#, &values, for_json).parse().unwrap();
            prop_assert_eq!(json, serde_json::json!({ "sms": { "text": text } }));
            let form = fill("text={text}", &values, for_url);
            prop_assert_eq!(url::form_urlencoded::parse(form.as_bytes()).into_owned().collect::<Vec<_>>(), [("text".into(), text)]);
        }
    }
}
