//! One entry of `environments(..)`: `name(multi, candidates(a, b), default = a) = setup`.

use syn::parse::{Parse, ParseStream, Parser};
use syn::{Expr, LitStr, Result, Token, parenthesized, token};

use crate::options::{id, list};

const EXPECTED: &str = "expected `multi`, `candidates(..)`, `default = ..`, or one of `window`, \
                        `iframe` and `worker` with `= \"module.js\"`";

#[derive(Default)]
pub(crate) struct Environment {
    pub(crate) name: String,
    pub(crate) setup: Option<Expr>,
    /// Its kind in a browser, and the file of the module that runs there.
    pub(crate) module: Option<(String, LitStr)>,
    is_multi: bool,
    candidates: Vec<String>,
    default: Option<String>,
}

impl Parse for Environment {
    fn parse(input: ParseStream<'_>) -> Result<Self> {
        let name = id(input)?;
        let mut environment = Self::named(name.value());
        if input.peek(token::Paren) {
            let inside;
            parenthesized!(inside in input);
            let options = syn::meta::parser(|option| {
                match &*option.path.require_ident()?.to_string() {
                    _ if name.value() == "main" => {
                        return Err(option.error("`main` takes no options"));
                    }
                    "multi" => environment.is_multi = true,
                    "candidates" => {
                        environment.candidates = list(&option, |input| Ok(id(input)?.value()))?
                    }
                    "default" => environment.default = Some(id(option.value()?)?.value()),
                    "window" | "iframe" | "worker" if environment.module.is_some() => {
                        return Err(option.error("an environment can have only one kind"));
                    }
                    kind @ ("window" | "iframe" | "worker") => {
                        environment.module = Some((kind.to_owned(), option.value()?.parse()?))
                    }
                    _ => return Err(option.error(EXPECTED)),
                }
                Ok(())
            });
            options.parse2(inside.parse()?)?;
        }
        if input.parse::<Option<Token![=]>>()?.is_some() {
            environment.setup = Some(input.parse()?);
        }
        Ok(environment)
    }
}

impl Environment {
    pub(crate) fn named(name: String) -> Self {
        Self { name, ..Self::default() }
    }

    /// Its entry in the manifest.
    pub(crate) fn to_json(&self) -> String {
        let Self { name, is_multi, candidates, default, module, .. } = self;
        let browser = module.as_ref().map_or("null".to_owned(), |(kind, _)| format!(r#""{kind}""#));
        let candidates =
            candidates.iter().map(|name| format!(r#""{name}""#)).collect::<Vec<_>>().join(",");
        let default = default.as_ref().map_or("null".to_owned(), |name| format!(r#""{name}""#));
        format!(
            r#"{{"name":"{name}","multi":{is_multi},"candidates":[{candidates}],"default":{default},"browser":{browser}}}"#
        )
    }
}
