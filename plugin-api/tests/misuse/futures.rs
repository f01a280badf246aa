use plugyard_api::prelude::*;

#[events]
trait IsAsync {
    async fn on_later(&mut self);
}

#[service]
trait Prices {
    async fn quote(&self, item: &str) -> u64;
}

struct Shop(u64);

#[plugin(provides(Prices))]
impl Feature for Shop {
    fn setup(_: &mut Setup<Self>) -> Result<Self> {
        Ok(Self(0))
    }
}

impl Prices for Shop {
    async fn quote(&self, _: &str) -> u64 {
        self.0
    }
}

fn main() {}
