//! The table through which the host asks a library things that concern no instance.

use abi_stable::StableAbi;

use crate::{Bytes, Sink, Status, guard};

/// What stands behind a [`QueryTable`].
pub trait Answer {
    /// See [`QueryTable::ask`].
    fn answer(query: &[u8], reply: &mut Sink<'_>) -> Status;
}

/// A table that plugins of the first release lack. Each query says on which thread it may be asked.
#[repr(C)]
#[derive(Clone, Copy, Debug, StableAbi)]
pub struct QueryTable {
    ask: extern "C" fn(query: Bytes<'_>, reply: &mut Sink<'_>) -> Status,
}

frozen!(QueryTable, 8, ask @ 0);

impl QueryTable {
    /// The name under which an [`Entry`](crate::Entry) hands this table out.
    pub const NAME: &str = "plugyard.query/1";

    /// The table that `A` answers, behind the panic guard.
    pub const fn of<A: Answer>() -> Self {
        extern "C" fn ask<A: Answer>(query: Bytes<'_>, reply: &mut Sink<'_>) -> Status {
            guard(reply, |reply| A::answer(query.get(), reply))
        }

        Self { ask: ask::<A> }
    }

    /// Asks one query, which is a payload. A library answers one that it does not know with an error.
    pub fn ask(&self, query: &[u8], reply: &mut Sink<'_>) -> Status {
        (self.ask)(query.into(), reply)
    }
}
