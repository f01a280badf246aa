//! The last resort for a tuple's element behind one that accepts no sample: the name of its type.

use super::Shape;

/// The element at `index` of the tuple type of this name, as far as it is made of `std`'s types.
pub(super) fn element(tuple: &str, index: usize) -> Shape {
    elements(tuple).and_then(|names| Some(shape(names.get(index)?))).unwrap_or(Shape::Any)
}

fn elements(tuple: &str) -> Option<Vec<&str>> {
    let mut depth = 0;
    let is_separator = |letter| {
        depth += i32::from("<([".contains(letter)) - i32::from(">)]".contains(letter));
        letter == ',' && depth == 0
    };
    let names = tuple.strip_prefix('(')?.strip_suffix(')')?.split(is_separator);
    Some(names.map(str::trim).filter(|name| !name.is_empty()).collect())
}

fn shape(name: &str) -> Shape {
    let inside = |outer: &str| name.strip_prefix(outer)?.strip_suffix('>').map(shape);
    let bits = |letter: char| match name.strip_prefix(letter)? {
        "size" => Some(64),
        bits => bits.parse().ok(),
    };
    let leaf = match name {
        "()" => Some(Shape::Unit),
        "bool" => Some(Shape::Bool),
        "char" => Some(Shape::Char),
        "&str" | "alloc::string::String" => Some(Shape::Text),
        _ => None,
    };
    leaf.or_else(|| bits('u').map(Shape::Unsigned))
        .or_else(|| bits('i').map(Shape::Signed))
        .or_else(|| bits('f').map(Shape::Float))
        .or_else(|| Some(Shape::Option(inside("core::option::Option<")?.into())))
        .or_else(|| Some(Shape::List(inside("alloc::vec::Vec<")?.into())))
        .or_else(|| Some(Shape::Tuple(elements(name)?.into_iter().map(shape).collect())))
        .unwrap_or(Shape::Any)
}
