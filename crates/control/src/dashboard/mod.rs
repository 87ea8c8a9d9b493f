//! The dashboard's files, built into the binary.

use axum::Router;
use axum::http::header;
use axum::routing::get;

/// The browser itself then refuses anything from outside, any script in a name, and being framed.
const POLICY: &str = "default-src 'self'; img-src 'self' data: blob:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

const SCRIPT: &str = "text/javascript; charset=utf-8";
const FILES: [(&str, &str, &str); 8] = [
    ("/", "text/html; charset=utf-8", include_str!("index.html")),
    ("/style.css", "text/css; charset=utf-8", include_str!("style.css")),
    ("/streams.js", SCRIPT, include_str!("streams.js")),
    ("/editor.js", SCRIPT, include_str!("editor.js")),
    ("/graph.js", SCRIPT, include_str!("graph.js")),
    ("/views.js", SCRIPT, include_str!("views.js")),
    ("/wall.js", SCRIPT, include_str!("wall.js")),
    ("/page.js", SCRIPT, include_str!("page.js")),
];

pub(crate) fn routes() -> Router {
    FILES.into_iter().fold(Router::new(), |routes, (path, kind, text)| {
        routes.route(
            path,
            get(([(header::CONTENT_TYPE, kind), (header::CONTENT_SECURITY_POLICY, POLICY)], text)),
        )
    })
}
