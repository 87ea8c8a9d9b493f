//! The gateway as an NMOS node: IS-04 v1.3 and IS-05 v1.1, with BCP-004-01 and BCP-006-01.
//!
//! What is active is always read from the running gateway, and changed only through its `ConfigManager`, so NMOS, the
//! HTTP API and the configuration file cannot disagree.

mod advert;
mod catalogue;
mod connection;
mod discovery;
mod dns_sd;
mod fec;
mod identity;
mod media;
mod node;
mod parameters;
mod registration;
mod resources;
mod routes;
mod state;
mod tai;

pub use node::Node;
