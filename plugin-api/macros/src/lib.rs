//! The attribute macros of `plugyard-api`, which re-exports them.
//!
//! They stay thin: each checks its input and expands to calls into `plugyard_api::internal`.
//! Their docs are in Markdown files, whose examples `loader-tests` compiles.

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

#[doc = include_str!("plugin.md")]
#[proc_macro_attribute]
pub fn plugin(options: TokenStream, item: TokenStream) -> TokenStream {
    expand(options, item, plugin::expand)
}

#[doc = include_str!("events.md")]
#[proc_macro_attribute]
pub fn events(options: TokenStream, item: TokenStream) -> TokenStream {
    expand(options, item, events::expand)
}

#[doc = include_str!("service.md")]
#[proc_macro_attribute]
pub fn service(options: TokenStream, item: TokenStream) -> TokenStream {
    expand(options, item, service::expand)
}

/// Lets a contract lend a `#[repr(C)]` struct, which must also derive `bytemuck::Pod`. The trait `Plain` has an example.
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
