//! A host that rebuilds its plugins on each save, isolates one of them, and serves the dashboard.
//!
//! `cargo run --example workbench plugins stats`

use plugyard::{Error, Host};

fn main() -> Result<(), Error> {
    plugyard::serve_if_child();
    let mut arguments = std::env::args().skip(1);
    let folder = arguments.next().unwrap_or_else(|| ".".to_owned());
    let builder =
        Host::builder().rebuild_on_save(folder).dashboard(([127, 0, 0, 1], 0)).control_socket();
    let mut host = arguments.fold(builder, |builder, id| builder.isolate(id)).start()?;
    host.run()?;
    host.shutdown()
}
