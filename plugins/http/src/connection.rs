//! One connection, from its first request until it is closed or handed to the next build.
//!
//! To close an idle connection is to race with the client's next request. So a build that stops
//! gives its idle connections to the host, and the next one takes them over.

use std::convert::Infallible;
use std::future::poll_fn;
use std::io::{self, Cursor};
use std::pin::{Pin, pin};
use std::sync::{Arc, Mutex, PoisonError};
use std::task::Poll;
use std::time::Duration;

use hyper::body::Incoming;
use hyper::header::{CONNECTION, HeaderMap, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Request, Version};
use hyper_util::rt::{TokioIo, TokioTimer};
use plugyard_api::prelude::*;
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;
use tokio::sync::watch;
use tokio::time::timeout;

use crate::respond::{BODY_TIMEOUT, Responder};

/// How long a client has to send the head of each request.
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);

/// After this long a connection is closed between two requests, so that none is held by not reading.
const LIFETIME: Duration = Duration::from_secs(600);

/// What the names of the connections that the host holds begin with.
const PREFIX: &str = "connection ";

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    /// Every request so far has been read whole and answered, and another may follow.
    Idle,
    Answering,
    /// No other build can go on with it.
    Closing,
}

/// The connections that the previous build has handed over.
pub(crate) fn take_over(cx: &Cx) -> Result<Vec<std::net::TcpStream>> {
    let names = cx.descriptors().names()?.into_iter().filter(|name| name.starts_with(PREFIX));
    Ok(names
        .filter_map(|name| cx.descriptors().take(&name).transpose())
        .collect::<Result<_, _>>()?)
}

pub(crate) async fn converse(
    stream: TcpStream,
    responder: Arc<Responder>,
    mut is_stopping: watch::Receiver<bool>,
) {
    let phase = Arc::new(Mutex::new(Phase::Idle));
    let current = || *phase.lock().unwrap_or_else(PoisonError::into_inner);
    let service = service_fn({
        let shared = Arc::new((responder.clone(), phase.clone(), is_stopping.clone()));
        move |request: Request<Incoming>| {
            let shared = shared.clone();
            Box::pin(async move {
                let (responder, phase, is_stopping) = &*shared;
                let set = |new| *phase.lock().unwrap_or_else(PoisonError::into_inner) = new;
                set(Phase::Answering);
                let is_late = *is_stopping.borrow();
                let wants_to_stay = match request.version() {
                    Version::HTTP_10 => says(request.headers(), "keep-alive"),
                    _ => !says(request.headers(), "close"),
                };
                let (mut response, is_read) = responder.respond(request).await;
                // A client that never pauses would keep this build from stopping, and the next build
                // would take what is left of a body for a request.
                if wants_to_stay && (is_late || !is_read) {
                    response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
                }
                let stays_open = wants_to_stay && !says(response.headers(), "close");
                set(if stays_open { Phase::Idle } else { Phase::Closing });
                Ok::<_, Infallible>(response)
            })
        }
    });
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(IDLE_TIMEOUT);
    let mut connection = http.serve_connection(TokioIo::new(stream), &service);

    let is_stop = tokio::select! {
        biased;
        _ = poll_fn(|cx| connection.poll_without_shutdown(cx)) => return,
        ended = timeout(LIFETIME, is_stopping.wait_for(|&is_stopping| is_stopping)) => ended.is_ok(),
    };
    // The request in progress is answered first, as if nothing had happened.
    let is_over = poll_fn(|cx| match connection.poll_without_shutdown(cx) {
        Poll::Ready(_) => Poll::Ready(true),
        Poll::Pending if current() == Phase::Answering => Poll::Pending,
        Poll::Pending => Poll::Ready(false),
    });
    if is_over.await {
        return;
    }
    Pin::new(&mut connection).graceful_shutdown();
    let Ok(Ok(parts)) = timeout(2 * BODY_TIMEOUT, pin!(connection.without_shutdown())).await else {
        return;
    };
    let stream = parts.io.into_inner();
    if !parts.read_buf.is_empty() {
        // A request has begun to arrive, and so is this build's to answer.
        let (reader, writer) = stream.into_split();
        let stream = tokio::io::join(Cursor::new(parts.read_buf).chain(reader), writer);
        drop(http.keep_alive(false).serve_connection(TokioIo::new(stream), &service).await);
    } else if is_stop
        && current() == Phase::Idle
        && let Err(error) = hand_over(stream, &responder.handle)
    {
        log::debug!("a connection is closed: {error}");
    }
}

/// Whether the header `connection` has this option.
fn says(headers: &HeaderMap, wanted: &str) -> bool {
    let mut options = headers
        .get_all(CONNECTION)
        .iter()
        .flat_map(|own| own.as_bytes().split(|&byte| byte == b','));
    options.any(|option| option.trim_ascii().eq_ignore_ascii_case(wanted.as_bytes()))
}

fn hand_over(stream: TcpStream, handle: &Handle) -> io::Result<()> {
    let name = format!("{PREFIX}{} {}", stream.peer_addr()?, stream.local_addr()?);
    handle.descriptors().insert(&name, &stream.into_std()?).map_err(io::Error::other)
}
