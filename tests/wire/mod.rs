//! The Remote routes, against what real ASP software sends and needs.

mod accepted;
mod bad_requests;
mod emitted;
mod limits;
mod peers;
mod refused_signatures;
mod schemas;
