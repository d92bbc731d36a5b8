//! The host's end: many commands at once over one connection, which is made again when it breaks.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use parking_lot::Mutex;
use tokio::io::BufReader;
use tokio::net::{TcpStream, UnixStream};
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinHandle;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

use crate::frame::{Header, Stream, write_all};
use crate::settings::{Way, credentials, short_name};
use crate::{End, Lane, Settings};

/// Above the largest batch.
const MAX_REPLY_BYTES: usize = 64 << 20;
const MAX_WAITING: usize = 4096;
const CONNECT_PATIENCE: Duration = Duration::from_secs(3);
/// Above the deadlines of the device's token, for most commands and for one that makes keys.
const PATIENCE: [Duration; 2] = [Duration::from_secs(11), Duration::from_secs(120)];

type Waiting = Mutex<HashMap<u32, oneshot::Sender<Vec<u8>>>>;

pub struct Client {
    settings: Settings,
    connection: tokio::sync::Mutex<Option<Arc<Connection>>>,
    next_id: AtomicU32,
    connections: AtomicU32,
}

struct Connection {
    queue: mpsc::Sender<(u32, Lane, Vec<u8>, ())>,
    waiting: Arc<Waiting>,
    task: JoinHandle<()>,
}

impl Client {
    pub fn new(settings: &Settings) -> Self {
        Self {
            settings: settings.clone(),
            connection: Default::default(),
            next_id: AtomicU32::new(0),
            connections: AtomicU32::new(0),
        }
    }

    /// After an error, the device may or may not have had the command.
    pub async fn call(&self, lane: Lane, command: Vec<u8>) -> Result<Vec<u8>> {
        let connection = timeout(CONNECT_PATIENCE, self.connection()).await;
        let connection = connection
            .unwrap_or_else(|_| Err(anyhow!("it does not answer")))
            .context("cannot reach the device")?;
        let (id, (sender, reply)) = (
            self.next_id.fetch_add(1, Ordering::Relaxed),
            oneshot::channel(),
        );
        connection.waiting.lock().insert(id, sender);
        if connection.queue.try_send((id, lane, command, ())).is_err() {
            connection.waiting.lock().remove(&id);
        }
        match timeout(PATIENCE[usize::from(matches!(lane, Lane::Slow))], reply).await {
            Ok(reply) => reply.ok().context("the link to the device broke or is full; over TLS, see that each end has the other's certificate"),
            Err(_) => {
                // A connection whose far end has vanished shows nothing else.
                connection.task.abort();
                connection.waiting.lock().clear();
                Err(anyhow!("the device does not answer"))
            }
        }
    }

    /// How many commands the device has in hand.
    pub async fn unanswered(&self) -> usize {
        let connection = self.connection.lock().await;
        connection
            .as_ref()
            .map_or(0, |open| open.waiting.lock().len())
    }

    /// How many have been made. While it stays the same, the device has not restarted.
    pub fn connections(&self) -> u32 {
        self.connections.load(Ordering::Relaxed)
    }

    async fn connection(&self) -> Result<Arc<Connection>> {
        let mut slot = self.connection.lock().await;
        if let Some(connection) = slot
            .as_ref()
            .filter(|connection| !connection.queue.is_closed())
        {
            return Ok(connection.clone());
        }
        // Boxed, or each call's future would be as large as a TLS handshake.
        let (input, output) = tokio::io::split(Box::pin(self.connect()).await?);
        let ((queue, frames), waiting) = (mpsc::channel(MAX_WAITING), Arc::<Waiting>::default());
        self.connections.fetch_add(1, Ordering::Relaxed);
        let replies = waiting.clone();
        let task = tokio::spawn(async move {
            let read = async {
                let mut input = BufReader::with_capacity(1 << 16, input);
                loop {
                    let header = Header::read(&mut input, MAX_REPLY_BYTES).await?;
                    let body = header.read_body(&mut input).await?;
                    if let Some(caller) = replies.lock().remove(&header.id) {
                        let _ = caller.send(body);
                    }
                }
            };
            let _: std::io::Result<()> = tokio::select! {
                ended = read => ended,
                ended = write_all(output, frames) => ended,
            };
            replies.lock().clear();
        });
        Ok(slot
            .insert(Arc::new(Connection {
                queue,
                waiting,
                task,
            }))
            .clone())
    }

    async fn connect(&self) -> Result<Box<dyn Stream>> {
        Ok(match self.settings.way(End::Host)? {
            Way::Socket(path) => {
                let connect = async {
                    let (name, _folder) = short_name(path)?;
                    UnixStream::connect(name).await
                };
                Box::new(
                    connect
                        .await
                        .with_context(|| format!("device.socket: {}", path.display()))?,
                )
            }
            Way::Tls {
                address,
                own,
                key,
                peer,
            } => {
                let (own, device) = credentials(End::Host, own, key, peer)?;
                let connector =
                    TlsConnector::from(Arc::new(muhar_tls::pinned_client(own, device)?));
                let stream = TcpStream::connect(address)
                    .await
                    .with_context(|| format!("device.address: {address}"))?;
                stream.set_nodelay(true)?;
                let stream = connector
                    .connect("muhar-device.invalid".try_into()?, stream)
                    .await;
                Box::new(stream.context("device.peer_certificate")?)
            }
        })
    }
}
