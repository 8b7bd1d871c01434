//! The page on which tenants compare ports. Its files are in `page/`, and are built into the binary.

use axum::{
    Router,
    http::{HeaderMap, header},
    response::{IntoResponse, Response},
    routing::get,
};

/// The Content-Security-Policy. The page loads nothing from other origins, but its script calls
/// other providers' APIs.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self' https:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'";

const SCRIPT: &str = "text/javascript; charset=utf-8";
const FILES: [(&str, &str, &str); 6] = [
    ("/page/main.js", SCRIPT, include_str!("page/main.js")),
    ("/page/ask.js", SCRIPT, include_str!("page/ask.js")),
    ("/page/input.js", SCRIPT, include_str!("page/input.js")),
    ("/page/view.js", SCRIPT, include_str!("page/view.js")),
    ("/page/style.css", "text/css; charset=utf-8", include_str!("page/style.css")),
    ("/page/icon.svg", "image/svg+xml", include_str!("page/icon.svg")),
];

fn file(content_type: &'static str, content: &'static str) -> Response {
    let headers = [
        (header::CONTENT_TYPE, content_type),
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::REFERRER_POLICY, "no-referrer"),
        (header::CACHE_CONTROL, "no-cache"),
    ];
    (headers, content).into_response()
}

/// Whether the client wants the page and not JSON. Every browser's `Accept` header starts with
/// these two types when it opens a URL. A prefix of `text/html` is not enough, because Java's own
/// client sends that and wants JSON.
pub fn is_wanted(headers: &HeaderMap) -> bool {
    let accepted = headers.get(header::ACCEPT).and_then(|value| value.to_str().ok());
    accepted.is_some_and(|types| {
        types.starts_with("text/html,application/xhtml+xml") || types == "text/html"
    })
}

pub fn html() -> Response {
    file("text/html; charset=utf-8", include_str!("page/index.html"))
}

pub fn files<S: Clone + Send + Sync + 'static>() -> Router<S> {
    FILES.into_iter().fold(Router::new(), |router, (path, content_type, content)| {
        router.route(path, get(async move || file(content_type, content)))
    })
}
