//! Any web page may call the API: no answer depends on a cookie.
//!
//! The headers are constants, so they are written here and not by a middleware, which would add its
//! own cost to each answer.

use axum::{
    body::Body,
    http::{HeaderValue, StatusCode, header},
    response::{IntoResponse, Response},
};
use serde::Serialize;

pub struct AnyOrigin<T>(pub T);

impl<T: IntoResponse> IntoResponse for AnyOrigin<T> {
    fn into_response(self) -> Response {
        let mut response = self.0.into_response();
        response
            .headers_mut()
            .insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, HeaderValue::from_static("*"));
        response
    }
}

pub fn json(value: &impl Serialize) -> Response {
    let Ok(body) = serde_json::to_vec(value) else {
        return AnyOrigin(StatusCode::INTERNAL_SERVER_ERROR).into_response();
    };
    let mut response = Response::new(Body::from(body));
    response
        .headers_mut()
        .insert(header::CONTENT_TYPE, HeaderValue::from_static("application/json"));
    AnyOrigin(response).into_response()
}

pub fn preflight() -> impl IntoResponse {
    AnyOrigin([
        (header::ACCESS_CONTROL_ALLOW_METHODS, "GET"),
        (header::ACCESS_CONTROL_ALLOW_HEADERS, "authorization,content-type"),
        (header::ACCESS_CONTROL_MAX_AGE, "3600"),
    ])
}
