//! The public server: ASP interfaces, signer pages and callbacks (Remote 4).
//!
//! The other services do not trust it. It carries sealed credentials that it cannot open.
//!
//! Each layer uses only those below it:
//!
//! - `commands` and `settings`: what `muhar kms` runs. They build the parts and hand them out.
//! - `routes`: HTTP handlers and pages.
//! - `flows`: the steps of each request and background job.
//! - `clients`: calls to the ESP's key, ASPs' endpoints, OCSP responders, CRL servers and TSAs.
//! - `rules`: limits, sessions, the choice of a certificate, and the wording of refusals.
//! - `records`: the tables, and all SQL.

mod clients;
mod commands;
mod flows;
mod records;
mod routes;
mod rules;
mod settings;

pub use clients::validation;
pub use commands::operator::{Message, esp_request, stored_message};
pub use commands::serve::serve;
pub use records::asps::{Asp, Registry};
pub use routes::pages::assets::STYLESHEET;
pub use settings::Settings;
