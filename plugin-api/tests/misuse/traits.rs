use plugyard_api::prelude::*;

#[events]
trait Clock {
    fn on_tick(&mut self);
}

struct Deaf;

#[plugin(listens(Clock))]
impl Feature for Deaf {
    fn setup(_: &mut Setup<Self>) -> Result<Self> {
        Ok(Self)
    }
}

struct Unsaved;

#[plugin(keep_state)]
impl Feature for Unsaved {
    fn setup(_: &mut Setup<Self>) -> Result<Self> {
        Ok(Self)
    }
}

fn main() {}
