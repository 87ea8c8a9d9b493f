//! `GET /api/v1/streams/NAME/thumbnail`.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::get;
use control::{ApiError, Service, StreamName};
use model::{GatewayHandle, Side, StreamReport};
use tokio::sync::Mutex;

/// So many frame periods hold a whole picture wherever they start, even if the worker is held up.
const SAMPLED_FRAMES: u64 = 4;
const PCAP_HEADER: usize = 24;
const MIN_SAMPLE: Duration = Duration::from_millis(100);
const MAX_SAMPLE: Duration = Duration::from_secs(2);

pub(crate) fn routes(service: Service) -> Router {
    Router::new().route("/api/v1/streams/{name}/thumbnail", get(serve)).with_state((service, Arc::default()))
}

async fn serve(
    State((service, turn)): State<(Service, Arc<Mutex<()>>)>,
    StreamName { name, .. }: StreamName,
    headers: HeaderMap,
) -> Result<impl IntoResponse, ApiError> {
    service.auth.authorize(&headers)?;
    // One decoder runs at a time, and keeps its turn even if its client leaves.
    let turn = turn.lock_owned().await;
    let jpeg = service.work(move |manager| {
        let _turn = turn;
        take(manager.gateway(), &name)
    });
    Ok(([(header::CONTENT_TYPE, "image/jpeg")], jpeg.await?))
}

fn take(gateway: &GatewayHandle, name: &str) -> Result<Vec<u8>, ApiError> {
    let report = gateway.report();
    let stream =
        report.stream(name).ok_or_else(|| ApiError::not_found(format!("there is no stream {name:?}")))?;
    let no_picture = |reason: &str| ApiError::Conflict(format!("there is no picture: {reason}"));
    if stream.config.description.as_ref().is_some_and(|description| description.payload_format().is_none()) {
        return Err(no_picture("the stream does not carry JPEG XS"));
    }
    if stream.status.counters.packets_in == 0 || stream.alarms.contains(&model::AlarmKind::NoSignal) {
        return Err(no_picture("the stream has no signal"));
    }
    let (side, flow, protection) =
        flow_to_sample(stream).ok_or_else(|| no_picture("the stream is turned off"))?;
    let frames =
        stream.status.format.and_then(|format| format.rate).map_or(0, |rate| rate.nanos(SAMPLED_FRAMES));
    let sample = gateway.sample(name, side, Duration::from_nanos(frames).clamp(MIN_SAMPLE, MAX_SAMPLE))?;
    if sample.pcap.len() <= PCAP_HEADER {
        return Err(no_picture("the stream is sending none"));
    }
    let jpeg = super::run_decoder(&sample.pcap, |command| {
        if let Some(keys) = &protection.flow.keys {
            command.arg("--srtp-key-file").arg(keys.path());
        }
        command.arg("--flow").arg(flow.0.to_string())
    });
    jpeg.map_err(|error| ApiError::new(StatusCode::CONFLICT, format!("{error:#}")))
}

/// An output shows what is on air. The input stands in for outputs that are encrypted or do not send.
fn flow_to_sample(stream: &StreamReport) -> Option<(Side, config::Flow, &config::Protection)> {
    let config = &stream.config;
    let sending = config
        .protected_outputs()
        .zip(&stream.outputs)
        .filter(|(_, report)| report.enabled && report.mac.is_some());
    let outputs = sending.map(|((output, protection), _)| (Side::Output, output.address, protection));
    let on_air = if stream.status.on_air() == engine::Source::Main { &config.inputs } else { &config.backup };
    let inputs = on_air
        .iter()
        .filter(|input| input.enabled)
        .map(|input| (Side::Input, input.address, &input.protection));
    outputs.chain(inputs).min_by_key(|(.., protection)| protection.flow.keys.is_some())
}
