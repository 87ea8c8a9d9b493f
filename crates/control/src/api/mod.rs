//! The gateway's own routes. One list makes both the router and its OpenAPI description.

mod handlers;
mod openapi;

use std::sync::LazyLock;

use axum::extract::{Request, State};
use axum::handler::Handler;
use axum::http::{Method, StatusCode};
use axum::middleware::{self, Next};
use axum::response::Response;
use axum::routing::on;
use axum::{Json, Router};
use config::Stream;
use model::Report;
use serde_json::{Map, Value};

pub use self::handlers::StreamName;
use self::handlers::{EventsQuery, Identity, RecordingQuery, SourceChoice};
use self::openapi::{Description, Operation};
use crate::error::ApiError;
use crate::events::Event;
use crate::graphs::StreamGraphs;
use crate::manager::Difference;
use crate::service::Service;

const STREAM: &str = "/api/v1/streams/{name}";
const IF_MATCH: &str = "The `ETag` that was read. The request is refused if the stream has changed since.";
const CHANGED: &str = "The stream is not as `If-Match` or `If-None-Match` requires.";
const NOT_SAVED: &str = "The state file cannot be written, so nothing has changed.";

pub(crate) fn routes(service: Service) -> Router {
    Api::new()
        .router
        .route_layer(middleware::from_fn_with_state(service.clone(), authorize))
        .method_not_allowed_fallback(async || {
            ApiError::new(StatusCode::METHOD_NOT_ALLOWED, "this route does not take that method")
        })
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

async fn openapi() -> Json<&'static Value> {
    static DOCUMENT: LazyLock<Value> = LazyLock::new(|| Api::new().description.into_document());
    Json(&DOCUMENT)
}

struct Api {
    router: Router<Service>,
    description: Description,
}

impl Api {
    fn new() -> Self {
        let mut api = Self { router: Router::new(), description: Description::new() };
        api.add_gateway_routes();
        api.add_table_routes();
        api.add_stream_routes();
        api
    }

    fn route<T: 'static>(
        &mut self,
        method: Method,
        path: &str,
        handler: impl Handler<T, Service>,
    ) -> Operation<'_> {
        let filter = method.clone().try_into().expect("the method is one of HTTP's own");
        self.router = std::mem::take(&mut self.router).route(path, on(filter, handler));
        self.description.operation(&method, path)
    }

    fn add_gateway_routes(&mut self) {
        self.route(Method::GET, "/healthz", handlers::health)
            .named("getHealth", "Say whether the gateway's threads are running")
            .replies_as(200, "They are.", "text/plain")
            .replies_as(503, "A worker or the control thread has stalled.", "text/plain");
        self.route(Method::GET, "/metrics", handlers::metrics)
            .named("getMetrics", "Read the metrics")
            .replies_as(200, "The metrics, in the text format of Prometheus.", "text/plain");
        self.route(Method::GET, "/api/v1/openapi.json", openapi)
            .named("getOpenApi", "Read this description")
            .replies::<Map<String, Value>>(200, "The description.");
        self.route(Method::GET, "/api/v1/status", handlers::status)
            .named("getStatus", "Read the report")
            .replies::<Report>(200, "The report, at most 0.3 s old.");
        self.route(Method::GET, "/api/v1/gateway", handlers::gateway)
            .named("getGateway", "Read the gateway's name and version")
            .replies::<Identity>(200, "The name and the version.");
        self.route(Method::GET, "/api/v1/events", handlers::events)
            .named("listEvents", "List the events")
            .query::<EventsQuery>()
            .replies::<Vec<Event>>(200, "The events, with the newest last.");
        self.route(Method::POST, "/api/v1/reload", handlers::reload)
            .named("reload", "Read the configuration file again")
            .replies::<Difference>(200, "The file has been applied.")
            .refuses(400, "The file is invalid.")
            .refuses(409, "The running gateway cannot take the change.")
            .refuses(500, NOT_SAVED);
    }

    fn add_table_routes(&mut self) {
        self.route(Method::GET, "/api/v1/streams", handlers::tables)
            .named("listStreams", "List the streams' tables")
            .replies::<Vec<Stream>>(200, "The tables, as they were written.");
        self.route(Method::GET, STREAM, handlers::table)
            .named("getStream", "Read a stream's table")
            .replies::<Stream>(200, "The table, as it was written.")
            .reply_header(200, "ETag", "The version of the table, for `If-Match`.");
        self.route(Method::PUT, STREAM, handlers::put)
            .named("putStream", "Add or replace a stream")
            .header("If-Match", IF_MATCH)
            .header("If-None-Match", "With `*`, the request is refused if the stream exists.")
            .body::<Stream>()
            .replies::<StreamName>(200, "The stream has been replaced.")
            .replies::<StreamName>(201, "The stream has been added.")
            .refuses(413, "The body is too long.")
            .refuses(409, "The running gateway cannot take the stream, for example for want of buffers.")
            .refuses(412, CHANGED)
            .refuses(500, NOT_SAVED);
        self.route(Method::DELETE, STREAM, handlers::delete)
            .named("deleteStream", "Remove a stream")
            .header("If-Match", IF_MATCH)
            .replies_empty(204, "The stream has been removed.")
            .refuses(409, "The running gateway cannot take the change.")
            .refuses(412, CHANGED)
            .refuses(500, NOT_SAVED);
    }

    fn add_stream_routes(&mut self) {
        self.route(Method::GET, &format!("{STREAM}/sdp"), handlers::description)
            .named("getSdp", "Read the SDP of a stream's output")
            .replies_as(200, "The SDP.", "application/sdp")
            .refuses(409, "What the stream carries is not known yet.");
        self.route(Method::GET, &format!("{STREAM}/graphs"), handlers::graphs)
            .named("getGraphs", "Read the last hour of a stream's rate, loss and latency")
            .replies::<StreamGraphs>(200, "The graphs.");
        self.route(Method::POST, &format!("{STREAM}/recording"), handlers::record)
            .named("record", "Record a stream's packets")
            .query::<RecordingQuery>()
            .replies_as(200, "A pcap file.", "application/vnd.tcpdump.pcap")
            .reply_header(200, "X-Xsgate-Cut-Short", "`true` if the recording ran out of room.")
            .refuses(409, "Another recording is under way, or the gateway cannot record now.");
        self.route(Method::POST, &format!("{STREAM}/source"), handlers::select_source)
            .named("chooseSource", "Put a stream's main source or its backup on air")
            .body::<SourceChoice>()
            .replies::<SourceChoice>(200, "The choice has been taken.")
            .refuses(409, "The stream has no backup, or the gateway cannot switch now.");
        // The binary serves this route, because the decoder is a process of the binary.
        self.description
            .operation(&Method::GET, &format!("{STREAM}/thumbnail"))
            .named("getThumbnail", "Decode one of a stream's pictures")
            .needs_token()
            .replies_as(200, "A JPEG of up to 480 pixels a side.", "image/jpeg")
            .refuses(409, "There is no picture, or it cannot be decoded.");
    }
}
