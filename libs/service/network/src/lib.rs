//! Listeners, their limits and their stopping; and, in [`link`], the calls between services.

mod body;
pub mod link;
mod listener;
mod live;
mod metrics;
mod rate;
mod stop;

pub use body::{BodyError, content_type, read_body};
pub use listener::{Listener, Peer, network};
pub use live::Live;
pub use metrics::REQUEST_SECONDS;
pub use muhar_tls as tls;
pub use rate::Rate;
pub use stop::{Stop, repeat};
