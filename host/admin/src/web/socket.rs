//! A WebSocket that answers the control socket's JSON-RPC, and adds notifications.

use std::cell::Cell;
use std::sync::{Arc, Weak};
use std::time::Duration;

use axum::extract::ws::{Message, WebSocket, WebSocketUpgrade};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use futures_util::future::OptionFuture;
use futures_util::stream::{self, Stream, StreamExt};
use plugyard_cluster::{Cluster, Operator, Subscription, Topic};
use plugyard_runtime::Access;
use serde_json::{Value, json};
use tokio::sync::oneshot;
use tokio::task::JoinSet;
use tokio::time::{Instant, MissedTickBehavior, interval_at};

use super::server::AppState;
use crate::rpc::{self, MAX_MESSAGE};

/// How many requests of one browser are worked on at once. Further ones wait.
const MAX_REQUESTS: usize = 32;

/// A browser that reads nothing for this long is dropped.
const TIMEOUT: Duration = Duration::from_secs(10);

/// A browser that has not answered one ping by the next is dropped.
const PING_PERIOD: Duration = Duration::from_secs(60);

pub(super) fn accept(
    app: AppState,
    upgrade: WebSocketUpgrade,
    access: Access,
    topics: &[Topic],
) -> Response {
    let Ok(permit) = app.sockets.try_acquire_owned() else {
        return (StatusCode::SERVICE_UNAVAILABLE, "Too many pages are open.\n").into_response();
    };
    // Before the browser hears that it is connected, so that it misses nothing from then on.
    let updates =
        topics.iter().map(|&topic| Box::pin(notifications(app.cluster.feed.subscribe(topic))));
    let updates = stream::select_all(updates);
    upgrade.max_message_size(MAX_MESSAGE as usize).on_upgrade(move |socket| async move {
        exchange(socket, access, app.cluster, updates).await;
        drop(permit);
    })
}

fn notifications(subscription: Subscription) -> impl Stream<Item = Value> {
    stream::unfold(subscription, |mut subscription| async move {
        let (method, params) = match subscription.next().await {
            Ok(notification) => ("news", json!(*notification)),
            Err(count) => ("missed", json!({"count": count})),
        };
        Some((json!({"jsonrpc": "2.0", "method": method, "params": params}), subscription))
    })
}

async fn exchange(
    mut socket: WebSocket,
    access: Access,
    cluster: Arc<Cluster>,
    mut updates: impl Stream<Item = Value> + Unpin,
) {
    let mut requests = JoinSet::new();
    // An application's calls and events are begun in the order in which it made them. So the next is
    // read once this disconnects: when the latest is over, or is waiting for a future.
    let mut latest: Option<oneshot::Receiver<()>> = None;
    let connection = Arc::new(());
    let mut pings = interval_at(Instant::now() + PING_PERIOD, PING_PERIOD);
    pings.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut has_answered = true;
    loop {
        let reads = latest.is_none() && requests.len() < MAX_REQUESTS;
        let outgoing = tokio::select! {
            notification = updates.next() => notification.map(|own| Message::text(own.to_string())),
            _ = pings.tick() => match std::mem::take(&mut has_answered) || !reads {
                true => Some(Message::Ping(<_>::default())),
                false => return log::debug!(target: "plugyard", "a page is dropped: it did not answer a ping"),
            },
            Some(response) = requests.join_next() => response.ok().flatten().map(Message::text),
            Some(_) = OptionFuture::from(latest.as_mut()) => {
                latest = None;
                None
            }
            incoming = socket.recv(), if reads => match incoming {
                Some(Ok(Message::Text(request))) => {
                    let (operator, (turn, passed)) = (Operator(cluster.clone()), oneshot::channel());
                    let connection = Arc::downgrade(&connection);
                    latest = (access != Access::All).then_some(passed);
                    requests.spawn_blocking(move || respond(&request, access, &operator, turn, &connection));
                    None
                }
                Some(Ok(_)) => {
                    has_answered = true;
                    None
                }
                Some(Err(error)) => return log::debug!(target: "plugyard", "a page is dropped: {error}"),
                None => return,
            },
        };
        let Some(outgoing) = outgoing else { continue };
        match tokio::time::timeout(TIMEOUT, socket.send(outgoing)).await {
            Ok(Ok(())) => {}
            Ok(Err(_)) => return,
            Err(_) => {
                return log::warn!(target: "plugyard", "a page is dropped: it read nothing for {TIMEOUT:?}");
            }
        }
    }
}

/// Answers one request. It releases `turn` when a call has to wait, and cancels that call if `connection`
/// closes.
fn respond(
    request: &str,
    access: Access,
    operator: &Operator,
    turn: oneshot::Sender<()>,
    connection: &Weak<()>,
) -> Option<String> {
    let turn = Cell::new(Some(turn));
    let is_wanted = || {
        turn.take();
        connection.strong_count() > 0
    };
    let perform = |access, method| operator.perform(access, method, &is_wanted);
    rpc::respond(request.as_bytes(), access, &perform)
}
