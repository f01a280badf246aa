//! Types and values, and their source. It shares no code with what it tests.

use fastrand::Rng;

/// Each number type, with the least and the greatest value that is generated for it.
pub(crate) const NUMBERS: [(&str, i128, i128); 9] = [
    ("u8", 0, u8::MAX as _),
    ("u16", 0, u16::MAX as _),
    ("u32", 0, u32::MAX as _),
    ("u64", 0, u64::MAX as _),
    ("i8", i8::MIN as _, i8::MAX as _),
    ("i32", i32::MIN as _, i32::MAX as _),
    ("i64", i64::MIN as _, i64::MAX as _),
    // Up to here they hold every whole number.
    ("f32", -(1 << 24), 1 << 24),
    ("f64", -(1 << 53), 1 << 53),
];

#[derive(Clone)]
pub(crate) enum Type {
    Number(&'static str),
    Text,
    Option(Box<Type>),
    List(Box<Type>),
    Map(Box<Type>),
    Tuple(Vec<Type>),
    Struct {
        id: u32,
        fields: Vec<Member>,
        denies_unknown: bool,
    },
    /// It also has the variant `First`, which is its default.
    Enum {
        id: u32,
        variants: Vec<Member>,
        has_other: bool,
    },
}

/// A field, or a variant. A variant of an empty tuple has no data.
#[derive(Clone)]
pub(crate) struct Member {
    pub(crate) name: &'static str,
    pub(crate) alias: Option<&'static str>,
    pub(crate) of: Type,
    pub(crate) has_default: bool,
    pub(crate) omits_default: bool,
}

pub(crate) enum Value {
    Number(i128),
    Text(&'static str),
    Option(Option<Box<Value>>),
    Many(Vec<Value>),
    Struct(Vec<(&'static str, Value)>),
    Variant(&'static str, Box<Value>),
}

impl Member {
    pub(crate) fn new(name: &'static str, of: Type) -> Self {
        Self { name, alias: None, of, has_default: false, omits_default: false }
    }

    fn answers_to(&self, name: &str) -> bool {
        self.name == name || self.alias == Some(name)
    }

    fn has_data(&self) -> bool {
        !matches!(&self.of, Type::Tuple(elements) if elements.is_empty())
    }

    fn attributes(&self) -> String {
        let alias = self.alias.map(|alias| format!("#[serde(alias = {alias:?})]"));
        let default = (self.has_default || self.omits_default).then_some("#[serde(default)]");
        let omit =
            self.omits_default.then_some("#[serde(skip_serializing_if = \"crate::is_default\")]");
        [alias.as_deref(), default, omit].into_iter().flatten().collect()
    }
}

impl Type {
    pub(crate) fn name(&self, module: &str) -> String {
        match self {
            Self::Number(name) => name.to_string(),
            Self::Text => "String".to_owned(),
            Self::Option(inner) => format!("Option<{}>", inner.name(module)),
            Self::List(inner) => format!("Vec<{}>", inner.name(module)),
            Self::Map(inner) => format!("std::collections::BTreeMap<u16, {}>", inner.name(module)),
            Self::Tuple(elements) => format!(
                "({})",
                String::from_iter(elements.iter().map(|own| own.name(module) + ","))
            ),
            Self::Struct { id, .. } | Self::Enum { id, .. } => format!("{module}T{id}"),
        }
    }

    /// Those of its structs and enums.
    pub(crate) fn declarations(&self) -> String {
        let derive = "#[derive(Debug, Default, PartialEq, serde::Serialize, serde::Deserialize)]";
        let inner =
            |members: &[Member]| String::from_iter(members.iter().map(|own| own.of.declarations()));
        match self {
            Self::Number(_) | Self::Text => String::new(),
            Self::Option(inner) | Self::List(inner) | Self::Map(inner) => inner.declarations(),
            Self::Tuple(elements) => elements.iter().map(Self::declarations).collect(),
            Self::Struct { id, fields, denies_unknown } => {
                let field = |own: &Member| {
                    format!("{} pub(super) {}: {},", own.attributes(), own.name, own.of.name(""))
                };
                let deny = if *denies_unknown { "#[serde(deny_unknown_fields)]" } else { "" };
                let body = String::from_iter(fields.iter().map(field));
                format!("{derive} {deny} pub(super) struct T{id} {{ {body} }}\n{}", inner(fields))
            }
            Self::Enum { id, variants, has_other } => {
                let variant = |own: &Member| {
                    let data = if own.has_data() {
                        format!("({})", own.of.name(""))
                    } else {
                        String::new()
                    };
                    format!("{} {}{data},", own.attributes(), own.name)
                };
                let other = if *has_other { "#[serde(other)] Other" } else { "" };
                let body = String::from_iter(variants.iter().map(variant));
                format!(
                    "{derive} pub(super) enum T{id} {{ #[default] First, {body} {other} }}\n{}",
                    inner(variants)
                )
            }
        }
    }

    pub(crate) fn random_value(&self, rng: &mut Rng) -> Value {
        match self {
            Self::Number(name) => {
                let (least, greatest) = range(name);
                Value::Number([least, 0, 1, greatest, greatest][rng.usize(..5)])
            }
            Self::Text => Value::Text(["", "a"][rng.usize(..2)]),
            Self::Option(inner) => {
                Value::Option((rng.u8(..4) > 0).then(|| inner.random_value(rng).into()))
            }
            Self::List(inner) | Self::Map(inner) => {
                Value::Many((0..rng.u8(..3)).map(|_| inner.random_value(rng)).collect())
            }
            Self::Tuple(elements) => {
                Value::Many(elements.iter().map(|own| own.random_value(rng)).collect())
            }
            Self::Struct { fields, .. } => Value::Struct(
                fields.iter().map(|own| (own.name, own.of.random_value(rng))).collect(),
            ),
            Self::Enum { variants, .. } => match rng.choice(variants) {
                Some(variant) => Value::Variant(variant.name, variant.of.random_value(rng).into()),
                None => Value::Variant("First", Value::Many(Vec::new()).into()),
            },
        }
    }

    /// The expression for what `value` means in this type. `None` if the type cannot hold it.
    pub(crate) fn express(&self, value: &Value, module: &str) -> Option<String> {
        let all = |parts: &mut dyn Iterator<Item = Option<String>>| -> Option<String> {
            parts.map(|part| Some(part? + ",")).collect()
        };
        Some(match (self, value) {
            (Self::Number(name), Value::Number(number)) => {
                let (least, greatest) = range(name);
                (least..=greatest).contains(number).then(|| format!("{number}{name}"))?
            }
            (Self::Text, Value::Text(text)) => format!("String::from({text:?})"),
            (Self::Option(_), Value::Option(None)) => "None".to_owned(),
            (Self::Option(inner), Value::Option(Some(value))) => {
                format!("Some({})", inner.express(value, module)?)
            }
            (Self::Option(inner), bare) => format!("Some({})", inner.express(bare, module)?),
            (Self::List(inner), Value::Many(values)) => {
                format!("vec![{}]", all(&mut values.iter().map(|own| inner.express(own, module)))?)
            }
            (Self::Map(inner), Value::Many(values)) => {
                let entry = |(key, own)| Some(format!("({key}, {})", inner.express(own, module)?));
                format!("[{}].into()", all(&mut values.iter().enumerate().map(entry))?)
            }
            (Self::Tuple(elements), Value::Many(values)) if elements.len() == values.len() => {
                format!(
                    "({})",
                    all(&mut elements.iter().zip(values).map(|(of, own)| of.express(own, module)))?
                )
            }
            (Self::Struct { id, fields, denies_unknown }, Value::Struct(values)) => {
                let is_known = |name| fields.iter().any(|own| own.answers_to(name));
                let field = |own: &Member| {
                    let value = match Vec::from_iter(
                        values.iter().filter(|(name, _)| own.answers_to(name)),
                    )[..]
                    {
                        [(_, value)] => own.of.express(value, module)?,
                        [] if own.has_default
                            || own.omits_default
                            || matches!(own.of, Self::Option(_)) =>
                        {
                            "Default::default()".to_owned()
                        }
                        _ => return None,
                    };
                    Some(format!("{}: {value}", own.name))
                };
                (!denies_unknown || values.iter().all(|(name, _)| is_known(name))).then_some(())?;
                format!("{module}::T{id} {{ {} }}", all(&mut fields.iter().map(field))?)
            }
            (Self::Enum { id, variants, has_other }, Value::Variant(name, data)) => {
                let variant = match variants.iter().find(|own| own.answers_to(name)) {
                    Some(own) if own.has_data() => {
                        format!("{}({})", own.name, own.of.express(data, module)?)
                    }
                    Some(own) => own.of.express(data, module).map(|_| own.name.to_owned())?,
                    None if *name == "First" => name.to_string(),
                    None => has_other.then(|| "Other".to_owned())?,
                };
                format!("{module}::T{id}::{variant}")
            }
            _ => return None,
        })
    }
}

fn range(number: &str) -> (i128, i128) {
    NUMBERS.iter().find(|own| own.0 == number).map(|own| (own.1, own.2)).unwrap()
}
