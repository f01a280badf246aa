//! `#[events]`: the contract, and a trait that dispatches its events.

use proc_macro2::{Ident, Span, TokenStream};
use quote::{format_ident, quote, quote_spanned};
use syn::spanned::Spanned;
use syn::{Error, Result};

use crate::contract::Contract;
use crate::member::Member;

pub(crate) fn expand(options: TokenStream, item: TokenStream) -> Result<TokenStream> {
    let contract = Contract::parse(options, item)?;
    if let Some(result) = contract.members.iter().find_map(Member::answer) {
        let message =
            "an event returns nothing, or `Result`; for an answer, use a `#[service]` or a `Hook`";
        return Err(Error::new_spanned(result, message));
    }
    if let Some(event) = contract.members.iter().find(|event| event.is_async) {
        let message = "an event cannot be `async`, since its listeners take turns in order\n\
                       help: start the work from the listener, with `cx.spawn_local(..)`";
        return Err(Error::new_spanned(&event.name, message));
    }
    if let Some(mutable) = contract.members.iter().find_map(Member::mutable_parameter) {
        let message = "an event is delivered later, from a copy, so it cannot take `&mut`\n\
                       help: use a `#[service]` or a `LendingHook`";
        return Err(Error::new_spanned(mutable, message));
    }

    let (visibility, ident) = (&contract.item.vis, &contract.item.ident);
    let parents = contract.item.supertraits.iter();
    let parents: Vec<_> =
        parents.map(|parent| quote_spanned!(parent.span()=> dyn #parent)).collect();
    let common = contract.expand(
        true,
        quote!(#(<#parents as ::plugyard_api::internal::ImplementedBy<__T>>::register(registrar)?;)*),
    );
    let dispatch = format_ident!("{ident}Dispatch");
    let doc = format!("Dispatches the events of [`{ident}`], from a `Cx` or a `Handle`.");
    let methods = contract.members.iter().enumerate().map(|(at, event)| methods(ident, at, event));
    Ok(quote! {
        #common

        impl ::plugyard_api::internal::Events for dyn #ident {
            fn collect(events: &mut ::std::vec::Vec<&'static ::plugyard_api::internal::Member>) {
                #(<#parents as ::plugyard_api::internal::Events>::collect(events);)*
                events.extend(<Self as ::plugyard_api::internal::Contract>::members());
            }
        }

        #[doc = #doc]
        #[allow(dead_code, clippy::too_many_arguments, reason = "generated for every event")]
        #visibility trait #dispatch: ::plugyard_api::Caller {
            #(#methods)*
        }

        impl<__C: ::plugyard_api::Caller> #dispatch for __C {}
    })
}

fn methods(contract: &Ident, index: usize, event: &Member) -> TokenStream {
    let name = &event.name;
    let (plain, then) = (format_ident!("dispatch_{name}"), format_ident!("dispatch_{name}_then"));
    let plain_doc = format!("Queues [`{contract}::{name}`] for every listener.");
    let then_doc = format!("As [`Self::{plain}`], and calls `done` after the last listener.");
    let (parameters, writer) = (event.parameters(), event.writer());
    let member = quote!(&<dyn #contract as ::plugyard_api::internal::Contract>::members()[#index]);
    let done = Ident::new("done", Span::mixed_site());
    let dispatch = match event.words() {
        Some(words) => quote!(dispatch_flat(self, #member, #words, move #writer)),
        None => quote!(dispatch(self, #member, #writer)),
    };
    quote! {
        #[doc = #plain_doc]
        #[inline]
        fn #plain(&self, #parameters) -> ::core::result::Result<(), ::plugyard_api::Error> {
            ::plugyard_api::internal::#dispatch
        }

        #[doc = #then_doc]
        fn #then<__F: ::plugyard_api::Feature>(
            &self,
            #parameters
            #done: impl ::core::ops::FnOnce(&mut __F, &::plugyard_api::Cx) -> ::plugyard_api::Result
                + 'static,
        ) -> ::core::result::Result<(), ::plugyard_api::Error>
        where
            Self: ::core::convert::AsRef<::plugyard_api::Cx>,
        {
            ::plugyard_api::internal::dispatch_then(self.as_ref(), #member, #writer, #done)
        }
    }
}
