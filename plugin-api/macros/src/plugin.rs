//! `#[plugin]`: the manifest, and the hidden half of the `Feature` implementation.

use proc_macro2::TokenStream;
use quote::{quote, quote_spanned};
use syn::spanned::Spanned;
use syn::{Error, ItemImpl, LitStr, Result};

use crate::environment::Environment;
use crate::options::{KeepState, Options, Requirement};
use crate::sources::{self, Methods};

pub(crate) fn expand(options: TokenStream, item: TokenStream) -> Result<TokenStream> {
    let item: ItemImpl = syn::parse2(item)?;
    let implemented = item.trait_.as_ref().and_then(|(path, _)| path.segments.last());
    if implemented.is_none_or(|last| last.ident != "Feature") {
        return Err(Error::new_spanned(
            &item.self_ty,
            "`#[plugin]` goes on an `impl Feature for ..`",
        ));
    }
    if !item.generics.params.is_empty() {
        return Err(Error::new_spanned(&item.generics, "a plugin cannot be generic"));
    }
    // Bad options still give a plugin, or every use of the type would add an error of its own.
    let (options, error) = match Options::parse(options) {
        Ok(options) => (options, None),
        Err(error) => (Options::default(), Some(error.into_compile_error())),
    };
    let feature = &item.self_ty;
    let config = options.config.as_ref();
    let config =
        config.map_or(quote!(::plugyard_api::internal::NoConfig), |config| quote!(#config));
    let manifest = manifest(&options);
    let methods = Methods::of(feature);
    let unlisted = methods.unlisted(&options);
    let dispatched = match sources::dispatched() {
        Some(names) => quote!(::core::option::Option::Some(&[#(#names),*])),
        None => quote!(::core::option::Option::None),
    };
    let sets_subscriber = sources::sets_subscriber();
    let advice = methods.check_receivers(&options).err().map(Error::into_compile_error);
    let state = options.keep_state.as_ref().map(|keep| state(keep, &options));
    let registrations = options.contracts.iter().map(|(option, contract, place)| {
        let call = quote_spanned!(contract.span()=> #option::<dyn #contract>());
        match place {
            Some(place) => quote!(if _registrar.is_in(#place) { _registrar.#call?; }),
            None => quote!(_registrar.#call?;),
        }
    });
    let setups = options.environments.iter().filter_map(|Environment { name, setup, .. }| {
        let setup = setup.as_ref()?;
        Some(quote!(#name => #setup,))
    });
    let modules = options.environments.iter().filter_map(|Environment { name, module, .. }| {
        let (_, file) = module.as_ref()?;
        Some(quote_spanned!(file.span()=> #name => ::core::include_str!(#file),))
    });
    Ok(quote! {
        #error
        #advice
        #item

        impl ::plugyard_api::internal::Plugin for #feature {
            type Config = #config;

            const MANIFEST: &'static str = #manifest;
            const UNLISTED: &'static [&'static str] = &[#(#unlisted),*];
            const DISPATCHED: ::core::option::Option<&'static [&'static str]> = #dispatched;
            const SETS_SUBSCRIBER: bool = #sets_subscriber;

            fn register(
                _registrar: &mut ::plugyard_api::internal::Registrar<Self>,
            ) -> ::core::result::Result<(), ::plugyard_api::Error> {
                #(#registrations)*
                ::core::result::Result::Ok(())
            }

            fn set_up_in(&mut self, environment: &str, cx: &mut ::plugyard_api::Setup<Self>) -> ::plugyard_api::Result {
                let setup: fn(&mut Self, &mut ::plugyard_api::Setup<Self>) -> ::plugyard_api::Result = match environment {
                    #(#setups)*
                    _ => |_, _| ::core::result::Result::Ok(()),
                };
                setup(self, cx)
            }

            #state
        }

        ::plugyard_api::__export!(#feature, #(#modules)*);
    })
}

fn state(KeepState { span, field }: &KeepState, options: &Options) -> TokenStream {
    let this = quote!(self);
    let kept = match field {
        Some(field) => quote_spanned!(*span=> #this.#field),
        None => quote_spanned!(*span=> *#this),
    };
    let (shared, exclusive) = (quote_spanned!(*span=> &#kept), quote_spanned!(*span=> &mut #kept));
    let restore = match &options.migrate {
        Some(migrate) => quote!(restore_or_migrate(#exclusive, saved, #migrate)),
        None => quote!(restore(#exclusive, saved)),
    };
    let place = match field {
        Some(field) => quote_spanned!(*span=> |this: &Self| &this.#field),
        None => quote_spanned!(*span=> |this: &Self| this),
    };
    let migration = match &options.migrate {
        Some(migrate) => {
            quote!(Some(::plugyard_api::internal::describe_migration(#place, #migrate)))
        }
        None => quote!(None),
    };
    let keeps_all = field.is_none();
    quote! {
        const KEEPS_STATE: bool = true;
        const KEEPS_ALL: bool = #keeps_all;

        fn state_types() -> [::core::option::Option<::plugyard_api::internal::Signature>; 2] {
            [::core::option::Option::Some(::plugyard_api::internal::describe(#place)), ::core::option::Option::#migration]
        }

        #[allow(clippy::borrow_deref_ref, reason = "one expansion serves a field and the whole")]
        fn save(
            &self,
            output: &mut ::plugyard_api::internal::Encoder<'_, '_>,
        ) -> ::core::result::Result<(), ::plugyard_api::Error> {
            ::plugyard_api::internal::save(#shared, output)
        }

        fn restore(&mut self, saved: &[u8]) -> ::core::result::Result<(), ::plugyard_api::Error> {
            ::plugyard_api::internal::#restore
        }
    }
}

/// A constant expression for the manifest. Nothing in it needs escaping: all of it is validated.
fn manifest(options: &Options) -> TokenStream {
    let or_cargo = |given: &Option<LitStr>, variable: &str| {
        given.as_ref().map_or(quote!(::core::env!(#variable)), |given| quote!(#given))
    };
    let id = or_cargo(&options.id, "CARGO_PKG_NAME");
    let version = or_cargo(&options.version, "CARGO_PKG_VERSION");
    let tier = if options.is_service { "service" } else { "feature" };
    let requires = options.requires.iter().map(|Requirement { id, version, optional }| {
        format!(r#"{{"id":"{}","version":"{version}","optional":{optional}}}"#, id.value())
    });
    let requires = requires.collect::<Vec<_>>().join(",");
    let listed = |role: &'static str| {
        let all = options.contracts.iter();
        all.filter(move |(option, ..)| option.to_string().starts_with(role))
            .map(|(_, path, _)| path)
    };
    let [listens, emits] = ["listens", "emits"].map(|role| {
        let names = listed(role).filter_map(|path| path.segments.last());
        Vec::from_iter(names.map(|last| format!(r#""{}""#, last.ident))).join(",")
    });
    // Other environments find a service by its contract's name, which need not be the trait's.
    let provides = listed("provides").enumerate().map(|(at, path)| {
        let opening = if at == 0 { "\"" } else { ",\"" };
        quote_spanned!(path.span()=> #opening, <dyn #path as ::plugyard_api::internal::Contract>::NAME, "\"",)
    });
    let environments: Vec<_> = options.environments.iter().map(Environment::to_json).collect();
    let chooses: Vec<_> =
        options.chooses.iter().map(|(name, pick)| format!(r#""{name}":"{pick}""#)).collect();
    let context = options.context_of.as_ref().map_or("null".to_owned(), |(name, candidate)| {
        format!(r#"{{"environment":"{name}","candidate":"{candidate}"}}"#)
    });
    let places = format!(
        r#""environments":[{}],"chooses":{{{}}},"context_of":{context}"#,
        environments.join(","),
        chooses.join(",")
    );
    let before = format!(
        r#"","tier":"{tier}","requires":[{requires}],"contracts":{{"listens":[{listens}],"emits":[{emits}],"provides":["#
    );
    let after = format!(r#"]}},{places},"panic":""#);
    quote!({
        const PARTS: &[&str] = &[
            r#"{"format":1,"id":""#, #id, r#"","version":""#, #version, #before, #(#provides)* #after,
            if ::core::cfg!(panic = "abort") { "abort" } else { "unwind" }, "\"}",
        ];
        const BYTES: [u8; ::plugyard_api::internal::joined_len(PARTS)] = ::plugyard_api::internal::join(PARTS);
        match ::core::str::from_utf8(&BYTES) {
            ::core::result::Result::Ok(text) => text,
            ::core::result::Result::Err(_) => ::core::unreachable!(),
        }
    })
}
