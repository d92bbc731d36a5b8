//! Keeps the index of certificates, the SAM and the CA in step.

mod enrolments;
mod lost_keys;
mod notices;

use std::sync::Arc;

use muhar_database::Store;
use muhar_lifecycle::Clock;
use muhar_network::Live;
use muhar_network::link::Client;

use crate::clients::identities::Identities;
use crate::records::certificates::Certificates;

pub(crate) struct Reconciler {
    pub(crate) store: Store,
    pub(crate) clock: Clock,
    pub(crate) certificates: Arc<Certificates>,
    pub(crate) sam: Arc<Client>,
    pub(crate) ca: Arc<Client>,
    pub(crate) identities: Live<Identities>,
}
