use plugyard_api::prelude::*;

#[derive(Clone, Copy, Plain)]
#[repr(C)]
struct HasInvalidValues {
    is_alive: bool,
}

#[service]
trait LendsAPointer {
    fn rename(&self, name: &mut String);
}

#[service]
trait LendsToAFuture {
    async fn fill(&self, samples: &mut [f32]);
}

fn main() {}
