//! The gateway as an NMOS node: IS-04 v1.3, IS-05 v1.1 and IS-12 v1.0, with BCP-002-01, -004-01, -006-01 and -008.
//!
//! What is active is always read from the running gateway, and changed only through its `ConfigManager`, so NMOS, the
//! HTTP API and the configuration file cannot disagree.

mod advert;
mod catalogue;
mod connection;
mod discovery;
mod dns_sd;
mod fec;
mod groups;
mod identity;
mod media;
mod node;
mod parameters;
mod registration;
mod resources;
mod routes;
mod rtcp;
mod state;
mod status;
mod tai;

pub use node::Node;
