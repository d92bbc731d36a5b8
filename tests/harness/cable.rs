//! A stretch of network between two of a test's processes, which the test can cut.

use std::net::SocketAddr;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, split};
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::task::JoinSet;

use super::RUNTIME;

pub(crate) struct Cable {
    pub(crate) address: SocketAddr,
    state: watch::Sender<State>,
    _listening: JoinSet<()>,
}

#[derive(Clone, Copy, Default)]
struct State {
    cuts: usize,
    /// How often all of its connections have been lost.
    losses: usize,
}

impl Cable {
    pub(crate) fn to<S, F>(connect: impl Fn() -> F + Send + 'static) -> Self
    where
        S: AsyncRead + AsyncWrite + Send + 'static,
        F: Future<Output = std::io::Result<S>> + Send + 'static,
    {
        let listener = RUNTIME.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        let (address, (state, watched)) = (
            listener.local_addr().unwrap(),
            watch::channel(State::default()),
        );
        let accept = async move {
            while let Ok((near, _)) = listener.accept().await {
                let _ = near.set_nodelay(true);
                let (far, watched) = (connect(), watched.clone());
                tokio::spawn(async move {
                    let ((near_in, near_out), (far_in, far_out)) =
                        (split(near), split(far.await.ok()?));
                    tokio::select! {
                        ended = carry(near_in, far_out, watched.clone()) => ended,
                        ended = carry(far_in, near_out, watched) => ended,
                    }
                });
            }
        };
        let mut listening = JoinSet::new();
        listening.spawn_on(accept, RUNTIME.handle());
        Self {
            address,
            state,
            _listening: listening,
        }
    }

    /// Nothing passes for so long, and neither end is told. Then what waited arrives late, or is lost
    /// with its connection.
    pub(crate) fn cut(&self, time: Duration, loses: bool) {
        let state = self.state.clone();
        state.send_modify(|state| state.cuts += 1);
        RUNTIME.spawn(async move {
            tokio::time::sleep(time).await;
            state.send_modify(|state| {
                state.cuts -= 1;
                state.losses += usize::from(loses);
            });
        });
    }

    pub(crate) fn is_whole(&self) -> bool {
        self.state.borrow().cuts == 0
    }
}

async fn carry(
    mut from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
    mut state: watch::Receiver<State>,
) -> Option<()> {
    let (mut buffer, losses) = (vec![0; 1 << 16], state.borrow().losses);
    loop {
        let count = from.read(&mut buffer).await.unwrap_or(0);
        let mended = *state.wait_for(|state| state.cuts == 0).await.ok()?;
        if count == 0 || mended.losses != losses {
            return None;
        }
        to.write_all(&buffer[..count]).await.ok()?;
    }
}
