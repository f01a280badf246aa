//! The library's subscriber for `tracing`.
//!
//! The registry of `tracing-subscriber` would do, but its tables would be lost at each unloading.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fmt::Debug;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};

use plugyard_protocol::record::{Field, Fields, Record};
use tracing_core::field::{self, Visit};
use tracing_core::span::{self, Attributes, Current, Id};
use tracing_core::{Dispatch, Event, Level, LevelFilter, Metadata, Subscriber, dispatcher};

use super::{limited, send_record};

/// Numbered from 1, as `log` numbers them.
const LEVELS: [Level; 5] = [Level::ERROR, Level::WARN, Level::INFO, Level::DEBUG, Level::TRACE];

/// A record names this many of the innermost spans at most.
const MAX_DEPTH: usize = 64;

static LAST_ID: AtomicU64 = AtomicU64::new(0);
static SPANS: Mutex<BTreeMap<u64, Span>> = Mutex::new(BTreeMap::new());

thread_local! {
    /// The spans that this thread is in, outermost first.
    static ENTERED: RefCell<Vec<u64>> = const { RefCell::new(Vec::new()) };
}

struct Span {
    metadata: &'static Metadata<'static>,
    fields: Fields,
    parent: Option<u64>,
    /// Its handles and its children.
    references: usize,
}

pub(super) fn install() {
    // If a constructor of the library has set one, that stays.
    drop(dispatcher::set_global_default(Dispatch::new(Forward)));
}

/// The spans that this thread is in, outermost first.
pub(super) fn current_spans() -> Vec<(String, Fields)> {
    with_ancestors(current())
}

fn spans() -> MutexGuard<'static, BTreeMap<u64, Span>> {
    SPANS.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A library that has no spans never touches the thread-local, which would take a key.
fn current() -> Option<u64> {
    let last = || ENTERED.try_with(|entered| entered.borrow().last().copied()).ok()?;
    (LAST_ID.load(Ordering::Relaxed) > 0).then(last)?
}

fn parent(explicit: Option<&Id>, is_contextual: bool) -> Option<u64> {
    if is_contextual { current() } else { explicit.map(Id::into_u64) }
}

fn with_ancestors(innermost: Option<u64>) -> Vec<(String, Fields)> {
    let spans = spans();
    let find = |id: Option<u64>| spans.get(&id?);
    let chain = std::iter::successors(find(innermost), |span| find(span.parent)).take(MAX_DEPTH);
    let mut chain =
        Vec::from_iter(chain.map(|span| (span.metadata.name().to_owned(), span.fields.clone())));
    chain.reverse();
    chain
}

fn number_of(level: &Level) -> usize {
    1 + LEVELS.iter().take_while(|known| *known != level).count()
}

struct Forward;

impl Subscriber for Forward {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        number_of(metadata.level()) <= log::max_level() as usize
    }

    fn max_level_hint(&self) -> Option<LevelFilter> {
        Some(LEVELS[..log::max_level() as usize].last().copied().into())
    }

    fn new_span(&self, span: &Attributes<'_>) -> Id {
        let fields = Collector::collect(|collector| span.record(collector));
        let (id, parent) = (
            LAST_ID.fetch_add(1, Ordering::Relaxed) + 1,
            parent(span.parent(), span.is_contextual()),
        );
        let mut spans = spans();
        let parent = parent.filter(|id| spans.get_mut(id).map(|own| own.references += 1).is_some());
        spans.insert(id, Span { metadata: span.metadata(), fields, parent, references: 1 });
        Id::from_u64(id)
    }

    fn record(&self, id: &Id, values: &span::Record<'_>) {
        let new = Collector::collect(|collector| values.record(collector));
        if let Some(Span { fields, .. }) = spans().get_mut(&id.into_u64()) {
            fields.retain(|(name, _)| new.iter().all(|(other, _)| other != name));
            fields.extend(new);
        }
    }

    fn record_follows_from(&self, _: &Id, _: &Id) {}

    fn event(&self, event: &Event<'_>) {
        let mut fields = Collector::collect(|collector| event.record(collector));
        let is_message = |(name, value): &mut (String, Field)| {
            name == "message" && matches!(value, Field::Text(_) | Field::Formatted(_))
        };
        let message = match fields.extract_if(.., is_message).next() {
            Some((_, Field::Text(text) | Field::Formatted(text))) => text,
            _ => String::new(),
        };
        send_record(Record {
            level: number_of(event.metadata().level()),
            target: event.metadata().target().to_owned(),
            message,
            fields,
            spans: with_ancestors(parent(event.parent(), event.is_contextual())),
        });
    }

    fn enter(&self, id: &Id) {
        let _ = ENTERED.try_with(|entered| entered.borrow_mut().push(id.into_u64()));
    }

    fn exit(&self, id: &Id) {
        let _ = ENTERED.try_with(|entered| {
            let mut entered = entered.borrow_mut();
            entered.iter().rposition(|own| *own == id.into_u64()).map(|at| entered.remove(at))
        });
    }

    fn current_span(&self) -> Current {
        let describe = |id| Some(Current::new(Id::from_u64(id), spans().get(&id)?.metadata));
        current().and_then(describe).unwrap_or_else(Current::none)
    }

    fn clone_span(&self, id: &Id) -> Id {
        spans().entry(id.into_u64()).and_modify(|span| span.references += 1);
        id.clone()
    }

    fn try_close(&self, id: Id) -> bool {
        let (mut spans, mut next) = (spans(), Some(id.into_u64()));
        while let Some((id, span)) = next.take().and_then(|id| Some((id, spans.get_mut(&id)?))) {
            span.references -= 1;
            if span.references == 0 {
                next = spans.remove(&id).and_then(|span| span.parent);
            }
        }
        // An empty map keeps a node, which would be lost with the library.
        if spans.is_empty() {
            spans.clear();
        }
        !spans.contains_key(&id.into_u64())
    }
}

/// It runs an author's `Debug`, which may log, so no lock is held meanwhile.
struct Collector(Fields);

impl Collector {
    fn collect(visit: impl FnOnce(&mut Self)) -> Fields {
        let mut collector = Self(Fields::new());
        visit(&mut collector);
        collector.0
    }

    fn add(&mut self, field: &field::Field, value: Field) {
        self.0.push((field.name().to_owned(), value));
    }
}

impl Visit for Collector {
    fn record_bool(&mut self, field: &field::Field, value: bool) {
        self.add(field, Field::Bool(value));
    }

    fn record_i64(&mut self, field: &field::Field, value: i64) {
        self.add(field, Field::Signed(value));
    }

    fn record_u64(&mut self, field: &field::Field, value: u64) {
        self.add(field, Field::Unsigned(value));
    }

    fn record_f64(&mut self, field: &field::Field, value: f64) {
        self.add(field, Field::Float(value));
    }

    fn record_str(&mut self, field: &field::Field, value: &str) {
        self.add(field, Field::Text(limited(value)));
    }

    fn record_debug(&mut self, field: &field::Field, value: &dyn Debug) {
        self.add(field, Field::Formatted(limited(format_args!("{value:?}"))));
    }
}

#[cfg(test)]
mod tests {
    use tracing::field::Empty;
    use tracing::info_span;

    use super::*;

    #[test]
    fn a_span_keeps_its_parent_and_its_latest_fields_and_nothing_is_left_once_all_are_closed() {
        log::set_max_level(log::LevelFilter::Info);
        tracing::subscriber::with_default(Forward, || {
            let text = || Record { spans: current_spans(), ..Record::default() }.to_string();
            let outer = info_span!("outer", id = 1, late = Empty);
            let inner = outer.in_scope(|| info_span!("inner"));
            outer.record("late", "now").record("id", 2);
            drop(outer);
            let again = inner.in_scope(tracing::Span::current);
            drop(inner);
            assert_eq!(again.in_scope(text), r#"outer{late="now" id=2}: inner: "#);
            assert_eq!(
                again.in_scope(|| info_span!(parent: None, "root").in_scope(text)),
                "root: "
            );
            assert_eq!(text(), "");
        });
        assert!(spans().is_empty());
    }
}
