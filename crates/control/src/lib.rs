//! How a running gateway is watched and changed: the HTTP API, metrics, the dashboard and the state file.

mod api;
mod auth;
mod client;
mod dashboard;
mod deprecated;
mod effective;
mod error;
mod events;
mod graphs;
mod manager;
mod metrics;
mod server;
mod service;
mod state;
mod tls;

pub use api::StreamName;
pub use auth::{Auth, Peer};
pub use axum::http::Method;
pub use client::{Answer, Client, ClientError};
#[expect(deprecated, reason = "these are kept for other programs")]
pub use deprecated::{Guard, Plan, Refusal, Steward};
pub use effective::{EffectiveConfig, LoadError, OverlayError};
pub use error::ApiError;
pub use manager::ConfigManager;
pub use server::{Listener, ServerError};
pub use service::Service;
pub use state::StateError;
pub use tls::TlsError;
