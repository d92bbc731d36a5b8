//! The public server: ASP interfaces, signer pages and callbacks (Remote 4).
//!
//! The other services do not trust it. It carries sealed credentials that it cannot open.

mod clients;
mod commands;
mod flows;
mod records;
mod routes;
mod rules;
mod settings;

use std::sync::Arc;

pub use clients::validation;
pub use commands::serve::serve;
pub use commands::service::esp_request;
pub use records::asps::{Asp, Registry};
pub use routes::pages::assets::STYLESHEET;
pub use settings::Settings;

use self::clients::esp::Esp;
use self::flows::signatures;
use self::flows::transactions::Transactions;
use self::records::certificates::Certificates;
use self::rules::limits;

/// What every handler shares.
struct Kms {
    /// The ESP's name, as signers see it.
    name: String,
    hosting: muhar_protocol::Hosting,
    esp: muhar_network::Live<Esp>,
    log: muhar_audit_writer::Log,
    clock: muhar_lifecycle::Clock,

    asps: Registry,
    transactions: Arc<Transactions>,
    mac_key: Arc<records::mac_key::MacKey>,
    certificates: Arc<Certificates>,
    reconciler: Arc<flows::reconciliation::Reconciler>,
    signatures: signatures::Signatures,
    limits: Arc<limits::Limits>,
    sam: Arc<muhar_network::link::Client>,
    kyc: Arc<muhar_network::link::Client>,

    ca: Arc<muhar_network::link::Client>,
    sam_key: muhar_pki::PublicKey,
    kyc_key: muhar_pki::PublicKey,
}
