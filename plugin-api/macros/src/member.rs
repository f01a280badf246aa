//! One event or method: what it may look like, and the code that both kinds of contract need.

use proc_macro2::{Ident, Span, TokenStream};
use quote::{format_ident, quote, quote_spanned};
use syn::ext::IdentExt;
use syn::spanned::Spanned;
use syn::{
    Attribute, Error, FnArg, GenericArgument, PathArguments, ReceiverKind, Result, ReturnType,
    Safety, TraitItemFn, Type, parse_quote, parse_quote_spanned,
};

use crate::parameter::{Parameter, is_cx, is_named, is_word};

/// How many arguments the lane carries as words.
const MAX_WORDS: usize = 5;

pub(crate) struct Member {
    pub(crate) name: Ident,
    pub(crate) docs: Vec<Attribute>,
    /// What the caller gets, apart from the `Result` of the call itself.
    pub(crate) result: Option<Type>,
    /// Whether the method returns `Result<result>`.
    fallible: bool,
    pub(crate) is_async: bool,
    exclusive: bool,
    takes_cx: bool,
    parameters: Vec<Parameter>,
}

impl Member {
    pub(crate) fn parse(method: &TraitItemFn) -> Result<Self> {
        let signature = &method.sig;
        if let Safety::Unsafe(token) = signature.safety {
            return Err(Error::new_spanned(token, "a contract's methods cannot be `unsafe`"));
        }
        if !signature.generics.params.is_empty() {
            return Err(Error::new_spanned(&signature.generics, "a contract cannot be generic"));
        }
        let inputs = signature.inputs.iter().filter_map(|input| match input {
            FnArg::Typed(typed) => Some(typed),
            FnArg::Receiver(_) => None,
        });
        let (mut inputs, is_async) = (inputs.peekable(), signature.asyncness.is_some());
        let exclusive = match signature.receiver().map(|receiver| &receiver.kind) {
            Some(ReceiverKind::Reference(_, _, mutability)) => mutability.is_some(),
            None if is_async && inputs.next_if(|own| is_named(&own.ty, "This<Self>")).is_some() => {
                false
            }
            _ => {
                let message = "a contract's methods must take `&mut self` or `&self`";
                return Err(Error::new_spanned(&signature.ident, message));
            }
        };
        let takes_cx = inputs.next_if(|input| is_cx(&input.ty)).is_some();
        let (result, fallible) = match &signature.output {
            ReturnType::Default => (None, false),
            ReturnType::Type(_, returned) => match success_of(returned) {
                Some(success) => (Some(success), true),
                None => (Some((**returned).clone()), false),
            },
        };
        Ok(Self {
            name: signature.ident.clone(),
            docs: method.attrs.iter().filter(|attr| attr.path().is_ident("doc")).cloned().collect(),
            result,
            fallible,
            is_async,
            exclusive,
            takes_cx,
            parameters: inputs.enumerate().map(Parameter::parse).collect::<Result<_>>()?,
        })
    }

    /// The type of what it returns, unless that is no more than whether it has failed.
    pub(crate) fn answer(&self) -> Option<&Type> {
        self.result.as_ref().filter(|result| !is_named(result, "()"))
    }

    /// The first parameter that is `&mut`.
    pub(crate) fn mutable_parameter(&self) -> Option<&Type> {
        self.parameters.iter().find(|own| own.is_mutable()).map(|own| &own.declared)
    }

    /// The array of the caller's arguments as words, if they and the result are a few numbers.
    pub(crate) fn words(&self) -> Option<TokenStream> {
        let mut types = self.parameters.iter().map(|own| &own.declared).chain(&self.result);
        let unused = MAX_WORDS
            .checked_sub(self.parameters.len())
            .filter(|_| !self.is_async && types.all(is_word))?;
        let (names, zeros) = (self.parameters.iter().map(|own| &own.name), vec![0u64; unused]);
        Some(quote!([#(::plugyard_api::internal::Word::into_word(#names),)* #(#zeros,)*]))
    }

    /// The `internal::Member` that describes this one.
    pub(crate) fn description(
        &self,
        contract: &str,
        is_event: bool,
        is_remote: bool,
    ) -> TokenStream {
        let tracer = Ident::new("_tracer", Span::mixed_site());
        let shape = |of: &Type| quote_spanned!(of.span()=> #tracer.shape::<#of>());
        let name = format!("{contract}.{}", self.name.unraw());
        let names = self.parameters.iter().map(|parameter| parameter.name.unraw().to_string());
        let shapes = self.parameters.iter().map(|parameter| parameter.shape(&tracer));
        let lent = self.parameters.iter().enumerate().filter(|_| !is_event && !self.is_async).map(
            |(at, own)| {
                let is_lent = own.is_lent();
                quote!(#is_lent.then_some(#at))
            },
        );
        let result =
            self.result.as_ref().map_or(quote!(::plugyard_api::internal::Shape::Unit), shape);
        quote! {
            ::plugyard_api::internal::Member {
                name: #name,
                is_event: #is_event,
                signature: || ::plugyard_api::internal::Signature::new(
                    &[#(#names),*],
                    #is_remote,
                    |#tracer| ::std::vec![#(#shapes,)* #result],
                )
                .lending([#(#lent),*]),
            }
        }
    }

    /// The statement that registers a callback for this member of `contract`, implemented by `__T`.
    pub(crate) fn registration(
        &self,
        contract: &Ident,
        index: usize,
        is_event: bool,
    ) -> TokenStream {
        let name = &self.name;
        let borrow = format_ident!("{}", if self.exclusive { "exclusive" } else { "shared" });
        let cx = self.takes_cx.then(|| quote!(_cx,));
        let variables =
            Vec::from_iter((0..self.parameters.len()).map(|at| format_ident!("_argument_{at}")));
        let (takes, arguments): (Vec<_>, Vec<_>) =
            self.parameters.iter().zip(&variables).map(|(own, name)| own.take(name)).unzip();
        let mut call = quote!(<__T as #contract>::#name(target, #cx #(#arguments),*));
        if self.is_async {
            call = quote!(#call.await);
        }
        if self.fallible {
            call = quote!(#call.map_err(::plugyard_api::internal::failed)?);
        }
        let member =
            quote!(&<dyn #contract as ::plugyard_api::internal::Contract>::members()[#index]);
        if self.is_async {
            let cx = self.takes_cx.then(|| quote!(let _cx = &::plugyard_api::Cx::clone(&target);));
            return quote! {
                registrar.asynchronous(#member, |target, arguments| async move {
                    #cx
                    let _input = &mut ::plugyard_api::internal::Decoder::new(&arguments);
                    let _loans = &mut ::plugyard_api::internal::abi::lane::Borrowed::default();
                    #(#takes)*
                    ::plugyard_api::internal::succeeded(&#call)
                })?;
            };
        }
        let flat = self.words().map(|_| {
            let (register, positions) = (format_ident!("{borrow}_flat"), 0..variables.len());
            quote! {
                registrar.#register(#[inline(always)] |target, _cx, _words| {
                    #(let #variables = ::plugyard_api::internal::Word::from_word(_words[#positions]);)*
                    #[allow(clippy::unit_arg, reason = "one expansion serves any result")]
                    let word = ::plugyard_api::internal::Word::into_word(#call);
                    ::core::result::Result::Ok(word)
                });
            }
        });
        let call = if is_event { call } else { quote!(_output.put(&#call)?) };
        let is_lent = self.parameters.iter().filter(|_| !is_event).map(Parameter::is_lent);
        let changed = self
            .parameters
            .iter()
            .zip(&variables)
            .filter(|(own, _)| own.is_mutable())
            .map(|(_, name)| name);
        quote! {
            registrar.#borrow(
                #member,
                #[inline(always)]
                |target, _cx, _input, _output| {
                    ::plugyard_api::internal::borrow(_cx, false #(|| #is_lent)*, #[inline(always)] |_loans| {
                        #(#takes)*
                        #call;
                        #(#changed.give_back(_output)?;)*
                        ::core::result::Result::Ok(())
                    })
                },
            )?;
            #flat
        }
    }

    /// `name: Type, ..`, for the caller's side.
    pub(crate) fn parameters(&self) -> TokenStream {
        let each = self
            .parameters
            .iter()
            .map(|Parameter { name, declared, .. }| quote!(#name: #declared,));
        each.collect()
    }

    /// The closure that encodes those parameters, and lends none.
    pub(crate) fn writer(&self) -> TokenStream {
        let (output, none) =
            (Ident::new("_output", Span::mixed_site()), quote!(::core::option::Option::None));
        let puts = self.parameters.iter().map(|own| own.put(&output, &TokenStream::new(), &none));
        quote!(|#output| { #(#puts)* ::core::result::Result::Ok(()) })
    }

    /// The body of a client's method that is not async.
    pub(crate) fn call(&self, index: usize) -> TokenStream {
        if let Some(words) = self.words() {
            let writer = self.writer();
            return quote!(self.0.call_flat(#index, #words, move #writer));
        }
        if !self.parameters.iter().any(Parameter::is_reference) {
            let writer = self.writer();
            return quote!(self.0.call(#index, #writer));
        }
        let [output, input, loans, is_lending] = ["_output", "_input", "_loans", "_is_lending"]
            .map(|name| Ident::new(name, Span::mixed_site()));
        let (mut puts, mut takes, mut at) = (Vec::new(), Vec::new(), 0usize);
        for parameter in &self.parameters {
            let (loan, position) = (quote!(#loans[#at]), at as u8);
            puts.push(parameter.put(&output, &loan, &quote!(#is_lending.then_some(#position))));
            takes.extend(parameter.take_back(&input, &loan));
            at += usize::from(parameter.is_reference());
        }
        let lent = self.parameters.iter().filter_map(Parameter::loan);
        quote! {
            self.0.call_lending(
                #index,
                [#(#lent),*],
                |#output, #loans, #is_lending| { #(#puts)* ::core::result::Result::Ok(()) },
                |#input, #loans| { #(#takes)* ::core::result::Result::Ok(()) },
            )
        }
    }
}

/// Gives an async method the signature that providers implement, in which nothing is borrowed.
pub(crate) fn detach_from_self(method: &mut TraitItemFn) {
    let signature = &mut method.sig;
    if signature.asyncness.is_none() {
        return;
    }
    if let Some(first @ FnArg::Receiver(_)) = signature.inputs.first_mut() {
        *first = parse_quote_spanned!(first.span()=> this: ::plugyard_api::This<Self>);
    }
    signature
        .generics
        .make_where_clause()
        .predicates
        .push(parse_quote!(Self: ::core::marker::Sized));
    method.attrs.push(parse_quote! {
        #[allow(async_fn_in_trait, reason = "its future stays on the main thread")]
    });
}

/// The `T` of a `Result<T>` whose error type is left unsaid.
fn success_of(returned: &Type) -> Option<Type> {
    let Type::Path(path) = returned else { return None };
    let last = path.path.segments.last().filter(|last| last.ident == "Result")?;
    match &last.arguments {
        PathArguments::None => Some(parse_quote_spanned!(returned.span()=> ())),
        PathArguments::AngleBracketed(generics) => match Vec::from_iter(&generics.args)[..] {
            [GenericArgument::Type(success)] => Some(success.clone()),
            _ => None,
        },
        _ => None,
    }
}
