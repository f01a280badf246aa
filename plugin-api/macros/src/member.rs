//! One event or method: what it may look like, and the code that both kinds of contract need.

use proc_macro2::{Ident, Span, TokenStream};
use quote::{ToTokens, format_ident, quote, quote_spanned};
use syn::ext::IdentExt;
use syn::spanned::Spanned;
use syn::{
    Attribute, Error, FnArg, GenericArgument, Pat, PatType, PathArguments, ReceiverKind, Result,
    ReturnType, Safety, TraitItemFn, Type, parse_quote, parse_quote_spanned,
};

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

struct Parameter {
    name: Ident,
    declared: Type,
    /// The type that is decoded, of which the method gets a reference if `by_reference`.
    decoded: Type,
    by_reference: bool,
    is_bytes: bool,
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
        let shapes = self.parameters.iter().map(|parameter| shape(&parameter.decoded));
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
                ),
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
        let borrow = if self.exclusive { quote!(exclusive) } else { quote!(shared) };
        let cx = self.takes_cx.then(|| quote!(_cx,));
        let arguments =
            self.parameters.iter().map(|Parameter { decoded, by_reference, .. }| {
                let borrow = by_reference.then(|| quote!(&));
                let take = quote_spanned!(decoded.span()=> take::<#decoded>);
                quote!(#borrow _input.#take()?)
            });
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
                    ::plugyard_api::internal::succeeded(&#call)
                })?;
            };
        }
        let call = if is_event { call } else { quote!(_output.put(&#call)?) };
        quote! {
            registrar.#borrow(
                #member,
                |target, _cx, _input, _output| {
                    #call;
                    ::core::result::Result::Ok(())
                },
            )?;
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

    /// The closure that encodes those parameters.
    pub(crate) fn writer(&self) -> TokenStream {
        let output = Ident::new("_output", Span::mixed_site());
        let puts = self.parameters.iter().map(|Parameter { name, is_bytes, declared, .. }| {
            if *is_bytes {
                quote!(#output.put(&::plugyard_api::internal::Raw(&#name))?;)
            } else {
                quote_spanned!(declared.span()=> #output.put::<#declared>(&#name)?;)
            }
        });
        quote!(|#output| { #(#puts)* ::core::result::Result::Ok(()) })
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

impl Parameter {
    fn parse((index, input): (usize, &PatType)) -> Result<Self> {
        let declared = (*input.ty).clone();
        let name = match &*input.pat {
            Pat::Ident(pattern) => pattern.ident.clone(),
            _ => format_ident!("argument_{index}"),
        };
        let refuse = |message| Err(Error::new_spanned(&input.ty, message));
        let (decoded, by_reference) = match &declared {
            _ if is_cx(&declared) => return refuse("`cx: &Cx` comes first, after `self`"),
            Type::ImplTrait(_) => return refuse("a contract cannot be generic"),
            Type::Reference(reference) if reference.mutability.is_some() => {
                return refuse("arguments cross as copies, so they cannot be `&mut`");
            }
            Type::Reference(reference) => match &*reference.elem {
                target if ["str", "[u8]", "Path"].iter().any(|name| is_named(target, name)) => {
                    (declared.clone(), false)
                }
                Type::Slice(syn::TypeSlice { elem, .. }) => {
                    (parse_quote_spanned!(elem.span()=> ::std::vec::Vec<#elem>), true)
                }
                target => (target.clone(), true),
            },
            _ => (declared.clone(), false),
        };
        let is_bytes = is_named(&declared, "&[u8]") || is_named(&declared, "Vec<u8>");
        Ok(Self { name, declared, decoded, by_reference, is_bytes })
    }
}

/// Whether the type is spelled `name`, with or without a path before it.
fn is_named(candidate: &Type, name: &str) -> bool {
    let spelling = match candidate {
        Type::Path(path) => path.path.segments.last().to_token_stream(),
        other => other.to_token_stream(),
    };
    spelling.to_string().replace(' ', "") == name
}

fn is_cx(candidate: &Type) -> bool {
    matches!(candidate, Type::Reference(reference) if is_named(&reference.elem, "Cx"))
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
