//! The attribute macros of `plugyard-api`, which re-exports them.
//!
//! They stay thin: each checks its input and expands to calls into `plugyard_api::internal`.

mod contract;
mod environment;
mod events;
mod member;
mod options;
mod parameter;
mod plain;
mod plugin;
mod service;
mod sources;

use proc_macro::TokenStream;

/// Makes an `impl Feature` a plugin, with the id and version of its package.
///
/// | Option | Meaning |
/// |---|---|
/// | `requires(links = "^1", "my-store" = "0.3")` | Dependencies, with requirements as in Cargo |
/// | `optional(auth = ">=0.3")` | Dependencies that are used if they are there |
/// | `listens(LinkEvents)` | Event contracts that the type implements, and may dispatch |
/// | `emits(LinkEvents)` | Event contracts that it only dispatches |
/// | `provides(Store)` | Services that the type implements |
/// | `provides_in_setup(Store)` | Services that its setup gives to `Setup::provide` |
/// | `config = Config` | The type of its settings: `Default + Serialize + Deserialize` |
/// | `keep_state` | Carries the whole value across reloads |
/// | `keep_state = field` | Carries one field; the others are set up afresh |
/// | `migrate = function` | Turns older state into the kept type, when it does not fit as it is |
/// | `tier = service` | A reusable service: set up first, and may not require a feature |
/// | `environments(main, pool(multi) = Self::set_up_pool)` | Where it lives, each with a further setup if it needs one |
/// | `provides(Draw in pool)` | Any contract, for one of those environments only |
/// | `environments(page(window = "page.js"))` | A browser environment, also `iframe` or `worker`, and the module that runs there. The path is as for `include_str!` |
/// | `environments(disk(candidates(real, fake), default = real))` | A contextual environment |
/// | `chooses(disk = fake)`, `context_of(disk = fake)` | Picks a candidate; is the context of one |
/// | `id = "name"`, `version = "1.0.0"` | In place of the package's |
#[proc_macro_attribute]
pub fn plugin(options: TokenStream, item: TokenStream) -> TokenStream {
    expand(options, item, plugin::expand)
}

/// Makes a trait a contract of events.
///
/// Each method is an event. It takes `&mut self` or `&self`, then `cx: &Cx` if it wants it, then any
/// number of serde values, and returns nothing or `Result`. A listener's error is reported as its
/// panic would be, and the other listeners still hear. A supertrait is a contract that this one extends.
///
/// For a trait `LinkEvents` this adds a trait `LinkEventsDispatch`, which gives every `Cx` and
/// `Handle` a method `dispatch_on_x` for each event `on_x`. On the main thread there is also
/// `dispatch_on_x_then`, with a callback for when every listener has had the event.
///
/// With `#[events(remote)]` they reach listeners in other environments too.
///
/// Features know a contract by the name of its trait. `#[events(name = "acme.Links")]` gives another.
#[proc_macro_attribute]
pub fn events(options: TokenStream, item: TokenStream) -> TokenStream {
    expand(options, item, events::expand)
}

/// Makes a trait the contract of a service.
///
/// Each method takes `&self` or `&mut self`, then `cx: &Cx` if it wants it, then any number of serde
/// values, and returns an owned serde value. A slice of numbers, or a reference to data that is `Plain`,
/// is lent and not copied. It may be `&mut`, unless the method is async.
///
/// For a trait `Store` this adds a `StoreClient`, which `Setup::service` hands out. Its methods
/// return `Result<T, Error>`, whether the trait's return `T` or `Result<T>`. An error type that is
/// spelled out, as in `Result<T, MyError>`, crosses as a value.
///
/// A method may be an `async fn`. Its provider then writes `this: This<Self>` in place of `&self`, and
/// the client's method returns a `Call` to await. For any other method `x`, `x_async` does that.
///
/// With `#[service(remote)]` it can be called from other environments. For each remote or async
/// method `x` the client also has an `x_then`, which returns at once and takes a callback.
///
/// Features know a contract by the name of its trait. `#[service(name = "acme.Store")]` gives another.
#[proc_macro_attribute]
pub fn service(options: TokenStream, item: TokenStream) -> TokenStream {
    expand(options, item, service::expand)
}

/// Lets a contract lend a `#[repr(C)]` struct, which must also derive `bytemuck::Pod`. See the trait.
#[proc_macro_derive(Plain)]
pub fn plain(item: TokenStream) -> TokenStream {
    plain::expand(item.into()).unwrap_or_else(syn::Error::into_compile_error).into()
}

type Tokens = proc_macro2::TokenStream;

/// On an error the item is kept, so that the one mistake does not cause ten more.
fn expand(
    options: TokenStream,
    item: TokenStream,
    with: fn(Tokens, Tokens) -> syn::Result<Tokens>,
) -> TokenStream {
    let item = Tokens::from(item);
    let expanded = with(options.into(), item.clone());
    expanded.unwrap_or_else(|error| [error.into_compile_error(), item].into_iter().collect()).into()
}
