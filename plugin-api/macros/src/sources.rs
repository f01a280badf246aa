//! Looks at the rest of a plugin's crate: the traits that it implements, to point out two common
//! mistakes, the events that it dispatches, and whether it sets a subscriber.
//!
//! An attribute is shown only its own item, and a type cannot be asked for its traits. So this reads
//! the crate's sources. What it misses costs that advice, or has an event checked when it is first
//! dispatched and not at setup.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use proc_macro2::{Delimiter, TokenStream, TokenTree};
use quote::ToTokens;
use syn::{Attribute, Error, Ident, ImplItem, Item, ItemImpl, Signature, Type};

use crate::options::Options;

/// Traits that nearly every plugin implements, and that are not contracts.
const USUAL: [&str; 6] = ["Clone", "Debug", "Default", "Display", "Drop", "Feature"];

/// Each method of a trait that a type implements, with the name of the trait.
pub(crate) struct Methods(Vec<(Ident, Signature)>);

impl Methods {
    pub(crate) fn of(feature: &Type) -> Self {
        let (Some(name), Some(file)) =
            (name_of(feature), proc_macro::Span::call_site().local_file())
        else {
            return Self(Vec::new());
        };
        let (mut impls, mut methods) = (Vec::new(), Vec::new());
        let texts = sources(&file).into_iter().flat_map(fs::read_to_string);
        for file in
            texts.filter(|text| text.contains(&name)).flat_map(|text| syn::parse_file(&text))
        {
            collect(file.items, &mut impls);
        }
        for block in impls.iter().filter(|block| name_of(&block.self_ty).as_ref() == Some(&name)) {
            let last = block.trait_.as_ref().and_then(|(path, _)| path.segments.last());
            methods.extend(block.items.iter().filter_map(|item| match item {
                ImplItem::Fn(method) => Some((last?.ident.clone(), method.sig.clone())),
                _ => None,
            }));
        }
        Self(methods)
    }

    /// Those of traits that are not listed, as `Trait.method`. The host warns of a forgotten `listens`.
    pub(crate) fn unlisted(&self, options: &Options) -> Vec<String> {
        let listed = options.contracts.iter().filter(|(option, ..)| option != "emits");
        let listed: Vec<_> = listed.filter_map(|(_, path, _)| path.segments.last()).collect();
        let is_unlisted = |name: &Ident| {
            USUAL.iter().all(|usual| name != usual)
                && listed.iter().all(|known| known.ident != *name)
        };
        let unlisted = self.0.iter().filter(|(name, _)| is_unlisted(name));
        unlisted.map(|(name, method)| format!("{name}.{}", method.ident)).collect()
    }

    /// Refuses an async method of a service that takes `self`. The compiler does too, but its error
    /// points at a contract that seems to say `&self`.
    pub(crate) fn check_receivers(&self, options: &Options) -> syn::Result<()> {
        for (_, path, _) in options.contracts.iter().filter(|(option, ..)| option == "provides") {
            let is_its =
                |name: &Ident| path.segments.last().is_some_and(|last| last.ident == *name);
            let borrows =
                |method: &Signature| method.asyncness.is_some() && method.receiver().is_some();
            if let Some((_, Signature { ident, .. })) =
                self.0.iter().find(|(name, method)| is_its(name) && borrows(method))
            {
                let message = format!(
                    "the async method `{ident}` cannot take `self`, since a feature is not borrowed across an `await`\n\
                     help: write `async fn {ident}(this: This<Self>, ..)`, and reach the feature with `this.update(|feature| ..)?`"
                );
                return Err(Error::new_spanned(path, message));
            }
        }
        Ok(())
    }
}

/// What follows `dispatch_` in each name that the crate has outside its tests.
pub(crate) fn dispatched() -> Option<BTreeSet<String>> {
    names_after("dispatch_")
}

/// Whether the crate, outside its tests, seems to set a global subscriber for `tracing`.
pub(crate) fn sets_subscriber() -> bool {
    let is_named = |name| names_after(name).is_some_and(|rests| rests.contains(""));
    ["set_global_default", "tracing_subscriber"].into_iter().any(is_named)
}

/// The rest of each name that begins with `prefix`.
fn names_after(prefix: &str) -> Option<BTreeSet<String>> {
    let mut names = BTreeSet::new();
    for file in sources(&proc_macro::Span::call_site().local_file()?) {
        let text = fs::read_to_string(&file).ok()?;
        if text.contains(prefix) && !file.ends_with("tests.rs") {
            find_names(syn::parse_file(&text).ok()?.to_token_stream(), prefix, &mut names);
        }
    }
    Some(names)
}

fn find_names(tokens: TokenStream, prefix: &str, names: &mut BTreeSet<String>) {
    let mut is_in_test = false;
    for token in tokens {
        match token {
            TokenTree::Group(group)
                if group.delimiter() == Delimiter::Bracket
                    && group.to_string().replace(' ', "") == "[cfg(test)]" =>
            {
                is_in_test = true
            }
            TokenTree::Group(group) if is_in_test => {
                is_in_test = group.delimiter() != Delimiter::Brace
            }
            TokenTree::Punct(end) if end.as_char() == ';' => is_in_test = false,
            TokenTree::Group(group) => find_names(group.stream(), prefix, names),
            TokenTree::Ident(name) => {
                names.extend(name.to_string().strip_prefix(prefix).map(str::to_owned));
            }
            _ => {}
        }
    }
}

fn name_of(own: &Type) -> Option<String> {
    let Type::Path(own) = own else { return None };
    Some(own.path.segments.last()?.ident.to_string())
}

/// The Rust files of the `src` folder that `file` lies in. For a file outside such a folder, it is that file
/// alone.
fn sources(file: &Path) -> Vec<PathBuf> {
    let is_root =
        |folder: &&Path| folder.ends_with("src") && folder.with_file_name("Cargo.toml").exists();
    let mut open = vec![file.ancestors().find(is_root).unwrap_or(file).to_owned()];
    let mut files = Vec::new();
    while let Some(path) = open.pop() {
        if path.extension().is_some_and(|extension| extension == "rs") {
            files.push(path);
        } else if !path.is_symlink() {
            open.extend(fs::read_dir(path).into_iter().flatten().flatten().map(|own| own.path()));
        }
    }
    files.sort();
    files
}

/// Leaves out what may not be compiled.
fn collect(items: Vec<Item>, impls: &mut Vec<ItemImpl>) {
    let is_certain = |all: &[Attribute]| !all.iter().any(|own| own.path().is_ident("cfg"));
    for item in items {
        match item {
            Item::Impl(block) if is_certain(&block.attrs) => impls.push(block),
            Item::Mod(module) if is_certain(&module.attrs) => {
                collect(module.content.map(|(_, items)| items).unwrap_or_default(), impls);
            }
            _ => {}
        }
    }
}
