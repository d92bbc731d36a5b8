//! What every Muhar process needs to listen, log and stop.

mod body;
mod listener;
mod process;
mod rate;
pub mod tls;

pub use body::{BodyError, content_type, read_body};
pub use listener::{Listener, Peer, network};
pub use process::{STOP_WITH_PARENT, Stop, repeat, run};
pub use rate::Rate;
