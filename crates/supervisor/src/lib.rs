//! The control thread of a running gateway: its stream table, admission, host protocols and alarms.

mod admission;
mod gateway;
mod host;
mod monitor;
mod origin;
mod routes;
mod rtp_identity;
mod sdp_publisher;
mod srtp_sessions;
mod stream_table;
mod tai_clock;
mod warnings;

pub use gateway::Gateway;
