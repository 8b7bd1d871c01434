//! Any web page may call the API: no answer depends on a cookie.
//!
//! The headers are constants, so they are written here and not by a middleware, which would add its
//! own cost to each answer.

use axum::{
    http::{HeaderValue, header},
    response::{IntoResponse, Response},
};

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

pub fn preflight() -> impl IntoResponse {
    AnyOrigin([
        (header::ACCESS_CONTROL_ALLOW_METHODS, "GET"),
        (header::ACCESS_CONTROL_ALLOW_HEADERS, "authorization,content-type"),
        (header::ACCESS_CONTROL_MAX_AGE, "3600"),
    ])
}
