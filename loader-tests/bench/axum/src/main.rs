//! The example's `/hello` as anybody would write it with axum: the floor of the row `http`.

use std::sync::atomic::{AtomicU64, Ordering};

use axum::Router;
use axum::routing::get;

static VISITORS: AtomicU64 = AtomicU64::new(1);

#[tokio::main]
async fn main() -> std::io::Result<()> {
    let hello = async || {
        let greeting = format!("Hello, visitor {}!\n", VISITORS.fetch_add(1, Ordering::Relaxed));
        ([("x-content-type-options", "nosniff")], greeting)
    };
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    eprintln!("running at {}", listener.local_addr()?);
    axum::serve(listener, Router::new().route("/hello", get(hello))).await
}
