//! The gateway's own routes.

use std::time::Duration;

use axum::body::Bytes;
use axum::extract::rejection::QueryRejection;
use axum::extract::{Path, Query, Request, State};
use axum::http::{StatusCode, header};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use dataplane::{Basis, Side};
use serde::Deserialize;
use serde_json::Value;
use tokio::sync::OwnedSemaphorePermit;

use crate::{Refusal, Service, metrics};

const LONGEST_RECORDING: f64 = 10.0;

pub(crate) fn routes(service: Service) -> Router {
    Router::new()
        .route("/healthz", get(health))
        .route("/metrics", get(metrics))
        .route("/api/v1/status", get(status))
        .route("/api/v1/reload", post(reload))
        .route("/api/v1/streams", get(tables))
        .route("/api/v1/streams/{name}", get(table).put(put).delete(delete))
        .route("/api/v1/streams/{name}/sdp", get(description))
        .route("/api/v1/streams/{name}/recording", post(record))
        .route_layer(middleware::from_fn_with_state(service.clone(), guard))
        .with_state(service)
}

/// By method, so that no route can be left out.
async fn guard(State(service): State<Service>, request: Request, next: Next) -> Result<Response, Refusal> {
    if !request.method().is_safe() {
        service.guard.admits(request.headers())?;
    }
    Ok(next.run(request).await)
}

async fn health(State(service): State<Service>) -> (StatusCode, String) {
    match service.steward.remote().ailment() {
        None => (StatusCode::OK, "ok\n".into()),
        Some(ailment) => (StatusCode::SERVICE_UNAVAILABLE, ailment + "\n"),
    }
}

async fn metrics(State(service): State<Service>) -> Result<impl IntoResponse, Refusal> {
    let text = metrics::encode(service.steward.remote().report()).map_err(Refusal::failed)?;
    Ok(([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text))
}

async fn status(State(service): State<Service>) -> Response {
    Json(&*service.steward.remote().report()).into_response()
}

async fn reload(State(service): State<Service>) -> Result<Json<Value>, Refusal> {
    service.work(|steward| steward.reload()).await.map(Json)
}

async fn tables(State(service): State<Service>) -> Json<Value> {
    Json(service.steward.remote().report().streams.iter().map(|stream| stream.config.table.clone()).collect())
}

async fn table(State(service): State<Service>, Path(name): Path<String>) -> Result<Json<Value>, Refusal> {
    let report = service.steward.remote().report();
    Ok(Json(report.stream(&name).ok_or_else(|| Refusal::no_stream(&name))?.config.table.clone()))
}

async fn put(
    State(service): State<Service>,
    Path(name): Path<String>,
    body: Bytes,
) -> Result<Response, Refusal> {
    let body = body.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(&body);
    let sent: Value = serde_json::from_slice(body)
        .map_err(|error| Refusal::invalid(format!("the body is not JSON: {error}")))?;
    let answer = serde_json::json!({ "name": name });
    let is_new = service.work(move |steward| steward.put(&name, sent)).await?;
    Ok((if is_new { StatusCode::CREATED } else { StatusCode::OK }, Json(answer)).into_response())
}

async fn delete(State(service): State<Service>, Path(name): Path<String>) -> Result<StatusCode, Refusal> {
    service.work(move |steward| steward.delete(&name)).await.map(|()| StatusCode::NO_CONTENT)
}

async fn description(State(service): State<Service>, Path(name): Path<String>) -> Result<Response, Refusal> {
    let report = service.steward.remote().report();
    let known = report.stream(&name).ok_or_else(|| Refusal::no_stream(&name))?.description.as_ref();
    let known = known.filter(|known| known.basis != Basis::Presumption).ok_or(Refusal::new(
        StatusCode::CONFLICT,
        "what the stream carries is not known yet: that takes two pictures, or an SDP for its input",
    ))?;
    Ok(([(header::CONTENT_TYPE, "application/sdp")], known.description.to_string()).into_response())
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RecordingWish {
    seconds: Option<f64>,
    #[serde(default)]
    side: Side,
}

/// The next recording may start only when this one's memory has been freed.
struct Download {
    pcap: Vec<u8>,
    _turn: OwnedSemaphorePermit,
}

impl AsRef<[u8]> for Download {
    fn as_ref(&self) -> &[u8] {
        &self.pcap
    }
}

async fn record(
    State(service): State<Service>,
    Path(name): Path<String>,
    wish: Result<Query<RecordingWish>, QueryRejection>,
) -> Result<Response, Refusal> {
    let Query(wish) = wish.map_err(|rejection| Refusal::invalid(rejection.body_text()))?;
    let seconds =
        Some(wish.seconds.unwrap_or(2.0)).filter(|&seconds| seconds > 0.0 && seconds <= LONGEST_RECORDING);
    let seconds = seconds
        .ok_or(Refusal::invalid(format!("`seconds` must be over 0 and at most {LONGEST_RECORDING}")))?;
    service.steward.remote().report().stream(&name).ok_or_else(|| Refusal::no_stream(&name))?;
    let busy = |_| {
        Refusal::new(
            StatusCode::CONFLICT,
            "another recording is under way; try again when it has been fetched",
        )
    };
    let turn = service.recording.clone().try_acquire_owned().map_err(busy)?;
    let letters =
        name.chars().map(|letter| if letter.is_ascii_alphanumeric() || letter == '-' { letter } else { '_' });
    let disposition = format!("attachment; filename=\"{}.pcap\"", String::from_iter(letters));
    let record = move |steward: &crate::Steward| {
        let recording = steward.remote().record(&name, wish.side, Duration::from_secs_f64(seconds));
        recording.map(|recording| (recording, turn)).map_err(Refusal::conflict)
    };
    let (recording, turn) = service.work(record).await?;
    let headers = [
        ("content-type", "application/vnd.tcpdump.pcap".to_owned()),
        ("content-disposition", disposition),
        ("x-xsgate-cut-short", recording.is_cut_short.to_string()),
    ];
    Ok((headers, Bytes::from_owner(Download { pcap: recording.pcap, _turn: turn })).into_response())
}
