//! A tokio server whose answers come from a feature. The host shares the runtime's thread, and is
//! pumped only when it says that there is something to do.
//!
//! `cargo run --no-default-features --example tokio_server` serves one client of its own and exits.

use std::sync::Arc;
use std::time::Duration;

use plugyard::{Flow, Host};
use plugyard_api::prelude::*;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Notify;

#[service]
trait Responder {
    fn respond(&mut self, line: &str) -> String;
}

struct Shouter {
    lines: u64,
}

#[plugin(id = "shouter", provides(Responder))]
impl Feature for Shouter {
    fn setup(_: &mut Setup<Self>) -> Result<Self> {
        Ok(Self { lines: 0 })
    }
}

impl Responder for Shouter {
    fn respond(&mut self, line: &str) -> String {
        self.lines += 1;
        format!("{}: {}\n", self.lines, line.to_uppercase())
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result {
    let woken = Arc::new(Notify::new());
    let waker = woken.clone();
    let mut host =
        Host::builder().feature::<Shouter>().on_wake(move || waker.notify_one()).start()?;

    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let (address, controller) = (listener.local_addr()?, host.controller());
    tokio::spawn(serve(listener, host.service::<dyn Responder>()?.for_threads()));
    let client = tokio::spawn(async move {
        let said = ask(TcpStream::connect(address).await).await;
        controller.shutdown();
        said
    });

    loop {
        match host.pump(Duration::from_millis(1))? {
            Flow::Exit => break,
            Flow::Idle(None) => woken.notified().await,
            Flow::Idle(Some(due)) => {
                drop(tokio::time::timeout_at(due.into(), woken.notified()).await)
            }
            _ => tokio::task::yield_now().await,
        }
    }
    print!("the server said {}", client.await??);
    Ok(())
}

async fn serve(listener: TcpListener, responder: ResponderClient<Handle>) -> Result {
    loop {
        tokio::spawn(converse(listener.accept().await?.0, responder.clone()));
    }
}

async fn converse(mut stream: TcpStream, responder: ResponderClient<Handle>) -> Result {
    let (reader, mut writer) = stream.split();
    let mut lines = BufReader::new(reader).lines();
    while let Some(line) = lines.next_line().await? {
        let response = responder.respond_async(&line).await?;
        writer.write_all(response.as_bytes()).await?;
    }
    Ok(())
}

async fn ask(stream: std::io::Result<TcpStream>) -> Result<String> {
    let (mut stream, mut response) = (BufReader::new(stream?), String::new());
    stream.write_all(b"hello\n").await?;
    stream.read_line(&mut response).await?;
    Ok(response)
}
