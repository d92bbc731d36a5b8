//! The device's end. Whatever is sent to it, its memory stays bounded (R7).

use std::convert::Infallible;
use std::fs::{self, Permissions};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::io::BufReader;
use tokio::net::{TcpListener, UnixListener};
use tokio::sync::{Semaphore, mpsc};
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;

use crate::frame::{Header, Stream, write_all};
use crate::settings::{Way, credentials, short_name};
use crate::{End, Lane, Settings};

const MAX_HANDSHAKES: usize = 64;
const MAX_CONNECTIONS: usize = 16;
/// The bytes of all commands that are unanswered. Each counts as at least a 256th of this.
const MAX_BYTES: u32 = 4 << 20;
const HANDSHAKE_PATIENCE: Duration = Duration::from_secs(3);
/// A service asks something every second. An operator's command connects again.
const IDLE_PATIENCE: Duration = Duration::from_secs(150);

pub struct Server {
    settings: Settings,
    listener: Listener,
}

enum Listener {
    Socket(UnixListener),
    Tcp(TcpListener),
}

struct Limits {
    command_bytes: usize,
    connections: Semaphore,
    bytes: Arc<Semaphore>,
}

impl Server {
    /// It takes the place of a socket that is there, so the caller must know that it runs alone.
    pub async fn bind(settings: &Settings) -> Result<Self> {
        let listener =
            match settings.way(End::Device)? {
                Way::Socket(path) => {
                    let bind = || {
                        if fs::symlink_metadata(path).is_ok_and(|old| old.file_type().is_socket()) {
                            fs::remove_file(path)?;
                        }
                        let (name, _folder) = short_name(path)?;
                        let listener = UnixListener::bind(name)?;
                        fs::set_permissions(path, Permissions::from_mode(0o660)).map(|()| listener)
                    };
                    Listener::Socket(bind().with_context(|| {
                        format!("link.socket: cannot listen at {}", path.display())
                    })?)
                }
                Way::Tls {
                    address,
                    own,
                    key,
                    peer,
                } => {
                    credentials(End::Device, own, key, peer)?;
                    let listener = TcpListener::bind(address).await;
                    Listener::Tcp(
                        listener
                            .with_context(|| format!("link.address: cannot listen on {address}"))?,
                    )
                }
            };
        Ok(Self {
            settings: settings.clone(),
            listener,
        })
    }

    pub async fn serve<F>(
        self,
        command_bytes: usize,
        answer: impl Fn(Lane, Vec<u8>) -> F + Clone + Send + Sync + 'static,
    ) -> Infallible
    where
        F: Future<Output = Vec<u8>> + Send + 'static,
    {
        let (connections, bytes) = (
            Semaphore::new(MAX_CONNECTIONS),
            Arc::new(Semaphore::new(MAX_BYTES as usize)),
        );
        let limits = Arc::new(Limits {
            command_bytes,
            connections,
            bytes,
        });
        let handshakes = Arc::new(Semaphore::new(MAX_HANDSHAKES));
        loop {
            let (Ok(turn), Ok(stream)) = (
                handshakes.clone().acquire_owned().await,
                self.listener.accept().await,
            ) else {
                sleep(Duration::from_millis(100)).await;
                continue;
            };
            let (settings, limits, answer) =
                (self.settings.clone(), limits.clone(), answer.clone());
            tokio::spawn(async move {
                let connection = async {
                    let stream =
                        timeout(HANDSHAKE_PATIENCE, shake_hands(&settings, stream)).await??;
                    drop(turn);
                    let _place = limits
                        .connections
                        .try_acquire()
                        .context("16 are open already")?;
                    answer_all(stream, &limits, answer).await
                };
                if let Err(error) = connection.await {
                    tracing::warn!("a connection was dropped: {error:#}");
                }
            });
        }
    }
}

impl Listener {
    async fn accept(&self) -> std::io::Result<Box<dyn Stream>> {
        Ok(match self {
            Self::Socket(listener) => Box::new(listener.accept().await?.0),
            Self::Tcp(listener) => {
                let (stream, _) = listener.accept().await?;
                stream.set_nodelay(true)?;
                Box::new(stream)
            }
        })
    }
}

async fn shake_hands(settings: &Settings, stream: Box<dyn Stream>) -> Result<Box<dyn Stream>> {
    let Way::Tls { own, key, peer, .. } = settings.way(End::Device)? else {
        return Ok(stream);
    };
    let (own, hosts) = credentials(End::Device, own, key, peer)?;
    let acceptor = TlsAcceptor::from(Arc::new(muhar_tls::pinned_server(own, hosts)?));
    Ok(Box::new(acceptor.accept(stream).await?))
}

async fn answer_all<F>(
    stream: Box<dyn Stream>,
    limits: &Limits,
    answer: impl Fn(Lane, Vec<u8>) -> F,
) -> Result<()>
where
    F: Future<Output = Vec<u8>> + Send + 'static,
{
    let ((input, output), (replies, queue)) = (tokio::io::split(stream), mpsc::channel(256));
    let read = async {
        let mut input = BufReader::with_capacity(1 << 16, input);
        loop {
            let header = match timeout(
                IDLE_PATIENCE,
                Header::read(&mut input, limits.command_bytes),
            )
            .await
            {
                Ok(Err(error)) if error.kind() == std::io::ErrorKind::InvalidData => {
                    return Err(error.into());
                }
                Ok(Ok(header)) => header,
                // The host has gone, which is its own affair.
                _ => return Ok(()),
            };
            let room = limits
                .bytes
                .clone()
                .acquire_many_owned(header.length.max(MAX_BYTES / 256));
            let room = timeout(IDLE_PATIENCE, room).await??;
            let reply = answer(
                header.lane,
                timeout(IDLE_PATIENCE, header.read_body(&mut input)).await??,
            );
            let replies = replies.clone();
            tokio::spawn(async move {
                replies
                    .send((header.id, header.lane, reply.await, room))
                    .await
                    .is_ok()
            });
        }
    };
    tokio::select! {
        ended = read => ended,
        _ = write_all(output, queue) => Ok(()),
    }
}
