//! A WebSocket that answers the control socket's JSON-RPC, and adds notifications.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::ws::{Message, WebSocket, WebSocketUpgrade};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use futures_util::stream::{self, Stream, StreamExt};
use plugyard_cluster::{Cluster, Operator, Subscription, Topic};
use plugyard_runtime::Access;
use serde_json::{Value, json};
use tokio::task::JoinSet;
use tokio::time::{Instant, MissedTickBehavior, interval_at};

use super::server::AppState;
use crate::rpc::{self, MAX_MESSAGE};

/// How many requests of a dashboard are worked on at once. Further ones wait.
const MAX_REQUESTS: usize = 16;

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
    // An application's calls and events are carried out in the order in which it made them.
    let at_once = if access == Access::All { MAX_REQUESTS } else { 1 };
    let mut pings = interval_at(Instant::now() + PING_PERIOD, PING_PERIOD);
    pings.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut has_answered = true;
    loop {
        let outgoing = tokio::select! {
            notification = updates.next() => notification.map(|own| Message::text(own.to_string())),
            _ = pings.tick() => match std::mem::take(&mut has_answered) || requests.len() >= at_once {
                true => Some(Message::Ping(<_>::default())),
                false => return log::debug!(target: "plugyard", "a page is dropped: it did not answer a ping"),
            },
            Some(response) = requests.join_next() => response.ok().flatten().map(Message::text),
            incoming = socket.recv(), if requests.len() < at_once => match incoming {
                Some(Ok(Message::Text(request))) => {
                    let cluster = cluster.clone();
                    requests.spawn_blocking(move || rpc::respond(request.as_bytes(), access, &Operator(cluster)));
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
