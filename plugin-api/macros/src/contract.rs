//! What `#[events]` and `#[service]` have in common.

use proc_macro2::TokenStream;
use quote::quote;
use syn::parse::Parser;
use syn::{Error, ItemTrait, LitStr, Result, TraitItem, parse_quote};

use crate::member::{Member, detach_from_self};

pub(crate) struct Contract {
    pub(crate) item: ItemTrait,
    pub(crate) members: Vec<Member>,
    pub(crate) is_remote: bool,
    name: String,
}

impl Contract {
    pub(crate) fn parse(options: TokenStream, item: TokenStream) -> Result<Self> {
        let mut item: ItemTrait = syn::parse2(item)?;
        let (mut name, mut is_remote) = (item.ident.to_string(), false);
        let option = syn::meta::parser(|option| {
            if option.path.is_ident("remote") {
                is_remote = true;
            } else if option.path.is_ident("name") {
                name = option.value()?.parse::<LitStr>()?.value();
                let is_plain = |letter: char| letter.is_alphanumeric() || "-_.:/".contains(letter);
                if name.is_empty() || !name.chars().all(is_plain) {
                    return Err(option.error("a name is letters, digits and any of `-_.:/`"));
                }
            } else {
                return Err(option.error("unknown option; expected `remote` or `name = \"..\"`"));
            }
            Ok(())
        });
        option.parse2(options)?;
        if !item.generics.params.is_empty() {
            return Err(Error::new_spanned(&item.generics, "a contract cannot be generic"));
        }
        let members = item.items.iter().map(|member| match member {
            TraitItem::Fn(method) => Member::parse(method),
            other => Err(Error::new_spanned(other, "a contract holds only methods")),
        });
        let members = members.collect::<Result<_>>()?;
        for member in &mut item.items {
            if let TraitItem::Fn(method) = member {
                detach_from_self(method);
            }
        }
        item.attrs.push(parse_quote! {
            #[allow(
                unused_variables,
                clippy::too_many_arguments,
                reason = "a default body ignores its arguments, of which there may be any number"
            )]
        });
        Ok(Self { item, members, is_remote, name })
    }

    /// The trait, its description, and its registration, which begins with `inherited`.
    pub(crate) fn expand(&self, is_event: bool, inherited: TokenStream) -> TokenStream {
        let Self { item, members, is_remote, name } = self;
        let (ident, count) = (&item.ident, members.len());
        let descriptions =
            members.iter().map(|member| member.description(name, is_event, *is_remote));
        let registrations = members.iter().enumerate();
        let registrations =
            registrations.map(|(at, member)| member.registration(ident, at, is_event));
        quote! {
            #item

            impl ::plugyard_api::internal::Contract for dyn #ident {
                const NAME: &'static str = #name;

                #[inline]
                fn members() -> &'static [::plugyard_api::internal::Member] {
                    static MEMBERS: [::plugyard_api::internal::Member; #count] = [#(#descriptions),*];
                    &MEMBERS
                }
            }

            impl<__T: #ident + 'static> ::plugyard_api::internal::ImplementedBy<__T> for dyn #ident {
                fn register(
                    registrar: &mut ::plugyard_api::internal::Registrar<__T>,
                ) -> ::core::result::Result<(), ::plugyard_api::Error> {
                    #inherited
                    #(#registrations)*
                    ::core::result::Result::Ok(())
                }
            }
        }
    }
}
