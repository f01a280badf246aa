//! `#[derive(Plain)]`: describes the layout of a struct. That it is safe to lend is for `Pod` to prove.

use proc_macro2::TokenStream;
use quote::{ToTokens, quote};
use syn::{Error, ItemStruct, Result};

pub(crate) fn expand(item: TokenStream) -> Result<TokenStream> {
    let ItemStruct { ident, generics, fields, .. } = syn::parse2(item)
        .map_err(|error| Error::new(error.span(), "only a struct can derive `Plain`"))?;
    if !generics.params.is_empty() {
        return Err(Error::new_spanned(
            generics,
            "a struct that derives `Plain` cannot be generic",
        ));
    }
    let fields = fields.iter().zip(fields.members()).map(|(field, member)| {
        let (of, name) = (&field.ty, member.to_token_stream().to_string());
        quote!((#name, ::plugyard_api::internal::lend::Field::<#of>::LAYOUT, ::core::mem::offset_of!(Self, #member)))
    });
    Ok(quote! {
        impl ::plugyard_api::Plain for #ident {
            fn layout() -> ::std::string::String {
                #[allow(unused_imports, reason = "only a field that is not `Plain` needs it")]
                use ::plugyard_api::internal::lend::ForeignField as _;
                ::plugyard_api::internal::lend::layout_of::<Self>(&[#(#fields),*])
            }
        }

        impl ::plugyard_api::internal::lend::PlainStruct for #ident {}
    })
}
