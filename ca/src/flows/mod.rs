//! What the CA does for the KMS and for the public.

pub(crate) mod issuing;
pub(crate) mod publishing;
