//! What every Muhar process needs to listen, log and stop.

mod body;
mod listener;
mod live;
mod process;
mod rate;
pub mod tls;

pub use body::{BodyError, content_type, read_body};
pub use listener::{Listener, Peer, network};
pub use live::Live;
pub use process::{Logs, REFUSED, STOP_WITH_PARENT, Stop, repeat, run};
pub use rate::Rate;
