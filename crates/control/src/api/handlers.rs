//! What each of the gateway's own routes does.

use std::time::Duration;

use axum::body::Bytes;
use axum::extract::rejection::QueryRejection;
use axum::extract::{FromRequestParts, Path, Query, State};
use axum::http::request::Parts;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use engine::Source;
use model::{Basis, Health, Side};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::sync::OwnedSemaphorePermit;

use crate::auth::Peer;
use crate::error::ApiError;
use crate::events::{Event, Since};
use crate::graphs::StreamGraphs;
use crate::manager::{ConfigManager, Requester, entity_tag};
use crate::metrics;
use crate::service::Service;

const MAX_RECORDING_SECONDS: f64 = 10.0;

/// The name of the stream in a route's path.
#[derive(Serialize, JsonSchema)]
#[non_exhaustive]
pub struct StreamName {
    /// The stream's name.
    pub name: String,
}

impl<S: Send + Sync> FromRequestParts<S> for StreamName {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, ApiError> {
        let path = Path::from_request_parts(parts, state).await;
        path.map(|Path(name)| Self { name }).map_err(|_| ApiError::invalid("the stream's name is not UTF-8"))
    }
}

pub(super) async fn health(State(service): State<Service>) -> (StatusCode, String) {
    let health = service.manager.gateway().health();
    (
        if health == Health::Ok { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE },
        format!("{health}\n"),
    )
}

pub(super) async fn metrics(State(service): State<Service>) -> Result<impl IntoResponse, ApiError> {
    let text = metrics::encode(&service.manager.gateway().report()).map_err(ApiError::internal)?;
    Ok(([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text))
}

pub(super) async fn status(State(service): State<Service>) -> Response {
    Json(&*service.manager.gateway().report()).into_response()
}

/// Which gateway this is.
#[derive(Serialize, JsonSchema)]
pub(super) struct Identity {
    name: String,
    /// The version of xsgate.
    version: &'static str,
}

pub(super) async fn gateway(State(service): State<Service>) -> Json<Identity> {
    Json(Identity { name: service.manager.name.clone(), version: env!("CARGO_PKG_VERSION") })
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct EventsQuery {
    /// Only the events after this `id`, or after this time in RFC 3339 or in seconds since 1970.
    since: Option<String>,
    /// Only the events of this stream.
    stream: Option<String>,
    /// Only so many of the newest events.
    limit: Option<usize>,
}

pub(super) async fn events(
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

pub(super) async fn graphs(
    State(service): State<Service>,
    StreamName { name }: StreamName,
) -> Result<Json<StreamGraphs>, ApiError> {
    service.manager.gateway().report().stream(&name).ok_or_else(|| ApiError::no_stream(&name))?;
    Ok(Json(service.manager.graphs().of(&name)))
}

pub(super) async fn reload(
    State(service): State<Service>,
    Extension(Peer(peer)): Extension<Peer>,
) -> Result<Json<Value>, ApiError> {
    service.work(move |manager| manager.reload_by(Some(peer))).await.map(Json)
}

fn requester(Peer(address): Peer, headers: &HeaderMap) -> Requester {
    let text = |name| headers.get(name).map(|value| value.to_str().unwrap_or_default().to_owned());
    Requester { address, if_match: text(header::IF_MATCH), if_none_match: text(header::IF_NONE_MATCH) }
}

pub(super) async fn tables(State(service): State<Service>) -> Json<Value> {
    Json(
        service.manager.gateway().report().streams.iter().map(|stream| stream.config.table.clone()).collect(),
    )
}

pub(super) async fn table(
    State(service): State<Service>,
    StreamName { name }: StreamName,
) -> Result<Response, ApiError> {
    let report = service.manager.gateway().report();
    let stream = &report.stream(&name).ok_or_else(|| ApiError::no_stream(&name))?.config;
    Ok(([(header::ETAG, entity_tag(stream))], Json(&stream.table)).into_response())
}

pub(super) async fn put(
    State(service): State<Service>,
    StreamName { name }: StreamName,
    Extension(peer): Extension<Peer>,
    headers: HeaderMap,
    body: Bytes,
) -> Result<Response, ApiError> {
    let body = body.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(&body);
    let sent: Value = serde_json::from_slice(body)
        .map_err(|error| ApiError::invalid(format!("the body is not JSON: {error}")))?;
    let answer = StreamName { name: name.clone() };
    let is_new = service.work(move |manager| manager.put(&name, sent, &requester(peer, &headers))).await?;
    Ok((if is_new { StatusCode::CREATED } else { StatusCode::OK }, Json(answer)).into_response())
}

pub(super) async fn delete(
    State(service): State<Service>,
    StreamName { name }: StreamName,
    Extension(peer): Extension<Peer>,
    headers: HeaderMap,
) -> Result<StatusCode, ApiError> {
    service
        .work(move |manager| manager.delete(&name, &requester(peer, &headers)))
        .await
        .map(|()| StatusCode::NO_CONTENT)
}

pub(super) async fn description(
    State(service): State<Service>,
    StreamName { name }: StreamName,
) -> Result<Response, ApiError> {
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

/// Which of a stream's sources is to be on air.
#[derive(Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct SourceChoice {
    r#use: Choice,
}

#[derive(Clone, Copy, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[schemars(inline)]
enum Choice {
    Main,
    Backup,
    Auto,
}

pub(super) async fn select_source(
    State(service): State<Service>,
    StreamName { name }: StreamName,
    Extension(Peer(peer)): Extension<Peer>,
    body: Bytes,
) -> Result<Json<SourceChoice>, ApiError> {
    let wrong =
        |_| ApiError::invalid(r#"the body must be {"use": "main"}, {"use": "backup"} or {"use": "auto"}"#);
    let sent: SourceChoice = serde_json::from_slice(&body).map_err(wrong)?;
    let source = match sent.r#use {
        Choice::Main => Some(Source::Main),
        Choice::Backup => Some(Source::Backup),
        Choice::Auto => None,
    };
    let mut event = Event::new(
        "change",
        Some(&name),
        format!("stream {name}: its source is set to {} by {peer}", serde_json::json!(sent.r#use)),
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

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct RecordingQuery {
    /// How long to record. The default is 2.
    #[schemars(range(max = MAX_RECORDING_SECONDS))]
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

pub(super) async fn record(
    State(service): State<Service>,
    StreamName { name }: StreamName,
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
