//! One request: HTTP in, an awaited call of its route's handler, HTTP out.

use std::time::Duration;

use http_body_util::{BodyExt, Full, Limited};
use http_contract::{Request, Response};
use hyper::body::{Body, Bytes, Incoming};
use hyper::http::request::Parts;
use plugyard_api::ErrorKind;
use plugyard_api::prelude::*;
use tokio::time::timeout;

use crate::Config;
use crate::routes::Routes;

/// How long a client may take to send a body.
pub(crate) const BODY_TIMEOUT: Duration = Duration::from_secs(30);

type HttpResponse = hyper::Response<Full<Bytes>>;

pub(crate) struct Responder {
    pub(crate) config: Config,
    pub(crate) routes: Routes,
    pub(crate) handle: Handle,
}

impl Responder {
    /// Also returns whether the request has been read to its end. If the client hangs up, hyper drops
    /// this future, which cancels the call.
    pub(crate) async fn respond(&self, request: hyper::Request<Incoming>) -> (HttpResponse, bool) {
        let (head, body) = request.into_parts();
        let has_no_body = body.is_end_stream();
        let (answer, is_read) = match self.accept(&head, body).await {
            Ok((handler, request)) => (handler.call_async(&self.handle, &request).await, true),
            Err(refusal) => (Ok(refusal), has_no_body),
        };
        let answer: Result<_> =
            answer.map_err(Into::into).and_then(|response| Ok(to_http(response)?));
        let (method, path) = (&head.method, head.uri.path());
        let response = answer.unwrap_or_else(|error| {
            log::error!("{method} {path}: {error}");
            let kind = error.downcast_ref().map(plugyard_api::Error::kind);
            let status = if let Some(ErrorKind::Unavailable | ErrorKind::QueueFull) = kind {
                503
            } else {
                500
            };
            to_http(Response::error(status, "the server's log says what went wrong"))
                .unwrap_or_default()
        });
        if self.config.log_requests {
            log::info!("{method} {path}: {}", response.status().as_u16());
        }
        (response, is_read)
    }

    /// The handler and its request, or else the response that says why there are none.
    async fn accept(
        &self,
        head: &Parts,
        body: Incoming,
    ) -> Result<(Handler<Request, Response>, Request), Response> {
        let (handler, parameters) = self.routes.find(head.method.as_str(), head.uri.path())?;
        let body = self.read(body).await?;
        let headers = head.headers.iter().map(|(name, value)| {
            (name.as_str().to_owned(), String::from_utf8_lossy(value.as_bytes()).into_owned())
        });
        let query = head.uri.query().unwrap_or_default().to_owned();
        Ok((handler, Request { parameters, query, headers: headers.collect(), body }))
    }

    async fn read(&self, body: Incoming) -> Result<Vec<u8>, Response> {
        if body.is_end_stream() {
            return Ok(Vec::new());
        }
        let limit = self.config.max_body;
        match timeout(BODY_TIMEOUT, Limited::new(body, limit).collect()).await {
            Ok(Ok(body)) => Ok(body.to_bytes().into()),
            Ok(Err(_)) => Err(Response::error(413, format!("a body takes at most {limit} bytes"))),
            Err(_) => Err(Response::error(408, "the body took too long to arrive")),
        }
    }
}

fn to_http(Response { status, headers, body }: Response) -> hyper::http::Result<HttpResponse> {
    let response =
        hyper::Response::builder().status(status).header("x-content-type-options", "nosniff");
    headers
        .into_iter()
        .fold(response, |response, (name, value)| response.header(name, value))
        .body(body.into())
}
