//! One parameter of an event or a method, and the code by which its argument crosses.

use proc_macro2::{Ident, TokenStream};
use quote::{ToTokens, format_ident, quote, quote_spanned};
use syn::spanned::Spanned;
use syn::{Error, Pat, PatType, Result, Type, parse_quote_spanned};

pub(crate) struct Parameter {
    pub(crate) name: Ident,
    pub(crate) declared: Type,
    passing: Passing,
}

enum Passing {
    /// It is decoded as it is declared, which may borrow from the payload.
    Value,
    /// A reference that is lent if its type is plain. The tokens are the `Choice` that tells.
    Shared(TokenStream),
    /// A `&mut`, which must be plain. The tokens are its `Lendable` type.
    Mutable(TokenStream),
}

impl Parameter {
    pub(crate) fn parse((index, input): (usize, &PatType)) -> Result<Self> {
        let declared = (*input.ty).clone();
        let name = match &*input.pat {
            Pat::Ident(pattern) => pattern.ident.clone(),
            _ => format_ident!("argument_{index}"),
        };
        let refuse = |message| Err(Error::new_spanned(&input.ty, message));
        let passing = match bare(&declared) {
            _ if is_cx(&declared) => return refuse("`cx: &Cx` comes first, after `self`"),
            Type::ImplTrait(_) => return refuse("a contract cannot be generic"),
            Type::Reference(reference) => match bare(&reference.elem) {
                data if reference.mutability.is_some() => {
                    Passing::Mutable(quote_spanned!(data.span()=> &'static mut #data))
                }
                data if ["str", "Path"].iter().any(|name| is_named(data, name)) => Passing::Value,
                data => {
                    let owned = match data {
                        Type::Slice(syn::TypeSlice { elem, .. }) => {
                            parse_quote_spanned!(elem.span()=> ::std::vec::Vec<#elem>)
                        }
                        other => other.clone(),
                    };
                    Passing::Shared(quote_spanned! {data.span()=> ({
                        #[allow(unused_imports, reason = "only a type that is not plain needs it")]
                        use ::plugyard_api::internal::lend::Fallback as _;
                        ::plugyard_api::internal::lend::Choice::<#data, #owned>::WAY
                    })})
                }
            },
            _ => Passing::Value,
        };
        Ok(Self { name, declared, passing })
    }

    /// Whether it may be lent, and so has a place among a call's loans.
    pub(crate) fn is_reference(&self) -> bool {
        !matches!(self.passing, Passing::Value)
    }

    pub(crate) fn is_mutable(&self) -> bool {
        matches!(self.passing, Passing::Mutable(_))
    }

    /// An expression for whether it is lent where that can be done.
    pub(crate) fn is_lent(&self) -> TokenStream {
        match &self.passing {
            Passing::Value => quote!(false),
            Passing::Shared(way) => quote!(#way.is_lent()),
            Passing::Mutable(_) => quote!(true),
        }
    }

    pub(crate) fn shape(&self, tracer: &Ident) -> TokenStream {
        let (declared, span) = (&self.declared, self.declared.span());
        match &self.passing {
            Passing::Value => quote_spanned!(span=> #tracer.shape::<#declared>()),
            Passing::Shared(way) => quote_spanned!(span=> #way.shape(#tracer)),
            Passing::Mutable(of) => {
                quote_spanned!(span=> #tracer.shape::<::plugyard_api::internal::lend::Lending<#of>>())
            }
        }
    }

    /// The caller's `Loan` of it, if it may be lent.
    pub(crate) fn loan(&self) -> Option<TokenStream> {
        let (name, span) = (&self.name, self.declared.span());
        match &self.passing {
            Passing::Value => None,
            Passing::Shared(way) => Some(quote!(#way.loan(#name))),
            Passing::Mutable(of) => {
                Some(quote_spanned!(span=> <#of as ::plugyard_api::Lendable>::loan(#name)))
            }
        }
    }

    /// The caller's statement that writes it. `position` is an `Option<u8>`, which is `Some` if `loan` is lent.
    pub(crate) fn put(
        &self,
        output: &Ident,
        loan: &TokenStream,
        position: &TokenStream,
    ) -> TokenStream {
        let Self { name, declared, passing } = self;
        match passing {
            Passing::Value if is_named(declared, "Vec<u8>") => {
                quote!(#output.put(&::plugyard_api::internal::Raw(&#name))?;)
            }
            Passing::Value => quote_spanned!(declared.span()=> #output.put::<#declared>(&#name)?;),
            Passing::Shared(way) => {
                quote_spanned!(declared.span()=> #way.put(#output, #name, #position)?;)
            }
            Passing::Mutable(of) => {
                let lending = lending(of);
                quote!(#lending.put(#output, &#loan, #position)?;)
            }
        }
    }

    /// The caller's statement that takes in what the callee has made of a copy, if it can make anything.
    pub(crate) fn take_back(&self, input: &Ident, loan: &TokenStream) -> Option<TokenStream> {
        let Passing::Mutable(of) = &self.passing else { return None };
        let lending = lending(of);
        Some(quote!(#lending.take_back(#input, &mut #loan)?;))
    }

    /// The callee's statement that reads it from `_input` and `_loans` into `variable`, and the argument.
    pub(crate) fn take(&self, variable: &Ident) -> (TokenStream, TokenStream) {
        let (declared, span) = (&self.declared, self.declared.span());
        match &self.passing {
            Passing::Value => {
                let take = quote_spanned!(span=> take::<#declared>);
                (quote!(let #variable = _input.#take()?;), quote!(#variable))
            }
            Passing::Shared(way) => {
                (quote!(let #variable = #way.take(_input, _loans)?;), quote!(&#variable))
            }
            Passing::Mutable(of) => {
                let lending = lending(of);
                (
                    quote!(let mut #variable = #lending.take(_input, _loans)?;),
                    quote!(&mut #variable),
                )
            }
        }
    }
}

/// A type from a `macro_rules!` fragment comes in an invisible group.
fn bare(of: &Type) -> &Type {
    match of {
        Type::Group(syn::TypeGroup { elem, .. }) | Type::Paren(syn::TypeParen { elem, .. }) => {
            bare(elem)
        }
        other => other,
    }
}

/// Whether it is spelled as a type that fits in one word. Any other goes in a payload.
pub(crate) fn is_word(candidate: &Type) -> bool {
    let words = [
        "u8", "u16", "u32", "u64", "usize", "i8", "i16", "i32", "i64", "isize", "f32", "f64",
        "bool", "()",
    ];
    words.contains(&&*candidate.to_token_stream().to_string().replace(' ', ""))
}

fn lending(of: &TokenStream) -> TokenStream {
    quote_spanned!(of.span()=> ::plugyard_api::internal::lend::Lending::<#of>::NEW)
}

/// Whether the type is spelled `name`, with or without a path before it.
pub(crate) fn is_named(candidate: &Type, name: &str) -> bool {
    let spelling = match candidate {
        Type::Path(path) => path.path.segments.last().to_token_stream(),
        other => other.to_token_stream(),
    };
    spelling.to_string().replace(' ', "") == name
}

pub(crate) fn is_cx(candidate: &Type) -> bool {
    matches!(candidate, Type::Reference(reference) if is_named(&reference.elem, "Cx"))
}
