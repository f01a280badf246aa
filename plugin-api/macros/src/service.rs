//! `#[service]`: the contract, and its typed client.

use proc_macro2::{Ident, Span, TokenStream};
use quote::{format_ident, quote};
use syn::{Error, Result, Type};

use crate::contract::Contract;
use crate::member::Member;

pub(crate) fn expand(options: TokenStream, item: TokenStream) -> Result<TokenStream> {
    let contract = &Contract::parse(options, item)?;
    if let Some(parent) = contract.item.supertraits.first() {
        return Err(Error::new_spanned(parent, "a service cannot extend another trait"));
    }
    let mut results = contract.members.iter().filter_map(|method| method.result.as_ref());
    if let Some(borrowed) = results.find(|result| matches!(result, Type::Reference(_))) {
        return Err(Error::new_spanned(
            borrowed,
            "a result crosses as a copy, so it must be owned",
        ));
    }
    if let Some(mutable) =
        contract.members.iter().filter(|own| own.is_async).find_map(Member::mutable_parameter)
    {
        let message = "an async method cannot take `&mut`, since a loan ends when the call returns\n\
                       help: take the data by value, and return it";
        return Err(Error::new_spanned(mutable, message));
    }
    let common = contract.expand(false, TokenStream::new());
    let (visibility, ident) = (&contract.item.vis, &contract.item.ident);
    let client = format_ident!("{ident}Client");
    let doc = format!("Calls another feature's [`{ident}`].");
    let methods = contract.members.iter().enumerate().map(method);
    // A method of the contract keeps its name, even if that is the name of a variant of another.
    let with_variant = |suffix: &'static str| {
        let is_free = move |name| contract.members.iter().all(|other| other.name != name);
        let members = contract.members.iter().enumerate();
        let members = members.filter(|(_, method)| method.mutable_parameter().is_none());
        members.filter(move |(_, method)| is_free(format_ident!("{}_{suffix}", method.name)))
    };
    let awaitable = with_variant("async").filter(|(_, method)| !method.is_async).map(awaitable);
    let deferred = with_variant("then")
        .filter(|(_, method)| contract.is_remote || method.is_async)
        .map(deferred);
    Ok(quote! {
        #common

        impl ::plugyard_api::internal::Service for dyn #ident {
            type Client = #client;
        }

        #[doc = #doc]
        #[derive(::core::clone::Clone, ::core::fmt::Debug)]
        #visibility struct #client<C = ::plugyard_api::Cx>(::plugyard_api::internal::Client<C>);

        #[doc(hidden)]
        impl ::core::convert::From<::plugyard_api::internal::Client<::plugyard_api::Cx>> for #client {
            fn from(client: ::plugyard_api::internal::Client<::plugyard_api::Cx>) -> Self {
                Self(client)
            }
        }

        #[allow(dead_code, clippy::too_many_arguments, reason = "generated for every service")]
        impl #client {
            /// A client for other threads. The main thread answers its calls.
            pub fn for_threads(&self) -> #client<::plugyard_api::Handle> {
                #client(self.0.for_threads())
            }

            #(#deferred)*
        }

        #[allow(dead_code, clippy::too_many_arguments, reason = "generated for every method")]
        impl<__C: ::plugyard_api::Caller> #client<__C> {
            #(#methods)*
            #(#awaitable)*
        }
    })
}

fn method((index, method): (usize, &Member)) -> TokenStream {
    let Member { name, docs, result, .. } = method;
    if method.is_async {
        return future(index, method, name, quote!(#(#docs)*));
    }
    let result = result.as_ref().map_or(quote!(()), |result| quote!(#result));
    let (parameters, call) = (method.parameters(), method.call(index));
    quote! {
        #(#docs)*
        #[inline]
        pub fn #name(&self, #parameters) -> ::core::result::Result<#result, ::plugyard_api::Error> {
            #call
        }
    }
}

fn awaitable((index, method): (usize, &Member)) -> TokenStream {
    let doc = format!("As [`Self::{}`], for async code.", method.name);
    future(index, method, &format_ident!("{}_async", method.name), quote!(#[doc = #doc]))
}

fn future(index: usize, method: &Member, name: &Ident, docs: TokenStream) -> TokenStream {
    let result = method.result.as_ref().map_or(quote!(()), |result| quote!(#result));
    let (parameters, writer) = (method.parameters(), method.writer());
    quote! {
        #docs
        pub fn #name(&self, #parameters) -> ::plugyard_api::Call<#result> {
            self.0.call_async(#index, #writer)
        }
    }
}

fn deferred((index, method): (usize, &Member)) -> TokenStream {
    let (name, done) =
        (format_ident!("{}_then", method.name), Ident::new("done", Span::mixed_site()));
    let doc = format!(
        "As [`Self::{}`], but returns at once, and gives the result to `done`.",
        method.name
    );
    let result = method.result.as_ref().map_or(quote!(()), |result| quote!(#result));
    let (parameters, writer) = (method.parameters(), method.writer());
    quote! {
        #[doc = #doc]
        pub fn #name<__F: ::plugyard_api::Feature>(
            &self,
            #parameters
            #done: impl ::core::ops::FnOnce(
                &mut __F,
                &::plugyard_api::Cx,
                ::core::result::Result<#result, ::plugyard_api::Error>,
            ) -> ::plugyard_api::Result + 'static,
        ) -> ::core::result::Result<(), ::plugyard_api::Error> {
            self.0.call_then(#index, #writer, #done)
        }
    }
}
