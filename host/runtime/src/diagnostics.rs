//! Turns a library's log records and panic reports into the host's own records.

use std::collections::BTreeMap;
use std::sync::Mutex;

use log::Level;
use plugyard_abi::{Callback, Endpoint, Job, SharedPort, Sink, Status, Writer};
use plugyard_common::sync::lock;
use plugyard_loader::activity;
use plugyard_protocol::messages::Diagnostic;
use plugyard_protocol::record::Record;
use plugyard_protocol::{Encoder, answer, decode};

use crate::logging;

/// One port for each id, never freed: a library may log until the moment that it is unmapped.
pub(crate) fn port_for(id: &str) -> &'static SharedPort {
    static PORTS: Mutex<BTreeMap<String, &SharedPort>> = Mutex::new(BTreeMap::new());
    let mut ports = lock(&PORTS);
    let new = || &*Box::leak(Box::new(SharedPort::new(Diagnostics { id: id.to_owned() })));
    ports.entry(id.to_owned()).or_insert_with(new)
}

struct Diagnostics {
    id: String,
}

impl Endpoint for Diagnostics {
    fn request(&self, message: &[u8], _: Option<Callback>, reply: &mut Sink<'_>) -> Status {
        let publish = |record| logging::publish(&logging::record_of(&self.id, record));
        answer(reply, |reply| {
            match decode(message)? {
                Diagnostic::Level => {
                    Encoder::new(reply).put(&(logging::max_level_of(&self.id) as usize))?
                }
                // In a library with no subscriber, `tracing` logs each time that a span is entered or left.
                Diagnostic::Log { target: "tracing::span" | "tracing::span::active", .. } => {}
                Diagnostic::Log { level, target, message } => {
                    let (target, message) = (target.to_owned(), message.to_owned());
                    publish(Record { level, target, message, ..Record::default() });
                }
                Diagnostic::Record(record) => publish(record),
                Diagnostic::Panic { report, backtrace } => {
                    let place = activity::current().map(|label| format!("\nin {}", label.action));
                    let backtrace = backtrace.map(|frames| format!("\n{}", own_frames(frames)));
                    let (place, backtrace) =
                        (place.unwrap_or_default(), backtrace.unwrap_or_default());
                    let message = format_args!("{report}{place}{backtrace}");
                    logging::publish(&logging::text_record(&self.id, Level::Error, message));
                }
            }
            Ok(())
        })
    }

    fn dispatch(&self, _: u32, _: Writer<'_>, _: Option<Callback>, _: &mut Sink<'_>) -> Status {
        Status::UNAVAILABLE
    }

    fn call(&self, _: u32, _: &[u8], _: &mut Sink<'_>) -> Status {
        Status::UNAVAILABLE
    }

    fn spawn(&self, _: Job, _: &mut Sink<'_>) -> Status {
        Status::UNAVAILABLE
    }
}

/// A line of help for a plugin that has set a logger, or has used tokio outside its runtime. Other
/// crates panic over these, so nothing but their text is left to recognise them by.
pub(crate) fn advice_on(failure: &str) -> &'static str {
    const LOGGER: &str = "\nhelp: the host has set the logger already, and shows the records of `log` and \
                          `tracing`; remove the call that sets another, such as `env_logger::init()`";
    const TOKIO: &str = "\nhelp: turn on the feature `tokio` of plugyard-api, and do this in a future of \
                         the plugin; elsewhere, first enter the runtime that `cx.tokio()` gives";
    let advice = [
        ("SetLoggerError", LOGGER),
        ("attempted to set a logger", LOGGER),
        ("global default trace dispatcher", LOGGER),
        ("there is no reactor running", TOKIO),
        ("requires a Tokio context", TOKIO),
    ];
    let fits = |(sign, help): &(&str, &str)| failure.contains(sign) && !failure.contains(help);
    advice.into_iter().find(fits).map_or("", |(_, help)| help)
}

/// The frames between the panic and the guard, without those of `std`. `RUST_BACKTRACE=full` keeps all.
fn own_frames(backtrace: &str) -> String {
    const MACHINERY: [&str; 5] = ["std::", "core::", "alloc::", "__rust", "plugyard_api::"];
    if std::env::var_os("RUST_BACKTRACE").is_some_and(|wanted| wanted == "full") {
        return backtrace.trim_end().to_owned();
    }
    let (mut lines, mut is_own) = (Vec::new(), false);
    for line in backtrace.lines() {
        // A frame is `N: function`, and then perhaps `at file:line`.
        if let Some((_, function)) =
            line.split_once(": ").filter(|_| !line.trim_start().starts_with("at "))
        {
            let function = function.trim_start_matches('<');
            if function.starts_with("plugyard_abi::") && !lines.is_empty() {
                break;
            }
            is_own = !MACHINERY.iter().any(|prefix| function.starts_with(prefix));
        }
        lines.extend(is_own.then_some(line));
    }
    lines.join("\n")
}
