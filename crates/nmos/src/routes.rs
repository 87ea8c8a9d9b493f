//! The routes under /x-nmos/, with or without a trailing slash.

use std::net::IpAddr;
use std::sync::Arc;

use axum::body::Bytes;
use axum::extract::State;
use axum::http::{HeaderMap, Method, StatusCode, Uri, header};
use axum::response::{IntoResponse, Response};
use axum::routing::any;
use axum::{Extension, Json, Router};
use control::{ApiError, Peer};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::catalogue::Key;
use crate::connection::Connections;
use crate::identity::Kind;
use crate::resources::TRANSPORT;
use crate::state::{NodeState, unknown};

const MAX_BULK_ITEMS: usize = config::MAX_STREAMS;

type Answer = Result<Response, ApiError>;

pub(crate) fn routes(connections: Arc<Connections>) -> Router {
    let paths = ["/x-nmos", "/x-nmos/", "/x-nmos/{*rest}"];
    paths
        .into_iter()
        .fold(Router::new(), |routes, path| routes.route(path, any(serve)))
        .with_state(connections)
}

fn json(value: Value) -> Answer {
    Ok(Json(value).into_response())
}

async fn serve(
    State(connections): State<Arc<Connections>>,
    Extension(Peer(peer)): Extension<Peer>,
    method: Method,
    uri: Uri,
    headers: HeaderMap,
    body: Bytes,
) -> Response {
    let node = connections.node.clone();
    let is_trusted = node.trusts(peer, &headers);
    // CORS lets a page of any origin read. It allows changes only if the client and the page are trusted, or the
    // gateway has a token that the page could send.
    let methods = match is_trusted || node.service.auth.has_token() {
        true => "GET, HEAD, OPTIONS, PATCH, POST, PUT",
        false => "GET, HEAD, OPTIONS",
    };
    let path: Vec<_> = uri.path().split('/').filter(|step| !step.is_empty()).skip(1).collect();
    let answer = match method {
        Method::OPTIONS => json(json!({})),
        Method::GET | Method::HEAD => read(&connections, &path).await,
        _ => match node.authorize(peer, &headers) {
            Ok(()) => write(connections, &method, &path, &body, peer).await,
            Err(error) => Err(error),
        },
    };
    let sharing = [
        (header::ACCESS_CONTROL_ALLOW_ORIGIN, "*"),
        (header::ACCESS_CONTROL_ALLOW_METHODS, methods),
        (header::ACCESS_CONTROL_ALLOW_HEADERS, "Accept, Authorization, Content-Type"),
    ];
    (sharing, answer).into_response()
}

fn nothing_here() -> ApiError {
    ApiError::not_found("there is nothing here")
}

fn connectable(list: &str) -> Result<Kind, ApiError> {
    Kind::of_list(list).filter(|&kind| kind >= Kind::Sender).ok_or_else(nothing_here)
}

async fn read(connections: &Connections, path: &[&str]) -> Answer {
    let node = &connections.node;
    match *path {
        [] => json(json!(["node/", "connection/"])),
        ["node"] => json(json!(["v1.3/"])),
        ["node", "v1.3", ref rest @ ..] => read_node(node, rest),
        ["connection"] => json(json!(["v1.1/"])),
        ["connection", "v1.1"] => json(json!(["bulk/", "single/"])),
        ["connection", "v1.1", "bulk" | "single"] => json(json!(["senders/", "receivers/"])),
        ["connection", "v1.1", "bulk", list] => {
            connectable(list).and(Err(ApiError::new(StatusCode::METHOD_NOT_ALLOWED, "this takes only POST")))
        }
        ["connection", "v1.1", "single", list] => {
            let kind = connectable(list)?;
            json(node.with_catalogue(|catalogue, _| {
                catalogue.list(kind).map(|(id, _)| format!("{id}/")).collect()
            }))
        }
        ["connection", "v1.1", "single", list, id, ref rest @ ..] => {
            read_endpoint(connections, &(connectable(list)?, id.into()), rest).await
        }
        _ => Err(nothing_here()),
    }
}

fn read_node(node: &NodeState, path: &[&str]) -> Answer {
    let kind = |list| Kind::of_list(list).ok_or_else(nothing_here);
    let key =
        match *path {
            [] => return json(json!(["self/", "sources/", "flows/", "devices/", "senders/", "receivers/"])),
            ["self"] => (Kind::Node, node.identity.id(Kind::Node, "")),
            [list] => {
                let kind = kind(list)?;
                return json(node.with_catalogue(|catalogue, _| {
                    catalogue.list(kind).map(|(_, it)| it.to_json()).collect()
                }));
            }
            [list, id] => (kind(list)?, id.into()),
            _ => return Err(nothing_here()),
        };
    json(
        node.with_catalogue(|catalogue, _| Some(catalogue.resources.get(&key)?.to_json()))
            .ok_or_else(|| unknown(&key))?,
    )
}

async fn read_endpoint(connections: &Connections, key: &Key, path: &[&str]) -> Answer {
    let node = &connections.node;
    let (_, active) = node.settings(key)?;
    match (path, key.0) {
        ([], Kind::Sender) => {
            json(json!(["constraints/", "staged/", "active/", "transportfile/", "transporttype/"]))
        }
        ([], _) => json(json!(["constraints/", "staged/", "active/", "transporttype/"])),
        (["constraints"], _) => json(active.constraints()),
        (["staged"], _) => json(connections.staged(key).await?),
        (["active"], _) => json(connections.active(key).await?),
        (["transporttype"], _) => json(TRANSPORT.into()),
        (["transportfile"], Kind::Sender) => {
            let text =
                node.with_stream(key, |stream, _| node.service.manager.gateway().give_out_sdp(stream))?;
            let text = text.ok_or(ApiError::not_found(
                "what a passthrough stream carries is known only from its input's SDP",
            ))?;
            Ok(([(header::CONTENT_TYPE, "application/sdp")], text).into_response())
        }
        _ => Err(nothing_here()),
    }
}

async fn write(
    connections: Arc<Connections>,
    method: &Method,
    path: &[&str],
    body: &[u8],
    peer: IpAddr,
) -> Answer {
    let unreadable = |error: serde_json::Error| {
        ApiError::invalid(format!("the body is not what this route takes: {error}"))
    };
    match (method.as_str(), path) {
        ("PATCH", &["connection", "v1.1", "single", list, id, "staged"]) => {
            let patch = ((connectable(list)?, id.into()), serde_json::from_slice(body).map_err(unreadable)?);
            let (status, answer) = connections.patch(vec![patch], peer).await?.remove(0)?;
            Ok((status, Json(answer)).into_response())
        }
        ("POST", &["connection", "v1.1", "bulk", list]) => {
            #[derive(Deserialize)]
            struct Item {
                id: String,
                params: Value,
            }
            let (kind, items) =
                (connectable(list)?, serde_json::from_slice::<Vec<Item>>(body).map_err(unreadable)?);
            if items.len() > MAX_BULK_ITEMS {
                return Err(ApiError::invalid(format!(
                    "a bulk request may hold at most {MAX_BULK_ITEMS} changes"
                )));
            }
            let outcomes = connections
                .patch(
                    items.iter().map(|item| ((kind, item.id.clone()), item.params.clone())).collect(),
                    peer,
                )
                .await?;
            let answer = |(Item { id, .. }, outcome): (&Item, Result<(StatusCode, _), ApiError>)| {
                match outcome {
                    Ok((status, _)) => json!({ "id": id, "code": status.as_u16() }),
                    Err(error) => {
                        json!({ "id": id, "code": error.status().as_u16(), "error": error.to_string(), "debug": null })
                    }
                }
            };
            json(items.iter().zip(outcomes).map(answer).collect())
        }
        ("PUT", ["node", "v1.3", "receivers", _, "target"]) => Err(ApiError::new(
            StatusCode::NOT_IMPLEMENTED,
            "IS-04 v1.3 deprecates this; use the Connection API",
        )),
        _ => read(&connections, path)
            .await
            .and(Err(ApiError::new(StatusCode::METHOD_NOT_ALLOWED, format!("this does not take {method}")))),
    }
}
