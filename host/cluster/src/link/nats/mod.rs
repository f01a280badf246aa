//! The same envelopes between machines, through a NATS server.
//!
//! Events go to the subject `APP.all`. A call is a request to `APP.call.ENV`, which the instances
//! share as a queue group, or to `APP.call.ENV.N` for one of them. NATS does the rest: finding who
//! is there, and reconnecting.

mod peers;
mod presence;

use std::collections::{HashMap, VecDeque};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use std::{env, fs, thread};

use async_nats::connection::State;
use async_nats::{Client, ConnectOptions, Event, Message, RequestErrorKind, ServerAddr};
use crossbeam_channel::{Receiver, RecvTimeoutError};
use futures_util::StreamExt;
use futures_util::future::join;
use percent_encoding::percent_decode_str;
use plugyard_common::error;
use plugyard_common::status::EnvironmentStatus;
use plugyard_common::sync::lock;
use plugyard_protocol::{
    BoxError, Error, Raw, decode, encode, environment_of, split_failure, without_runs,
};
use plugyard_runtime::{MAX_BACKLOG, MAX_BACKLOG_BYTES, Remote, fail};
use presence::Presence;
use tokio::sync::mpsc;

use super::node::{Body, EVERYONE, Envelope, Node, Transport};

/// How long a host that leaves waits for the server to confirm one more message.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);

/// Tells two runs of one instance apart, whose events are each numbered from 0.
const SENDER: &str = "Plugyard-Sender";

/// The end of the subject for cancellations. No environment can have this name, and a host of the
/// first release, which would not understand them, does not subscribe to it.
const CANCELLATIONS: &str = "call.-cancel";

struct Outgoing {
    subject: String,
    payload: Vec<u8>,
    call: Option<(u64, Duration)>,
}

pub(crate) struct Nats {
    application: String,
    client: Client,
    presence: Presence,
    outbox: Mutex<Option<mpsc::Sender<Outgoing>>>,
    bytes: AtomicUsize,
    /// The numbers of the events that the server has not yet sent back, as it does to every subscriber.
    unconfirmed: Mutex<VecDeque<u64>>,
    /// Disconnects when the server has confirmed the last message.
    sending: Receiver<()>,
    node: Arc<Node>,
}

impl Nats {
    /// Joins `application`. The server must be there now; later it may come and go.
    pub(crate) fn join(
        url: &str,
        application: &str,
        node: Arc<Node>,
    ) -> Result<Arc<Self>, BoxError> {
        let servers = url.split(',').map(str::parse).collect::<Result<Vec<ServerAddr>, _>>()?;
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let presence = Presence::new(application, &node.address);
        let (client, messages, heartbeats) = runtime.block_on(async {
            let client = options(&servers[0], &node).await?.connect(&servers).await?;
            let calls = |address: &str| format!("{application}.call.{}", address.replace('/', "."));
            let environment = environment_of(&node.address);
            let mut subscriptions = vec![
                client.subscribe(format!("{application}.all")).await?,
                client.subscribe(format!("{application}.{CANCELLATIONS}")).await?,
                client.queue_subscribe(calls(environment), environment.to_owned()).await?,
            ];
            if environment != node.address {
                subscriptions.push(client.subscribe(calls(&node.address)).await?);
            }
            let heartbeats = client.subscribe(presence.subject.clone()).await?;
            client.flush().await?;
            Ok::<_, BoxError>((client, futures_util::stream::select_all(subscriptions), heartbeats))
        })?;
        let place = format!(
            "{}://{}:{}/{application}",
            servers[0].scheme(),
            servers[0].host(),
            servers[0].port()
        );
        node.set_topology([(node.address.clone(), place)].into());

        let (outbox, outgoing) = mpsc::channel(MAX_BACKLOG);
        let (is_sending, sending) = crossbeam_channel::bounded(0);
        let nats = Arc::new(Self {
            application: application.to_owned(),
            client,
            presence,
            outbox: Mutex::new(Some(outbox)),
            bytes: AtomicUsize::new(0),
            unconfirmed: Mutex::default(),
            sending,
            node: node.clone(),
        });
        node.attach(nats.clone());
        let own = nats.clone();
        let work = move || {
            let random = plugyard_common::random::number();
            let (identity, mut next_numbers) =
                (format!("{}#{random:x}", node.address), HashMap::new());
            let incoming = messages.any(|message| {
                let is_own = sender_of(&message) == identity;
                if !is_own {
                    take_in(&message, &node, &mut next_numbers);
                }
                std::future::ready(is_own && own.confirm(&message))
            });
            let listener = own.clone();
            runtime.spawn(async move { listener.presence.listen(heartbeats).await });
            runtime.block_on(join(incoming, own.carry_out(outgoing, &identity, &node)));
            drop(is_sending);
        };
        thread::Builder::new().name("nats".to_owned()).spawn(work)?;
        Ok(nats)
    }

    /// Whether the server is connected, and has not fallen silent.
    pub(crate) fn is_reachable(&self) -> bool {
        self.is_connected() && !lock(&self.presence.peers).is_cut()
    }

    /// The other hosts, and those that have been lost of late.
    pub(crate) fn peers(&self) -> Vec<EnvironmentStatus> {
        let is_reachable = self.is_reachable();
        lock(&self.presence.peers).statuses(is_reachable)
    }

    fn is_connected(&self) -> bool {
        self.client.connection_state() == State::Connected
    }

    /// Waits until the server has all that was sent, or stops taking it, and counts the rest as lost.
    ///
    /// To have written a message is not enough: a socket that is closed with input unread is reset,
    /// and the server drops what it has not read by then.
    pub(crate) fn leave(&self) {
        lock(&self.outbox).take();
        let waiting = || lock(&self.unconfirmed).len();
        let mut earlier = None;
        while self.is_connected()
            && earlier.replace(waiting()) != earlier
            && self.sending.recv_timeout(FLUSH_TIMEOUT) == Err(RecvTimeoutError::Timeout)
        {}
        self.node.count_lost(waiting() as u64, "the NATS server did not confirm them");
    }

    /// Takes a message of this host that has come back. Returns whether it was the last.
    fn confirm(&self, message: &Message) -> bool {
        match decode::<Envelope<'_>>(&message.payload).map(|envelope| envelope.body) {
            Ok(Body::Event { number, .. }) => {
                let mut unconfirmed = lock(&self.unconfirmed);
                // Those before it went missing, which their receivers count.
                while unconfirmed.pop_front_if(|own| *own <= number).is_some() {}
                false
            }
            body => matches!(body, Ok(Body::Note(_))),
        }
    }

    async fn carry_out(
        self: &Arc<Self>,
        mut outgoing: mpsc::Receiver<Outgoing>,
        identity: &str,
        node: &Arc<Node>,
    ) {
        let mut headers = async_nats::HeaderMap::new();
        headers.insert(SENDER, identity);
        // An event that is not taken stays unconfirmed, and a caller's wait runs out.
        let publish = async |subject, payload: Vec<u8>| {
            drop(self.client.publish_with_headers(subject, headers.clone(), payload.into()).await);
        };
        let this = self.clone();
        let heartbeats =
            tokio::spawn(async move { this.presence.keep_sending(&this.client).await });
        while let Some(Outgoing { subject, payload, call }) = outgoing.recv().await {
            self.bytes.fetch_sub(payload.len(), Ordering::Relaxed);
            match call {
                Some(call) => {
                    _ = tokio::spawn(request(
                        self.client.clone(),
                        subject,
                        payload,
                        call,
                        node.clone(),
                    ))
                }
                None => publish(subject, payload).await,
            }
        }
        heartbeats.abort();
        self.presence.send(&self.client, true).await;
        // Other hosts pass over a note.
        let last =
            encode(&Envelope { from: &node.address, to: EVERYONE, body: Body::Note(Raw(&[])) });
        publish(format!("{}.all", self.application), last.unwrap_or_default().to_vec()).await;
    }
}

fn sender_of(message: &Message) -> &str {
    let sender = message.headers.as_ref().and_then(|headers| headers.get(SENDER));
    sender.map_or("", |sender| sender.as_str())
}

/// Encodes it with no runs of numbers, since a host of the first release may be listening.
fn for_any_release(envelope: &Envelope<'_>) -> Result<Vec<u8>, Error> {
    let mut body = envelope.body.clone();
    if let Body::Reply { status: 1.., reply, origin, .. } = &mut body {
        let (message, rest) = split_failure(reply.0);
        (*reply, *origin) = (Raw(message), (!rest.is_empty()).then_some(Raw(rest)));
    }
    let expanded = body.payload_mut().and_then(|payload| without_runs(payload.0));
    if let Some((payload, expanded)) = body.payload_mut().zip(expanded.as_deref()) {
        *payload = Raw(expanded);
    }
    Ok(encode(&Envelope { body, ..*envelope })?.to_vec())
}

/// Credentials come from the URL, or from the variables that the `nats` command reads.
async fn options(server: &ServerAddr, node: &Arc<Node>) -> Result<ConnectOptions, BoxError> {
    let variable = |name: &str| env::var(format!("NATS_{name}")).ok();
    let decoded = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
    let told = node.clone();
    let mut options = ConnectOptions::new()
        .name(format!("plugyard {}", node.address))
        .request_timeout(Some(node.timeout()));
    options = options.subscription_capacity(MAX_BACKLOG).event_callback(move |event| {
        log::log!(target: "plugyard", if event == Event::Connected { log::Level::Info } else { log::Level::Warn }, "NATS: {event}");
        if event == Event::Connected {
            told.send_items(true);
        }
        std::future::ready(())
    });
    match (
        server.username().map(decoded).or(variable("USER")),
        server.password().map(decoded).or(variable("PASSWORD")),
    ) {
        (Some(user), Some(password)) => options = options.user_and_password(user, password),
        (token, _) => {
            options = token.or(variable("TOKEN")).into_iter().fold(options, ConnectOptions::token)
        }
    }
    if let Some(file) = variable("CREDS") {
        options = options
            .credentials_file(&file)
            .await
            .map_err(|error| format!("NATS_CREDS, {file}: {error}"))?;
    }
    if let Some(file) = variable("NKEY") {
        let text =
            fs::read_to_string(&file).map_err(|error| format!("NATS_NKEY, {file}: {error}"))?;
        // `nk` writes the public key on a line after the seed.
        let seed = text.lines().map(str::trim).find(|line| line.starts_with("SU"));
        options = options
            .nkey(seed.ok_or(format!("NATS_NKEY, {file}: it holds no user's seed"))?.to_owned());
    }
    if let Some(file) = variable("CA") {
        options = options.add_root_certificates(file.into()).require_tls(true);
    }
    if let Some((certificate, key)) = variable("CERT").zip(variable("KEY")) {
        options = options.add_client_certificate(certificate.into(), key.into());
    }
    Ok(options)
}

async fn request(
    client: Client,
    subject: String,
    payload: Vec<u8>,
    (id, timeout): (u64, Duration),
    node: Arc<Node>,
) {
    let request = async_nats::Request::new().payload(payload.into()).timeout(Some(timeout));
    let failure = match client.send_request(subject.clone(), request).await {
        Ok(message) => match decode(&message.payload) {
            Ok(Envelope { body: Body::Reply { status, reply, origin, .. }, .. }) => {
                let whole = origin.map(|origin| [reply.0, origin.0].concat());
                return node.settle(
                    id,
                    plugyard_abi::Status(status),
                    whole.as_deref().unwrap_or(reply.0),
                );
            }
            _ => error!(Mismatch, "the answer on {subject} is malformed"),
        },
        Err(error) if error.kind() == RequestErrorKind::TimedOut => return,
        Err(error) if error.kind() == RequestErrorKind::NoResponders => {
            error!(Unavailable, "no host answers on {subject}")
        }
        Err(error) => error!(Unavailable, "{subject}: {error}"),
    };
    fail(failure, |status, message| node.settle(id, status, message));
}

/// Another machine may call and dispatch what is marked remote, and do nothing else.
fn take_in(message: &Message, node: &Node, next_numbers: &mut HashMap<String, u64>) {
    let sender = sender_of(message);
    let Ok(mut envelope) = decode::<Envelope<'_>>(&message.payload) else {
        return node.lose(&format!("a message on {} is malformed", message.subject));
    };
    match (&envelope.body, &message.reply) {
        (Body::Event { number, .. }, _) => {
            let expected =
                next_numbers.insert(sender.to_owned(), number.saturating_add(1)).unwrap_or(*number);
            node.count_lost(
                number.saturating_sub(expected),
                &format!("some from `{}` never arrived", envelope.from),
            );
        }
        (Body::Call { .. }, Some(inbox)) => envelope.from = inbox,
        (Body::Terms { .. } | Body::Cancel { .. }, _) => {}
        _ => return,
    }
    node.receive(&envelope);
}

impl Transport for Nats {
    fn send(&self, envelope: &Envelope<'_>) -> Result<(), Error> {
        if let Body::Command { .. } | Body::Begun { .. } | Body::Note(_) | Body::Topology(_) =
            envelope.body
        {
            return Err(error!(Unavailable, "a host does not accept commands over NATS"));
        }
        let (payload, application) = (for_any_release(envelope)?, &self.application);
        // Headers count against the limit too.
        let limit = self.client.server_info().max_payload.saturating_sub(256);
        if payload.len() > limit {
            return Err(error!(
                TooLarge,
                "a message of {} bytes is past this NATS server's limit of {limit}",
                payload.len()
            ));
        }
        if !self.is_connected() {
            return Err(error!(Unavailable, "the NATS server is not connected"));
        }
        let (subject, call) = match (&envelope.body, envelope.to) {
            (&Body::Call { id, timeout, .. }, to) => {
                let timeout = timeout.unwrap_or(self.node.timeout());
                (format!("{application}.call.{}", to.replace('/', ".")), Some((id, timeout)))
            }
            (Body::Cancel { .. }, _) => (format!("{application}.{CANCELLATIONS}"), None),
            (_, EVERYONE) => (format!("{application}.all"), None),
            (_, inbox) => (inbox.to_owned(), None),
        };
        let (len, outgoing) = (payload.len(), Outgoing { subject, payload, call });
        // Locked from before the event can come back.
        let mut unconfirmed = lock(&self.unconfirmed);
        let has_room = self.bytes.fetch_add(len, Ordering::Relaxed) < MAX_BACKLOG_BYTES;
        if !has_room
            || lock(&self.outbox).as_ref().is_none_or(|outbox| outbox.try_send(outgoing).is_err())
        {
            self.bytes.fetch_sub(len, Ordering::Relaxed);
            return Err(error!(QueueFull, "too much is waiting for the NATS server"));
        }
        if let Body::Event { number, .. } = envelope.body {
            // An account that may not subscribe gets nothing back.
            if unconfirmed.len() == 2 * MAX_BACKLOG {
                unconfirmed.pop_front();
            }
            unconfirmed.push_back(number);
        }
        Ok(())
    }
}
