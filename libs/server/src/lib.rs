//! What every Muhar process needs to listen, log and stop.

mod body;
mod listener;
mod process;
pub mod tls;

pub use body::{BodyError, read_body};
pub use listener::{Listener, Peer};
pub use process::{STOP_WITH_PARENT, Stop, repeat, run};
