//! The gateway's own routes.

use std::time::Duration;

use axum::body::Bytes;
use axum::extract::rejection::QueryRejection;
use axum::extract::{Path, Query, Request, State};
use axum::http::{HeaderMap, StatusCode, header};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Extension, Json, Router};
use engine::Source;
use model::{Basis, Health, Side};
use serde::Deserialize;
use serde_json::Value;
use tokio::sync::OwnedSemaphorePermit;

use crate::auth::Peer;
use crate::error::ApiError;
use crate::events::{Event, Since};
use crate::manager::{ConfigManager, Requester, entity_tag};
use crate::metrics;
use crate::service::Service;

const MAX_RECORDING_SECONDS: f64 = 10.0;

pub(crate) fn routes(service: Service) -> Router {
    Router::new()
        .route("/healthz", get(health))
        .route("/metrics", get(metrics))
        .route("/api/v1/status", get(status))
        .route("/api/v1/gateway", get(gateway))
        .route("/api/v1/events", get(events))
        .route("/api/v1/reload", post(reload))
        .route("/api/v1/streams", get(tables))
        .route("/api/v1/streams/{name}", get(table).put(put).delete(delete))
        .route("/api/v1/streams/{name}/sdp", get(description))
        .route("/api/v1/streams/{name}/graphs", get(graphs))
        .route("/api/v1/streams/{name}/recording", post(record))
        .route("/api/v1/streams/{name}/source", post(select_source))
        .route_layer(middleware::from_fn_with_state(service.clone(), authorize))
        .with_state(service)
}

/// Authorizes by method rather than by route, so that no route can be left out.
async fn authorize(
    State(service): State<Service>,
    request: Request,
    next: Next,
) -> Result<Response, ApiError> {
    if !request.method().is_safe() {
        service.auth.authorize(request.headers())?;
    }
    Ok(next.run(request).await)
}

async fn health(State(service): State<Service>) -> (StatusCode, String) {
    let health = service.manager.gateway().health();
    (
        if health == Health::Ok { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE },
        format!("{health}\n"),
    )
}

async fn metrics(State(service): State<Service>) -> Result<impl IntoResponse, ApiError> {
    let text = metrics::encode(&service.manager.gateway().report()).map_err(ApiError::internal)?;
    Ok(([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text))
}

async fn status(State(service): State<Service>) -> Response {
    Json(&*service.manager.gateway().report()).into_response()
}

async fn gateway(State(service): State<Service>) -> Json<Value> {
    Json(serde_json::json!({ "name": service.manager.name, "version": env!("CARGO_PKG_VERSION") }))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct EventsQuery {
    since: Option<String>,
    stream: Option<String>,
    limit: Option<usize>,
}

async fn events(
    State(service): State<Service>,
    query: Result<Query<EventsQuery>, QueryRejection>,
) -> Result<Json<Vec<Event>>, ApiError> {
    let Query(query) = query.map_err(|rejection| ApiError::invalid(rejection.body_text()))?;
    let wrong = || ApiError::invalid("`since` must be an event's id, or a time such as 2030-01-31T12:00:00Z");
    let since = query.since.map(|text| Since::parse(&text).ok_or_else(wrong)).transpose()?;
    Ok(Json(service.manager.events.list(
        since.as_ref(),
        query.stream.as_deref(),
        query.limit.unwrap_or(usize::MAX),
    )))
}

async fn graphs(State(service): State<Service>, Path(name): Path<String>) -> Result<Json<Value>, ApiError> {
    service.manager.gateway().report().stream(&name).ok_or_else(|| ApiError::no_stream(&name))?;
    Ok(Json(service.manager.graphs().of(&name)))
}

async fn reload(
    State(service): State<Service>,
    Extension(Peer(peer)): Extension<Peer>,
) -> Result<Json<Value>, ApiError> {
    service.work(move |manager| manager.reload_by(Some(peer))).await.map(Json)
}

fn requester(Peer(address): Peer, headers: &HeaderMap) -> Requester {
    let text = |name| headers.get(name).map(|value| value.to_str().unwrap_or_default().to_owned());
    Requester { address, if_match: text(header::IF_MATCH), if_none_match: text(header::IF_NONE_MATCH) }
}

async fn tables(State(service): State<Service>) -> Json<Value> {
    Json(
        service.manager.gateway().report().streams.iter().map(|stream| stream.config.table.clone()).collect(),
    )
}

async fn table(State(service): State<Service>, Path(name): Path<String>) -> Result<Response, ApiError> {
    let report = service.manager.gateway().report();
    let stream = &report.stream(&name).ok_or_else(|| ApiError::no_stream(&name))?.config;
    Ok(([(header::ETAG, entity_tag(stream))], Json(&stream.table)).into_response())
}

async fn put(
    State(service): State<Service>,
    Path(name): Path<String>,
    Extension(peer): Extension<Peer>,
    headers: HeaderMap,
    body: Bytes,
) -> Result<Response, ApiError> {
    let body = body.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(&body);
    let sent: Value = serde_json::from_slice(body)
        .map_err(|error| ApiError::invalid(format!("the body is not JSON: {error}")))?;
    let answer = serde_json::json!({ "name": name });
    let is_new = service.work(move |manager| manager.put(&name, sent, &requester(peer, &headers))).await?;
    Ok((if is_new { StatusCode::CREATED } else { StatusCode::OK }, Json(answer)).into_response())
}

async fn delete(
    State(service): State<Service>,
    Path(name): Path<String>,
    Extension(peer): Extension<Peer>,
    headers: HeaderMap,
) -> Result<StatusCode, ApiError> {
    service
        .work(move |manager| manager.delete(&name, &requester(peer, &headers)))
        .await
        .map(|()| StatusCode::NO_CONTENT)
}

async fn description(State(service): State<Service>, Path(name): Path<String>) -> Result<Response, ApiError> {
    let report = service.manager.gateway().report();
    let stream = report.stream(&name).ok_or_else(|| ApiError::no_stream(&name))?;
    let is_known = stream.description.as_ref().is_some_and(|known| known.basis != Basis::Presumption);
    let text = is_known.then(|| service.manager.gateway().give_out_sdp(stream)).flatten().ok_or(
        ApiError::Conflict(
            "what the stream carries is not known yet: that takes two pictures, or an SDP for its input"
                .into(),
        ),
    )?;
    Ok(([(header::CONTENT_TYPE, "application/sdp")], text).into_response())
}

async fn select_source(
    State(service): State<Service>,
    Path(name): Path<String>,
    Extension(Peer(peer)): Extension<Peer>,
    body: Bytes,
) -> Result<Json<Value>, ApiError> {
    let sent: Value = serde_json::from_slice(&body).unwrap_or_default();
    let source = match sent["use"].as_str().filter(|_| sent.as_object().is_some_and(|keys| keys.len() == 1)) {
        Some("main") => Some(Source::Main),
        Some("backup") => Some(Source::Backup),
        Some("auto") => None,
        _ => {
            return Err(ApiError::invalid(
                r#"the body must be {"use": "main"}, {"use": "backup"} or {"use": "auto"}"#,
            ));
        }
    };
    let mut event = Event::new(
        "change",
        Some(&name),
        format!("stream {name}: its source is set to {} by {peer}", sent["use"]),
    );
    event.by = Some(peer.to_string());
    let select = move |manager: &ConfigManager| {
        manager.gateway().select_source(&name, source)?;
        manager.events.record(vec![event]);
        Ok(())
    };
    service.work(select).await?;
    Ok(Json(sent))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct RecordingQuery {
    seconds: Option<f64>,
    #[serde(default)]
    side: Side,
}

/// The next recording may start only when this one's memory has been freed.
struct Download {
    pcap: Vec<u8>,
    _permit: OwnedSemaphorePermit,
}

impl AsRef<[u8]> for Download {
    fn as_ref(&self) -> &[u8] {
        &self.pcap
    }
}

async fn record(
    State(service): State<Service>,
    Path(name): Path<String>,
    query: Result<Query<RecordingQuery>, QueryRejection>,
) -> Result<Response, ApiError> {
    let Query(query) = query.map_err(|rejection| ApiError::invalid(rejection.body_text()))?;
    let seconds = Some(query.seconds.unwrap_or(2.0))
        .filter(|&seconds| seconds > 0.0 && seconds <= MAX_RECORDING_SECONDS);
    let seconds = seconds
        .ok_or(ApiError::invalid(format!("`seconds` must be over 0 and at most {MAX_RECORDING_SECONDS}")))?;
    service.manager.gateway().report().stream(&name).ok_or_else(|| ApiError::no_stream(&name))?;
    let busy =
        |_| ApiError::Conflict("another recording is under way; try again when it has been fetched".into());
    let permit = service.recording.clone().try_acquire_owned().map_err(busy)?;
    let letters =
        name.chars().map(|letter| if letter.is_ascii_alphanumeric() || letter == '-' { letter } else { '_' });
    let disposition = format!("attachment; filename=\"{}.pcap\"", String::from_iter(letters));
    let record = move |manager: &ConfigManager| {
        let recording = manager.gateway().capture(&name, query.side, Duration::from_secs_f64(seconds));
        Ok((recording?, permit))
    };
    let (recording, permit) = service.work(record).await?;
    let headers = [
        ("content-type", "application/vnd.tcpdump.pcap".to_owned()),
        ("content-disposition", disposition),
        ("x-xsgate-cut-short", recording.is_cut_short.to_string()),
    ];
    Ok((headers, Bytes::from_owner(Download { pcap: recording.pcap, _permit: permit })).into_response())
}
