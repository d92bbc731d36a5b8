//! Records, in clear, all that passes between two of the demo's processes.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use muhar_network::tls;
use muhar_pki::Certificate;
use rustls::{ClientConfig, RootCertStore};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use super::{Demo, RUNTIME};

pub(crate) type Tape = Arc<Mutex<Vec<u8>>>;

/// TLS as the KMS makes it to one service. With no identity, the client shows no certificate.
pub(crate) fn link_client(
    demo: &Demo,
    service: &str,
    identity: Option<(&str, &str)>,
) -> ClientConfig {
    let mut roots = RootCertStore::empty();
    let certificate = Certificate::read(&demo.path(&format!("{service}/link.pem"))).unwrap();
    roots.add(certificate.der().to_vec().into()).unwrap();
    let config = ClientConfig::builder_with_provider(tls::provider())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_root_certificates(roots);
    match identity {
        Some((certificate, key)) => config.with_client_cert_resolver(
            tls::identity("", &demo.path(certificate), &demo.path(key)).unwrap(),
        ),
        None => config.with_no_client_auth(),
    }
}

/// Stands in front of the KMS's plain listener.
pub(crate) fn before_kms(demo: &Demo, tape: &Tape) -> SocketAddr {
    let tape = tape.clone();
    listen(demo.setting("kms", "http", "listen"), move |near, far| {
        copy(near, far, tape.clone())
    })
}

/// Puts the demo's own TLS certificate, for localhost, in front of a plain server.
pub(crate) fn with_tls(demo: &Demo, target: &str) -> SocketAddr {
    let identity = tls::identity("", &demo.path("kms/tls.pem"), &demo.path("kms/tls.key")).unwrap();
    let acceptor = TlsAcceptor::from(Arc::new(tls::public_server(identity).unwrap()));
    listen(target.into(), move |near, far| {
        let near = acceptor.accept(near);
        async {
            if let Ok(near) = near.await {
                copy(near, far, Tape::default()).await;
            }
        }
    })
}

/// Sends the KMS's calls to the other three services through relays.
pub(crate) fn record_links(demo: &Demo, tape: &Tape) {
    for service in ["sam", "kyc", "ca"] {
        let relay = before_service(demo, service, tape).to_string();
        demo.edit("kms.toml", &demo.setting(service, "link", "listen"), &relay);
    }
    demo.crash("kms");
}

/// Stands between the KMS and a service, with the TLS keys of both.
fn before_service(demo: &Demo, service: &str, tape: &Tape) -> SocketAddr {
    let file = |extension| demo.path(&format!("{service}/link.{extension}"));
    let server =
        tls::public_server(tls::identity("", &file("pem"), &file("key")).unwrap()).unwrap();
    let acceptor = TlsAcceptor::from(Arc::new(server));
    let connector = TlsConnector::from(Arc::new(link_client(
        demo,
        service,
        Some(("kms/link.pem", "kms/link.key")),
    )));
    let (name, tape) = (format!("muhar-{service}.invalid"), tape.clone());
    listen(demo.setting(service, "link", "listen"), move |near, far| {
        let (near, far) = (
            acceptor.accept(near),
            connector.connect(name.clone().try_into().unwrap(), far),
        );
        let tape = tape.clone();
        async { copy(near.await.unwrap(), far.await.unwrap(), tape).await }
    })
}

fn listen<F>(
    target: String,
    join: impl Fn(TcpStream, TcpStream) -> F + Send + 'static,
) -> SocketAddr
where
    F: Future<Output = ()> + Send + 'static,
{
    let listener = RUNTIME.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
    let address = listener.local_addr().unwrap();
    RUNTIME.spawn(async move {
        while let Ok((near, _)) = listener.accept().await {
            let far = TcpStream::connect(&target).await.unwrap();
            tokio::spawn(join(near, far));
        }
    });
    address
}

async fn copy(near: impl AsyncRead + AsyncWrite, far: impl AsyncRead + AsyncWrite, tape: Tape) {
    let ((near_in, near_out), (far_in, far_out)) = (tokio::io::split(near), tokio::io::split(far));
    tokio::select! {
        _ = pump(near_in, far_out, &tape) => {}
        _ = pump(far_in, near_out, &tape) => {}
    }
}

async fn pump(
    mut from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
    tape: &Tape,
) -> std::io::Result<()> {
    let mut buffer = vec![0; 1 << 16];
    while let count @ 1.. = from.read(&mut buffer).await? {
        tape.lock().unwrap().extend_from_slice(&buffer[..count]);
        to.write_all(&buffer[..count]).await?;
        to.flush().await?;
    }
    Ok(())
}
