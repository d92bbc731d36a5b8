//! What the CA does for the KMS and for the public.

pub(crate) mod crls;
pub(crate) mod issuing;
pub(crate) mod keyring;
pub(crate) mod publishing;
pub(crate) mod registration;
pub(crate) mod responder;
