//! What the tests of the parts have in common.

use std::rc::Rc;
use std::sync::Arc;

use crossbeam_channel::bounded;
use plugyard_abi::{Callback, Status};
use plugyard_common::Error;
use plugyard_common::catalog::PluginFile;
use plugyard_planner::Launch;
use plugyard_planner::config::Schema;
use plugyard_protocol::{Setting, Shape, answer, manifest};
use serde_json::json;

use crate::code::Code;
use crate::inbox::Inbox;
use crate::instance::Instance;
use crate::invoker::Invoker;
use crate::notifier::LoopNotifier;
use crate::stack::Stack;
use crate::table::{Entry, Function};

/// An instance of a feature that has no code.
pub(crate) fn instance(id: &str, rank: u64, inbox: &Inbox) -> Rc<Instance> {
    let manifest = json!({"format": 1, "id": id, "version": "1.0.0"}).to_string();
    let file = PluginFile::linked(manifest::parse(manifest.as_bytes()).unwrap());
    let code = Code::new(
        Rc::new(|_, _, _, _| Status::OK),
        Rc::new(|_, _| Status::OK),
        Schema::new(Shape::Any, Setting::Null),
    );
    Rc::new(Instance::new(Launch { rank, ..Launch::first(file) }, &code, inbox, false))
}

pub(crate) fn inbox() -> Rc<Inbox> {
    Rc::new(Inbox::new(LoopNotifier::default()))
}

/// With no watchdog.
pub(crate) fn invoker() -> Invoker {
    Invoker { stack: Stack::new(bounded(1).0), status: Arc::default() }
}

/// The entry of a row whose function is `body`.
pub(crate) fn calling(
    owner: &Instance,
    body: impl Fn(&[u8]) -> Result<(), Error> + 'static,
) -> Entry {
    let callback = Callback::new(move |input, reply| answer(reply, |_| body(input)));
    Entry { function: Some(Function::new(owner, "a test", callback)), ..Entry::default() }
}
