//! Dispatches events and makes calls, and listens to nothing.

use std::time::Instant;

use bench_contract::{Tally, TallyClient, Ticks, TicksDispatch, Work, sum};
use plugyard_api::prelude::*;

struct Sender(TallyClient);

#[plugin(id = "sender", requires(listener = "^1"), emits(Ticks), provides(Work))]
impl Feature for Sender {
    fn setup(cx: &mut Setup<Self>) -> Result<Self> {
        Ok(Self(cx.service::<dyn Tally>()?))
    }
}

impl Work for Sender {
    fn dispatch(&self, cx: &Cx, count: u64) -> Result {
        Ok((0..count).try_for_each(|n| cx.dispatch_on_tick(n, 1))?)
    }

    fn dispatch_from_a_thread(&self, cx: &Cx, count: u64) -> Result {
        Ok(cx
            .spawn(move |handle| Ok((0..count).try_for_each(|n| handle.dispatch_on_tick(n, 1))?))?)
    }

    fn call(&self, count: u64) -> Result<f64> {
        let before = self.0.add(0, 0)?;
        let (start, mut total) = (Instant::now(), before);
        for n in 0..count {
            total = self.0.add(n, 1)?;
        }
        let each = start.elapsed().as_secs_f64() * 1e9 / count as f64;
        if total - before == sum(count) { Ok(each) } else { Err("calls were lost".into()) }
    }

    fn allocations(&self) -> usize {
        bench_contract::allocations()
    }
}
