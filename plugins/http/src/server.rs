//! The server's thread, which accepts connections until the feature stops.

use std::io::Write;
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::time::Duration;

use plugyard_api::prelude::*;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::timeout;

use crate::Config;
use crate::connection::converse;
use crate::respond::Responder;
use crate::routes::Routes;

const REFUSAL: &[u8] =
    b"HTTP/1.1 503 Service Unavailable\r\nconnection: close\r\ncontent-length: 0\r\n\r\n";

/// How long requests in progress have to finish once the feature stops. It is just under the host's
/// default `stop-timeout`.
const STOP_TIMEOUT: Duration = Duration::from_millis(4_500);

/// `open` are the connections that the previous build has left.
pub(crate) fn serve(
    listener: TcpListener,
    open: Vec<TcpStream>,
    config: Config,
    routes: Routes,
    handle: Handle,
) -> Result {
    let (max_connections, (stop, is_stopping)) = (config.max_connections, watch::channel(false));
    let responder = Arc::new(Responder { config, routes, handle: handle.clone() });
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    listener.set_nonblocking(true)?;
    runtime.block_on(async {
        let (listener, mut connections) =
            (tokio::net::TcpListener::from_std(listener)?, JoinSet::new());
        let resume = |own: TcpStream| {
            own.set_nonblocking(true).and_then(|()| tokio::net::TcpStream::from_std(own))
        };
        for stream in open.into_iter().flat_map(resume) {
            connections.spawn(converse(stream, responder.clone(), is_stopping.clone()));
        }
        loop {
            let accepted = tokio::select! {
                biased;
                () = handle.stopped() => break,
                accepted = listener.accept() => accepted,
            };
            while connections.try_join_next().is_some() {}
            match accepted {
                Ok((stream, _)) if connections.len() < max_connections => {
                    connections.spawn(converse(stream, responder.clone(), is_stopping.clone()));
                }
                Ok((stream, _)) => drop(stream.into_std().and_then(|mut own| own.write(REFUSAL))),
                // The process is out of descriptors, which may pass.
                Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
            }
        }
        stop.send_replace(true);
        drop(timeout(STOP_TIMEOUT, connections.join_all()).await);
        Ok(())
    })
}
