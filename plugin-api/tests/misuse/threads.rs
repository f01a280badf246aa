use plugyard_api::prelude::*;

#[service]
trait Store {
    fn len(&self) -> u64;
}

fn needs_send(_: impl Send) {}

fn misuse(cx: &Cx, store: StoreClient) {
    needs_send(cx.handle());
    needs_send(store.for_threads());
    needs_send(cx.clone());
    needs_send(store);
}

fn main() {}
