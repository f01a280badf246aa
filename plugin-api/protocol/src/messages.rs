//! The messages between a feature and the host, apart from events and calls.
//!
//! They are frozen like the boundary, but self-describing: a later release may add a request, or a
//! field that has a default. An older host answers an unknown request with an error, but
//! passes over an unknown field, so whatever must not be ignored takes a new request. A reply may
//! grow by further values, which an older reader never gets to.

use std::time::Duration;

use serde::{Deserialize, Serialize};

pub use crate::signature::Signature;
use crate::{Raw, Shape, Tracer};

/// Counts the releases that have taught plugins and hosts to read payloads that they could not read before.
pub const REVISION: u32 = 1;

/// What a feature asks of the host. One that registers something gets a [`Receipt`].
#[derive(Debug, Serialize, Deserialize)]
pub enum Request<'a> {
    /// Calls the callback at this stage of the feature's life.
    Lifecycle(Stage),
    /// Calls the callback for each such event.
    Listen(Item),
    /// Lets the feature dispatch an event.
    Emit {
        /// The event.
        item: Item,
        /// Whether `#[plugin]` lists its contract.
        declared: bool,
    },
    /// Offers a service to dependents. Its methods follow.
    Provide(&'a str),
    /// Calls the callback for each call of this method.
    Method(Item),
    /// Replies with the number of each method of a dependency's service.
    Connect {
        /// The service.
        service: &'a str,
        /// The dependency to ask, where several have the service.
        provider: Option<&'a str>,
        /// The environment to ask in, if that is not left to the host.
        environment: Option<&'a str>,
        /// The methods that the client knows.
        methods: Vec<Item>,
    },
    /// Lets whoever has its number call the callback.
    Handler(Item),
    /// Opens a slot for contributions.
    DeclareSlot(Item),
    /// Adds a value to a slot.
    Contribute(Item, Raw<'a>),
    /// Replies with the values in one of the feature's own slots, one after another.
    ReadSlot(&'a str),
    /// Calls the callback with `true` or `false`, for added or removed, and the value.
    WatchSlot(Item),
    /// Makes a hook that this feature may fire.
    DeclareHook(Item),
    /// Calls the callback when the hook fires; it replies with an [`Outcome`].
    HandleHook {
        /// The hook.
        item: Item,
        /// Higher goes first.
        priority: i32,
        /// Whether it is fine for nobody to declare the hook.
        optional: bool,
    },
    /// Fires one of the feature's own hooks. Replies with the results, one after another.
    Fire(&'a str, Mode, Raw<'a>),
    /// Calls the callback after this long, once or again and again.
    Timer {
        /// The delay, and the period.
        after: Duration,
        /// Whether it repeats.
        repeat: bool,
    },
    /// Calls the callback once this task has returned. Only plugins of the first release ask this.
    Then(u64),
    /// Replies with the address of each environment, by name.
    Topology,
    /// Removes one of the feature's own rows.
    Remove(u64),
    /// Replies with whether this dependency is active.
    HasDependency(&'a str),
    /// Replies with the value at this path as an `Option` of this shape.
    Get(TreeName, &'a str, Shape),
    /// Stores a value at this path.
    Set(TreeName, &'a str, Raw<'a>),
    /// Replies with where the feature's setting at this path was made, if it was.
    Locate(Vec<&'a str>),
    /// Lists, as `Trait.method`, what the feature's source implements and `#[plugin]` does not list.
    Unlisted(Vec<&'a str>),
    /// Asks for this to be done once the main thread is between two events.
    Order(Order),
    /// Calls the callback to poll a future: soon, and then after each [`Post::Wake`].
    Future(FutureKind),
    /// Calls the callback once, after the events that are waiting now.
    Enqueue,
    /// Calls the callback with the outcome of each [`Post::Call`]: its number, its status, and its
    /// reply as bytes.
    Outcomes,
    /// Is taken in without the main thread, so it never waits.
    Post(Post<'a>),
    /// On the main thread, waits until this [`Post::Call`] has its outcome, and replies with `true`.
    /// On any other it replies with `false` at once.
    Wait(u64),
    /// Concerns the descriptors that the host holds for the feature. It never waits.
    Descriptor(DescriptorRequest<'a>),
    /// Replies with whether all who answer this handler or hook can be lent data. Only a port with a
    /// lane is asked.
    TakesLoans(Target<'a>),
    /// A call of this method through the lane has failed with this status and this message. Fails as
    /// the call would have through the port.
    Failed(u32, u32, Raw<'a>),
}

/// What a future is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum FutureKind {
    /// An author's own work. It is dropped when its feature stops.
    Work,
    /// It awaits one call, and enqueues a callback for the result. A stop waits for it.
    Callback,
}

/// What a feature tells the host about its calls and its futures, from any thread.
#[derive(Debug, Serialize, Deserialize)]
pub enum Post<'a> {
    /// Starts a call.
    Call {
        /// The feature's own number for it.
        number: u64,
        /// What is called.
        target: Target<'a>,
        /// The encoded arguments.
        #[serde(borrow)]
        arguments: Raw<'a>,
        /// After this long it fails.
        timeout: Option<Duration>,
    },
    /// Nobody awaits this call any more.
    Cancel(u64),
    /// The future in this row is to be polled.
    Wake(u64),
    /// A future has returned.
    Finish {
        /// Its row.
        future: u64,
        /// How it has ended.
        status: u32,
        /// Its result, or the message of its error.
        reply: Raw<'a>,
    },
}

/// What a [`Post::Call`] calls.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Target<'a> {
    /// The method or the handler of this number.
    Item(u32),
    /// One of the feature's own hooks. The reply is as for [`Request::Fire`].
    Hook(&'a str, Mode),
    /// Nothing. The call succeeds when its time is up.
    Sleep,
    /// Nothing. The call fails when its time is up.
    Deadline,
}

/// What a feature asks about its descriptors. Each has a name, and crosses as its number.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum DescriptorRequest<'a> {
    /// The host is to hold a duplicate of this one, which stays the feature's.
    Insert(&'a str, i64),
    /// Replies with a duplicate, as an `Option`, which is now the feature's.
    Get(&'a str),
    /// The same, and the host holds it no longer.
    Take(&'a str),
    /// Replies with the names.
    Names,
}

/// The reply to a request that registers something.
#[derive(Debug, Serialize, Deserialize)]
pub struct Receipt {
    /// What to give to [`Request::Remove`].
    pub row: u64,
    /// The number under which an event is dispatched, or a handler is called.
    pub item: u32,
}

/// What a feature can ask the host to do.
#[derive(Debug, Serialize, Deserialize)]
pub enum Order {
    /// Reload this feature.
    Reload(String),
    /// Disable this feature.
    Disable(String),
    /// Shut down.
    Shutdown,
}

/// What a library sends through its diagnostics port.
#[derive(Debug, Serialize, Deserialize)]
pub enum Diagnostic<'a> {
    /// Replies with the most verbose level that the host wants, from 0 for none to 5 for trace.
    Level,
    /// A log record that is only text.
    Log {
        /// From 1 for an error to 5 for trace.
        level: usize,
        /// The module that it came from.
        target: &'a str,
        /// The text.
        message: &'a str,
    },
    /// A panic has begun on the calling thread.
    Panic {
        /// Where, and its message.
        report: &'a str,
        /// The backtrace, if `RUST_BACKTRACE` asks for one.
        backtrace: Option<&'a str>,
    },
    /// A log record with fields or spans.
    Record(crate::record::Record),
}

/// What the host asks of a library, and not of one of its instances.
#[derive(Debug, Serialize, Deserialize)]
pub enum Query<'a> {
    /// Replies with the config that these [`Layers`](crate::Layers) make, or with why they make none,
    /// as a `Result<Raw, Misfit>`. Asked on the main thread.
    Configure(#[serde(borrow)] Raw<'a>),
    /// Writes out what `print!` has buffered. Asked on any thread.
    FlushOutput,
    /// Replies with its [`OwnTypes`]. Asked on the main thread.
    OwnTypes,
}

/// The types that a feature shares with its other builds, each as the result of a signature.
#[derive(Debug, Serialize, Deserialize)]
pub struct OwnTypes {
    /// Its config.
    pub settings: Signature,
    /// What `keep_state` keeps.
    pub state: Option<Signature>,
    /// What its `migrate` function takes.
    pub migration: Option<Signature>,
}

/// Something with a name and types, on which two features must agree.
#[derive(Debug, Serialize, Deserialize)]
pub struct Item {
    /// `Trait.method` for an event or a method; otherwise what its author chose.
    pub name: String,
    /// Its types.
    pub signature: Signature,
}

impl Item {
    /// An item that takes one `A` and gives an `R`.
    pub fn unary<'de, A, R>(name: &str) -> Self
    where
        A: Deserialize<'de> + Serialize,
        R: Deserialize<'de> + Serialize,
    {
        let trace = |tracer: &mut Tracer| vec![tracer.shape::<A>(), tracer.shape::<R>()];
        Self { name: name.to_owned(), signature: Signature::new(&["value"], false, trace) }
    }

    /// The same item, for a callback that replies with an [`Outcome`].
    pub fn into_async(mut self) -> Self {
        self.signature.is_async = true;
        self
    }
}

/// The stages of a feature's life after setup, in order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Stage {
    /// Boot is over. Replies with an [`Outcome`].
    Run,
    /// The feature's threads are to finish.
    Stop,
    /// Replies with the feature's state.
    Save,
    /// The feature is disposed and dropped.
    Dispose,
}

/// How a hook's handlers are run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Mode {
    /// In turn, without waiting for their tasks.
    Sync,
    /// In turn, each with its task.
    Serie,
    /// All started, then all waited for.
    Parallel,
    /// As `Serie`, each given the result of the one before.
    Waterfall,
}

/// The reply of a callback that may hand its work to a thread or to a future.
#[derive(Debug, Serialize, Deserialize)]
pub enum Outcome<'a> {
    /// Its result.
    Ready(#[serde(borrow)] Raw<'a>),
    /// The task whose reply is its result.
    Task(u64),
    /// The row of the future whose result is its result.
    Future(u64),
}

/// The trees that are read and written by dotted path.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum TreeName {
    /// The settings of every feature.
    Settings,
    /// Values that features share.
    Context,
}

/// What a feature needs before it can be set up.
#[derive(Debug, Serialize, Deserialize)]
pub struct Description<'a> {
    /// The shape of its config.
    pub config: Shape,
    /// The default of its config.
    #[serde(borrow)]
    pub defaults: Raw<'a>,
    /// Whether it makes its config from [`Start::layers`].
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub takes_layers: bool,
    /// The [`REVISION`] of its `plugyard-api`, which for the first release is 0.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub revision: u32,
}

/// The input of a feature's setup.
#[derive(Debug, Serialize, Deserialize)]
pub struct Start<'a> {
    /// The id under which the host runs it.
    pub id: &'a str,
    /// The environment that it is set up in, as in `main` or `pool/1`.
    pub environment: &'a str,
    /// Its config, with every layer merged over its defaults. Empty if it is given `layers`.
    pub config: Raw<'a>,
    /// Its [`Layers`](crate::Layers).
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub layers: Option<Raw<'a>>,
    /// What its previous instance saved.
    pub state: Option<Raw<'a>>,
    /// The [`REVISION`] of the host, which for the first release is 0.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub revision: u32,
}

fn is_zero(number: &u32) -> bool {
    *number == 0
}
