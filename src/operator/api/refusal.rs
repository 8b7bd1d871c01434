//! The API's errors. Each has a JSON body with a reason.

use axum::{
    Json,
    http::{StatusCode, header},
    response::{IntoResponse, Response},
};

use crate::contract::{proposal::Problem, reason::Reason};

#[derive(Debug)]
pub struct Refusal {
    status: StatusCode,
    problem: Problem,
}

impl Refusal {
    pub fn new(status: StatusCode, reason: impl ToString, message: impl Into<String>) -> Self {
        Self { status, problem: Problem { reason: reason.to_string(), message: message.into() } }
    }

    pub fn later(reason: impl ToString, message: impl Into<String>) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, reason, message)
    }

    pub fn malformed(field: &str, error: impl std::fmt::Display) -> Self {
        Self::new(StatusCode::BAD_REQUEST, Reason::MalformedOrder, format!("{field} is {error}"))
    }

    pub fn of_chain(reason: Reason) -> Self {
        let message = match reason {
            Reason::RateLimited => "There are too many requests just now.",
            Reason::ChainUnavailable => "The provider's node cannot be asked just now.",
            _ => "The ports cannot be reserved just now.",
        };
        Self::later(reason, message)
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let retry = (self.status == StatusCode::SERVICE_UNAVAILABLE)
            .then_some([(header::RETRY_AFTER, "1")]);
        let challenge = (self.status == StatusCode::UNAUTHORIZED)
            .then_some([(header::WWW_AUTHENTICATE, "Bearer")]);
        (self.status, retry, challenge, Json(self.problem)).into_response()
    }
}
