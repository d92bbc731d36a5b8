//! The public server: ASP interfaces, signer pages and callbacks (Remote 4).
//!
//! The other services do not trust it. It carries sealed credentials that it cannot open.

mod admission;
mod asp;
mod banks;
mod catch_up;
mod certificates;
mod checkpoints;
mod esp;
mod history;
mod limits;
mod lost_keys;
mod news;
mod notices;
mod operator;
mod outbox;
mod pages;
mod schema;
mod server;
mod settings;
mod signatures;
mod signer;
mod transactions;
mod turns;
pub mod validation;

pub use asp::registry::{Asp, Registry};
pub use operator::esp_request;
pub use pages::assets::STYLESHEET;
pub use server::serve;
pub use settings::Settings;

use self::certificates::Certificates;
use self::esp::Esp;
use self::transactions::Transactions;

/// What every handler shares.
struct Kms {
    /// The ESP's name, as signers see it.
    name: String,
    hosting: muhar_protocol::Hosting,
    esp: muhar_network::Live<Esp>,
    log: muhar_audit_writer::Log,
    clock: muhar_lifecycle::Clock,
    board: checkpoints::Board,
    asps: Registry,
    transactions: Transactions,
    certificates: Certificates,
    signatures: signatures::Signatures,
    limits: limits::Limits,
    sam: muhar_network::link::Client,
    kyc: muhar_network::link::Client,
    ca: muhar_network::link::Client,
    sam_key: muhar_pki::PublicKey,
    kyc_key: muhar_pki::PublicKey,
}
