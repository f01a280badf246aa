//! Finds the traits that a plugin implements and does not list, so that the host can warn of a
//! forgotten `listens`.
//!
//! An attribute is shown only its own item, and a type cannot be asked for its traits. So this reads
//! the crate's sources. Whatever it cannot read or recognise costs no more than that warning.

use std::fs;
use std::path::{Path, PathBuf};

use syn::{Attribute, ImplItem, Item, ItemImpl, Type};

use crate::options::Options;

/// Traits that nearly every plugin implements, and that are no contracts.
const USUAL: [&str; 6] = ["Clone", "Debug", "Default", "Display", "Drop", "Feature"];

/// Each as `Trait.method`.
pub(crate) fn methods(feature: &Type, options: &Options) -> Vec<String> {
    let (Some(name), Some(file)) = (name_of(feature), proc_macro::Span::call_site().local_file())
    else {
        return Vec::new();
    };
    let mut impls = Vec::new();
    let texts = sources(&file).into_iter().flat_map(fs::read_to_string);
    for file in texts.filter(|text| text.contains(&name)).flat_map(|text| syn::parse_file(&text)) {
        collect(file.items, &mut impls);
    }
    let listed = options.contracts.iter().filter(|(option, ..)| option != "emits");
    let listed: Vec<_> = listed.filter_map(|(_, path, _)| path.segments.last()).collect();
    let mut methods = Vec::new();
    for block in impls.iter().filter(|block| name_of(&block.self_ty).as_ref() == Some(&name)) {
        let Some(last) = block.trait_.as_ref().and_then(|(path, _)| path.segments.last()) else {
            continue;
        };
        if USUAL.iter().all(|usual| last.ident != usual)
            && listed.iter().all(|known| known.ident != last.ident)
        {
            methods.extend(block.items.iter().filter_map(|item| match item {
                ImplItem::Fn(method) => Some(format!("{}.{}", last.ident, method.sig.ident)),
                _ => None,
            }));
        }
    }
    methods
}

fn name_of(own: &Type) -> Option<String> {
    let Type::Path(own) = own else { return None };
    Some(own.path.segments.last()?.ident.to_string())
}

/// The Rust files of the `src` folder that `file` lies in. Any other file stands alone.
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
