//! An SMTP relay.

use anyhow::{Context, Result, anyhow, ensure};
use lettre::message::Mailbox;
use lettre::message::header::ContentType;
use lettre::transport::smtp::client::{Certificate, CertificateStore, Tls, TlsParameters};
use lettre::{AsyncSmtpTransport, AsyncTransport, Message, Tokio1Executor};
use muhar_files::SettingPath;
use muhar_protocol::ResCode;
use serde::Deserialize;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Settings {
    /// Like `smtp.example:587`.
    server: String,
    from: String,
    #[serde(default)]
    security: Security,
    username: Option<String>,
    password_file: Option<SettingPath>,
    pub(crate) ca_certificate: Option<SettingPath>,
}

#[derive(Clone, Copy, Default, Deserialize, PartialEq)]
#[serde(rename_all = "lowercase")]
enum Security {
    #[default]
    Starttls,
    Tls,
    None,
}

pub(crate) struct Relay {
    from: Mailbox,
    transport: AsyncSmtpTransport<Tokio1Executor>,
}

impl Relay {
    pub(crate) fn new(settings: &Settings) -> Result<Self> {
        let server = settings.server.rsplit_once(':');
        let server = server.and_then(|(host, port)| Some((host, port.parse().ok()?)));
        let (host, port) = server.context("email.server must be like smtp.example:587")?;
        ensure!(
            settings.security != Security::None || ["localhost", "127.0.0.1"].contains(&host),
            "email.security may be \"none\" only for a server on this machine"
        );
        let parameters = || {
            let mut parameters = TlsParameters::builder(host.into());
            if let Some(path) = &settings.ca_certificate {
                parameters = parameters.certificate_store(CertificateStore::None);
                for der in
                    muhar_pki::Certificate::read_all_der(path).context("email.ca_certificate")?
                {
                    parameters = parameters.add_root_certificate(Certificate::from_der(der)?);
                }
            }
            anyhow::Ok(parameters.build()?)
        };
        let tls = match settings.security {
            Security::Starttls => Tls::Required(parameters()?),
            Security::Tls => Tls::Wrapper(parameters()?),
            Security::None => Tls::None,
        };
        let mut builder = AsyncSmtpTransport::<Tokio1Executor>::builder_dangerous(host)
            .port(port)
            .tls(tls);
        ensure!(
            settings.username.is_some() == settings.password_file.is_some(),
            "email.username and email.password_file go together"
        );
        if let (Some(username), Some(path)) = (&settings.username, &settings.password_file) {
            let password = muhar_files::read_secret(path).context("email.password_file")?;
            builder = builder.credentials((username.as_str(), password.as_str()).into());
        }
        Ok(Self {
            from: settings.from.parse().context("email.from")?,
            transport: builder.build(),
        })
    }

    pub(super) async fn send(&self, recipient: &str, subject: &str, text: &str) -> Result<()> {
        let id = format!("<{}@{}>", ResCode::random(), self.from.email.domain());
        let message = Message::builder()
            .from(self.from.clone())
            .to(Mailbox::new(None, recipient.parse()?))
            .subject(subject)
            .message_id(Some(id));
        let message = message
            .header(ContentType::TEXT_PLAIN)
            .body(text.replace(". ", ".\n"))?;
        let sent = tokio::time::timeout(super::TIMEOUT, self.transport.send(message)).await;
        // A refusal's text may name the recipient.
        sent.context("the SMTP server did not answer in time")?
            .map(drop)
            .map_err(|error| match error.status() {
                Some(status) => anyhow!("the SMTP server answered {status}"),
                None => anyhow!("the SMTP server: {error}"),
            })
    }
}
