//! Two editions of a listener. `#[plugin]` takes them for features that dispatch nothing, since this
//! file never names the method that does.

macro_rules! listener {
    ($id:literal, $module:ident, $watts:ty) => {
        pub(super) mod $module {
            use plugyard_api::internal::{Contract, dispatch};
            use plugyard_api::prelude::*;

            #[events]
            trait Meter {
                fn on_read(&mut self, cx: &Cx, watts: $watts) -> Result;
            }

            #[service]
            trait Relay {
                fn send(&self, cx: &Cx) -> Result;
            }

            pub(crate) struct Listener;

            #[plugin(id = $id, listens(Meter), provides(Relay))]
            impl Feature for Listener {
                fn setup(_: &mut Setup<Self>) -> Result<Self> {
                    Ok(Self)
                }
            }

            impl Meter for Listener {
                fn on_read(&mut self, cx: &Cx, watts: $watts) -> Result {
                    Ok(cx.context().set($id, watts)?)
                }
            }

            impl Relay for Listener {
                /// As a function in another crate would.
                fn send(&self, cx: &Cx) -> Result {
                    let write = |output: &mut plugyard_api::internal::Encoder<'_, '_>| {
                        output.put::<$watts>(&1)
                    };
                    Ok(dispatch(cx, &<dyn Meter>::members()[0], write)?)
                }
            }
        }
    };
}

listener!("narrow", narrow, u32);
listener!("wide", wide, u64);
