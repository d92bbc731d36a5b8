//! A frame: the body's length and an id, each as four big-endian bytes, then a lane, then the body.

use std::io::{Error, ErrorKind, Result};

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufWriter};
use tokio::sync::mpsc;

pub(crate) trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

/// What a command must wait for. A host that names the wrong one delays only itself.
#[derive(Clone, Copy)]
pub enum Lane {
    /// A session of the token.
    Quick,
    /// The one that is kept for making keys.
    Slow,
    /// It needs neither the token nor a write to NVRAM, and is answered as it is read.
    Free,
    /// The next session that is free, so that a batch is stored while the next is being decided.
    First,
}

pub(crate) struct Header {
    pub(crate) length: u32,
    /// A reply has its command's.
    pub(crate) id: u32,
    pub(crate) lane: Lane,
}

impl Header {
    pub(crate) async fn read(input: &mut (impl AsyncRead + Unpin), limit: usize) -> Result<Self> {
        let (length, id) = (input.read_u32().await?, input.read_u32().await?);
        let lanes = [Lane::Quick, Lane::Slow, Lane::Free, Lane::First];
        match lanes.get(usize::from(input.read_u8().await?)) {
            Some(&lane) if length as usize <= limit => Ok(Self { length, id, lane }),
            _ => Err(Error::new(
                ErrorKind::InvalidData,
                format!("a frame is malformed, or has over {limit} bytes"),
            )),
        }
    }

    pub(crate) async fn read_body(&self, input: &mut (impl AsyncRead + Unpin)) -> Result<Vec<u8>> {
        let mut body = vec![0; self.length as usize];
        input.read_exact(&mut body).await.map(|_| body)
    }
}

/// Writes frames until the queue ends, many to a system call. Each comes with something that is
/// dropped once it is written.
pub(crate) async fn write_all<T>(
    output: impl AsyncWrite + Unpin,
    mut queue: mpsc::Receiver<(u32, Lane, Vec<u8>, T)>,
) -> Result<()> {
    let mut output = BufWriter::with_capacity(1 << 16, output);
    while let Some((id, lane, body, _held)) = queue.recv().await {
        output
            .write_u32(body.len().try_into().map_err(Error::other)?)
            .await?;
        output.write_u32(id).await?;
        output.write_u8(lane as u8).await?;
        output.write_all(&body).await?;
        if queue.is_empty() {
            // Tasks that are ready may have frames to add.
            tokio::task::yield_now().await;
        }
        if queue.is_empty() {
            output.flush().await?;
        }
    }
    Ok(())
}
