//! Refuses requests that come from other sites, and requires the token for all but static files.

use std::fmt::{self, Display};
use std::net::IpAddr;
use std::sync::Arc;

use axum::extract::{FromRequestParts, Query, Request};
use axum::http::header::{self, HeaderValue};
use axum::http::request::Parts;
use axum::http::uri::Authority;
use axum::http::{HeaderMap, StatusCode};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use plugyard_common::{Error, error};
use serde::Deserialize;

use super::server::AppState;

const MIN_TOKEN: usize = 16;

/// Holds nothing that a URL or a page would have to escape.
#[derive(Clone)]
pub(super) struct Token(Arc<str>);

impl Token {
    /// A random one, unless the server's variable is set.
    pub(super) fn of(server: &str) -> Result<Self, Error> {
        let name = format!("PLUGYARD_{}_TOKEN", server.to_uppercase());
        let Some(given) = std::env::var_os(&name) else {
            let random = plugyard_loader::platform::secret_bytes()
                .map_err(|error| error!(Failed, "there is no randomness for a token: {error}"))?;
            return Ok(Self(format!("{:032x}", u128::from_le_bytes(random)).into()));
        };
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
        match given.to_str() {
            Some(text) if text.len() >= MIN_TOKEN && text.bytes().all(is_plain) => {
                Ok(Self(text.into()))
            }
            _ => Err(error!(
                Failed,
                "{name} must be at least {MIN_TOKEN} letters, digits, `-` or `_`"
            )),
        }
    }

    /// Hashes are compared in constant time.
    fn is(&self, other: &str) -> bool {
        blake3::hash(self.0.as_bytes()) == blake3::hash(other.as_bytes())
    }
}

impl Display for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// The app, for a request that has its token. Handlers have no other way to the host.
pub(super) struct Admitted(pub(super) AppState);

impl FromRequestParts<AppState> for Admitted {
    type Rejection = (StatusCode, &'static str);

    async fn from_request_parts(
        parts: &mut Parts,
        app: &AppState,
    ) -> Result<Self, Self::Rejection> {
        #[derive(Deserialize)]
        struct Credentials {
            token: String,
        }

        match Query::try_from_uri(&parts.uri) {
            Ok(Query(Credentials { token })) if app.token.is(&token) => Ok(Self(app.clone())),
            _ => Err((
                StatusCode::UNAUTHORIZED,
                "The token is missing or wrong. Open the link that the host has printed.\n",
            )),
        }
    }
}

pub(super) async fn same_origin(request: Request, next: Next) -> Response {
    if let Some(refusal) = refusal(request.headers()) {
        return (StatusCode::FORBIDDEN, refusal).into_response();
    }
    let mut response = next.run(request).await;
    for (name, value) in [
        (header::CACHE_CONTROL, "no-store"),
        // The token is in the URL.
        (header::REFERRER_POLICY, "same-origin"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::X_FRAME_OPTIONS, "SAMEORIGIN"),
    ] {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}

fn refusal(headers: &HeaderMap) -> Option<&'static str> {
    // Any other name could be one that another site has pointed at this machine.
    let is_literal = |host: &Authority| {
        let name = host.host().trim_matches(['[', ']']);
        name.eq_ignore_ascii_case("localhost") || name.parse::<IpAddr>().is_ok()
    };
    let host = headers.get(header::HOST).and_then(|host| host.as_bytes().try_into().ok());
    match (host.filter(is_literal), headers.get(header::ORIGIN)) {
        (None, _) => Some("This is served only as `localhost` or by IP address.\n"),
        (Some(host), Some(origin)) if *origin != format!("http://{host}") => {
            Some("Requests from other sites are refused.\n")
        }
        _ => None,
    }
}
