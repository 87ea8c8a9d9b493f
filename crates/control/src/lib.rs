//! How a running gateway is watched and changed: the HTTP API, metrics, the dashboard and saved state.

mod api;
mod client;
mod dashboard;
mod guard;
mod metrics;
mod refusal;
mod server;
mod state;
mod steward;
mod tls;

pub use axum::http::Method;
pub use client::{Answer, Client};
pub use guard::{Guard, Peer};
pub use refusal::Refusal;
pub use server::{Listener, Service};
pub use steward::{Plan, Steward};
