//! Calls an async method of its own, through the host.

use std::time::{Duration, Instant};

use plugyard_api::prelude::*;

#[service]
trait Sleepers {
    /// Has this many futures call `sleep`, and returns once each call is asleep.
    async fn begin(&self, count: u64) -> Result;
    async fn sleep(&self) -> Result;
    /// Awaits this many calls of `nothing` in turn. Returns the nanoseconds that each took.
    async fn time(&self, count: u64) -> Result<f64>;
    async fn nothing(&self);
}

struct Sleeper {
    client: SleepersClient,
    asleep: u64,
}

#[plugin(id = "sleeper", provides(Sleepers))]
impl Feature for Sleeper {
    fn setup(cx: &mut Setup<Self>) -> Result<Self> {
        Ok(Self { client: cx.service::<dyn Sleepers>()?, asleep: 0 })
    }
}

impl Sleepers for Sleeper {
    async fn begin(this: This<Self>, count: u64) -> Result {
        for _ in 0..count {
            this.spawn_local(async |this: This<Self>| {
                Ok(this.update(|own| own.client.sleep())?.await?)
            })?;
        }
        while this.update(|own| own.asleep)? < count {
            this.sleep(Duration::from_millis(1)).await;
        }
        Ok(())
    }

    async fn sleep(this: This<Self>) -> Result {
        this.update(|own| own.asleep += 1)?;
        this.sleep(Duration::from_secs(3_600)).await;
        Ok(())
    }

    async fn time(this: This<Self>, count: u64) -> Result<f64> {
        let (client, start) = (this.update(|own| own.client.clone())?, Instant::now());
        for _ in 0..count {
            client.nothing().await?;
        }
        Ok(start.elapsed().as_secs_f64() * 1e9 / count as f64)
    }

    async fn nothing(_: This<Self>) {}
}
