//! HTTP/1.1 over TCP or TLS, with limits on connections and on slow clients.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use axum::Router;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use rustls::ServerConfig;
use rustls::pki_types::CertificateDer;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;

use crate::metrics::measure;
use crate::{Live, Stop};

const MAX_CONNECTIONS: u32 = 4096;
/// From one address off this host, so that one slow client cannot take them all.
const MAX_CONNECTIONS_EACH: usize = 512;
const MAX_HEADER_BYTES: usize = 64 << 10;
const HANDSHAKE: Duration = Duration::from_secs(10);
/// Also the longest that a connection stays idle.
const HEADERS: Duration = Duration::from_secs(30);
/// After this a connection ends with its current request, or is cut if it will not read the reply.
const LIFETIME: Duration = Duration::from_secs(600);
const LAST_REQUEST: Duration = Duration::from_secs(120);
const DRAIN: Duration = Duration::from_secs(5);

/// Who is at the other end. Every request carries it as an extension.
#[derive(Clone)]
pub struct Peer {
    pub address: SocketAddr,
    pub is_tls: bool,
    pub certificate: Option<Arc<CertificateDer<'static>>>,
}

impl Peer {
    /// Whom to count a request against. Over plain HTTP from this host the peer is a proxy, whose
    /// word is the last in `X-Forwarded-For`.
    pub fn client(&self, headers: &axum::http::HeaderMap) -> IpAddr {
        let own = self.address.ip().to_canonical();
        let list = headers.get_all("x-forwarded-for").iter().next_back();
        let forwarded =
            list.and_then(|list| list.to_str().ok()?.rsplit(',').next()?.trim().parse().ok());
        let is_proxy = own.is_loopback() && !self.is_tls;
        network(forwarded.filter(|_| is_proxy).unwrap_or(own))
    }
}

/// The address, or for IPv6 its /64, which one customer usually holds whole.
pub fn network(address: IpAddr) -> IpAddr {
    match address.to_canonical() {
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
        address => address,
    }
}

/// Counts each network's connections, as the holders of its ticket.
#[derive(Default)]
struct Tickets(HashMap<IpAddr, Arc<()>>);

impl Tickets {
    fn take(&mut self, address: IpAddr) -> Option<Arc<()>> {
        if self.0.len() > 2 * MAX_CONNECTIONS as usize {
            self.0.retain(|_, ticket| Arc::strong_count(ticket) > 1);
        }
        let ticket = self.0.entry(network(address)).or_default();
        let is_local = address.to_canonical().is_loopback();
        (is_local || Arc::strong_count(ticket) <= MAX_CONNECTIONS_EACH).then(|| ticket.clone())
    }
}

pub struct Listener {
    socket: TcpListener,
    tls: Option<Live<ServerConfig>>,
}

impl Listener {
    pub async fn bind(address: SocketAddr, tls: Option<Live<ServerConfig>>) -> Result<Self> {
        let socket = TcpListener::bind(address).await;
        let socket = socket.with_context(|| format!("cannot listen on {address}"))?;
        Ok(Self { socket, tls })
    }

    pub fn address(&self) -> Result<SocketAddr> {
        Ok(self.socket.local_addr()?)
    }

    /// Serves until the stop, and then gives requests under way five seconds to finish.
    pub async fn serve(self, router: Router, stop: Stop) {
        let router = router.layer(axum::middleware::from_fn(measure));
        let slots = Arc::new(Semaphore::new(MAX_CONNECTIONS as usize));
        let mut tickets = Tickets::default();
        loop {
            let next = async {
                let slot = slots.clone().acquire_owned().await;
                (slot, self.socket.accept().await)
            };
            let (slot, accepted) = tokio::select! {
                next = next => next,
                () = stop.wait() => break,
            };
            match accepted {
                Ok((stream, address)) => {
                    let Some(ticket) = tickets.take(address.ip()) else {
                        continue;
                    };
                    let tls = self.tls.as_ref().map(|config| config.get().into());
                    let (router, stop) = (router.clone(), stop.clone());
                    tokio::spawn(async move {
                        connect(stream, address, tls, router, stop).await;
                        drop((slot, ticket));
                    });
                }
                Err(error) => {
                    tracing::warn!("cannot accept a connection: {error}");
                    sleep(Duration::from_millis(100)).await;
                }
            }
        }
        drop(self);
        let _ = timeout(DRAIN, slots.acquire_many(MAX_CONNECTIONS)).await;
    }
}

async fn connect(
    stream: TcpStream,
    address: SocketAddr,
    tls: Option<TlsAcceptor>,
    router: Router,
    stop: Stop,
) {
    // Only a matter of speed.
    let _ = stream.set_nodelay(true);
    let mut peer = Peer {
        address,
        is_tls: tls.is_some(),
        certificate: None,
    };
    let Some(tls) = tls else {
        return converse(stream, peer, router, stop).await;
    };
    match timeout(HANDSHAKE, tls.accept(stream)).await {
        Ok(Ok(stream)) => {
            let chain = stream.get_ref().1.peer_certificates().unwrap_or_default();
            peer.certificate = chain.first().cloned().map(Arc::new);
            converse(stream, peer, router, stop).await;
        }
        // A connection that closes without a word is a health check or a port scan.
        Ok(Err(error)) if error.kind() == std::io::ErrorKind::InvalidData => {
            tracing::warn!("TLS handshake with {address} failed: {error}");
        }
        Ok(Err(_)) | Err(_) => {}
    }
}

async fn converse(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    peer: Peer,
    router: Router,
    stop: Stop,
) {
    let router = TowerToHyperService::new(router);
    let service = hyper::service::service_fn(|mut request: hyper::Request<_>| {
        request.extensions_mut().insert(peer.clone());
        hyper::service::Service::call(&router, request)
    });
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(HEADERS)
        .max_buf_size(MAX_HEADER_BYTES)
        .serve_connection(TokioIo::new(stream), service);
    let mut connection = std::pin::pin!(connection);
    // A connection's errors are the client's, and it has already been told.
    tokio::select! {
        _ = connection.as_mut() => return,
        () = stop.wait() => {}
        () = sleep(LIFETIME) => {}
    }
    connection.as_mut().graceful_shutdown();
    let _ = timeout(LAST_REQUEST, connection).await;
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::time::Instant;

    use super::*;

    #[test]
    fn one_network_cannot_hold_every_connection() {
        let mut tickets = Tickets::default();
        let mut take = |address: &str| tickets.take(address.parse().unwrap());
        let mut held: Vec<_> = (0..600)
            .filter_map(|host| take(&format!("2001:db8::{host}")))
            .collect();
        assert_eq!(held.len(), MAX_CONNECTIONS_EACH);
        assert!(take("2001:db8:0:1::1").is_some());
        held.pop();
        assert!(take("2001:db8::1").is_some());
    }

    #[tokio::test(start_paused = true)]
    async fn client_that_stalls_in_its_headers_or_its_body_is_cut_off() {
        let read = async |body| {
            crate::read_body(body, 1024)
                .await
                .map_err(|error| error.to_string())
        };
        let (router, stop) = (Router::new().fallback(read), Stop::on_signal().unwrap());
        let head = "POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 9\r\n";
        for (sent, reply) in [
            (head.into(), ""),
            (format!("{head}\r\nhalf"), "within 30 seconds"),
        ] {
            let ((mut client, server), started) = (tokio::io::duplex(4096), Instant::now());
            let peer = Peer {
                address: ([127, 0, 0, 1], 1).into(),
                is_tls: false,
                certificate: None,
            };
            tokio::spawn(converse(server, peer, router.clone(), stop.clone()));
            client.write_all(sent.as_bytes()).await.unwrap();
            let mut answer = String::new();
            client.read_to_string(&mut answer).await.unwrap();
            assert_eq!(started.elapsed().as_secs(), 30);
            assert!(answer.ends_with(reply), "{answer}");
        }
    }
}
