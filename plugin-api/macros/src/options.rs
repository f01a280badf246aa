//! Parses and checks the options of `#[plugin]`.

use proc_macro2::{Ident, Span, TokenStream};
use syn::ext::IdentExt;
use syn::meta::ParseNestedMeta;
use syn::parse::{Parse, ParseStream, Parser};
use syn::{Error, Expr, LitStr, Path, Result, Token, Type, parenthesized};

use crate::environment::Environment;

#[derive(Default)]
pub(crate) struct Options {
    pub(crate) id: Option<LitStr>,
    pub(crate) version: Option<LitStr>,
    pub(crate) is_service: bool,
    pub(crate) requires: Vec<Requirement>,
    /// Each contract, with the option that lists it and the environment that it is limited to.
    pub(crate) contracts: Vec<(Ident, Path, Option<LitStr>)>,
    pub(crate) environments: Vec<Environment>,
    /// Contextual environments, each with a candidate.
    pub(crate) chooses: Vec<(String, String)>,
    pub(crate) context_of: Option<(String, String)>,
    pub(crate) config: Option<Type>,
    pub(crate) keep_state: Option<KeepState>,
    pub(crate) migrate: Option<Expr>,
}

pub(crate) struct Requirement {
    pub(crate) id: LitStr,
    pub(crate) version: semver::VersionReq,
    pub(crate) optional: bool,
}

pub(crate) struct KeepState {
    pub(crate) span: Span,
    pub(crate) field: Option<syn::Member>,
}

const KNOWN: &str = "requires, optional, listens, emits, provides, provides_in_setup, config, \
                     keep_state, migrate, tier, environments, chooses, context_of, id, version";

impl Options {
    pub(crate) fn parse(tokens: TokenStream) -> Result<Self> {
        let mut options = Self::default();
        syn::meta::parser(|option| options.add(&option)).parse2(tokens)?;
        options.is_service |= options.context_of.is_some();
        if let Some((name, _)) = &options.context_of
            && !options.environments.iter().any(|listed| listed.name == *name)
        {
            options.environments.push(Environment::named(name.clone()));
        }
        let lives_in = |name: String| match &options.environments[..] {
            [] => name == "main",
            listed => listed.iter().any(|environment| environment.name == name),
        };
        let mut places = options.contracts.iter().filter_map(|(_, _, place)| place.as_ref());
        if let Some(place) = places.find(|place| !lives_in(place.value())) {
            return Err(Error::new_spanned(place, "this is not among the plugin's `environments`"));
        }
        match (&options.migrate, &options.keep_state) {
            (Some(migrate), None) => {
                Err(Error::new_spanned(migrate, "`migrate` needs `keep_state`"))
            }
            _ => Ok(options),
        }
    }

    fn add(&mut self, option: &ParseNestedMeta<'_>) -> Result<()> {
        let name = option.path.require_ident()?;
        match name.to_string().as_str() {
            "requires" | "optional" => {
                for (id, version) in list(option, dependency)? {
                    if self.requires.iter().any(|known| known.id.value() == id.value()) {
                        return Err(Error::new_spanned(id, "this dependency is listed twice"));
                    }
                    self.requires.push(Requirement { id, version, optional: name == "optional" });
                }
            }
            "listens" | "emits" | "provides" | "provides_in_setup" => {
                let contracts = list(option, contract)?.into_iter();
                self.contracts.extend(contracts.map(|(path, place)| (name.clone(), path, place)));
            }
            "environments" => self.environments.extend(list(option, Environment::parse)?),
            "chooses" => self.chooses.extend(list(option, choice)?),
            "context_of" => {
                let Ok([(environment, candidate)]) = <[_; 1]>::try_from(list(option, choice)?)
                else {
                    return Err(option.error("a plugin can be the context of only one candidate"));
                };
                self.context_of = Some((environment, candidate));
            }
            "config" => self.config = Some(option.value()?.parse()?),
            "keep_state" => {
                let field = option.input.peek(Token![=]).then(|| option.value()?.parse());
                self.keep_state = Some(KeepState { span: name.span(), field: field.transpose()? });
            }
            "migrate" => self.migrate = Some(option.value()?.parse()?),
            "tier" => {
                let tier: Ident = option.value()?.parse()?;
                if tier != "service" && tier != "feature" {
                    return Err(Error::new_spanned(tier, "a tier is `service` or `feature`"));
                }
                self.is_service = tier == "service";
            }
            "id" => self.id = Some(id(option.value()?)?),
            "version" => {
                let version: LitStr = option.value()?.parse()?;
                semver::Version::parse(&version.value()).map_err(|error| {
                    Error::new_spanned(&version, format!("bad version: {error}"))
                })?;
                self.version = Some(version);
            }
            _ => return Err(option.error(format!("unknown option; expected one of {KNOWN}"))),
        }
        Ok(())
    }
}

pub(crate) fn list<T>(
    option: &ParseNestedMeta<'_>,
    item: fn(ParseStream<'_>) -> Result<T>,
) -> Result<Vec<T>> {
    let inside;
    parenthesized!(inside in option.input);
    Ok(inside.parse_terminated(item, Token![,])?.into_iter().collect())
}

fn contract(input: ParseStream<'_>) -> Result<(Path, Option<LitStr>)> {
    Ok((input.parse()?, input.parse::<Option<Token![in]>>()?.map(|_| id(input)).transpose()?))
}

fn choice(input: ParseStream<'_>) -> Result<(String, String)> {
    let environment = id(input)?.value();
    input.parse::<Token![=]>()?;
    Ok((environment, id(input)?.value()))
}

fn dependency(input: ParseStream<'_>) -> Result<(LitStr, semver::VersionReq)> {
    let id = id(input)?;
    if input.parse::<Option<Token![=]>>()?.is_none() {
        let message = format!("give a version requirement, as in `{} = \"^1\"`", id.value());
        return Err(Error::new_spanned(id, message));
    }
    let text: LitStr = input.parse()?;
    let bad = |error| Error::new_spanned(&text, format!("bad version requirement: {error}"));
    Ok((id, text.value().parse().map_err(bad)?))
}

/// A string, or words joined by hyphens as in Cargo.toml.
pub(crate) fn id(input: ParseStream<'_>) -> Result<LitStr> {
    let id = if input.peek(LitStr) {
        input.parse()?
    } else {
        let first = Ident::parse_any(input)?;
        let mut text = first.unraw().to_string();
        while input.parse::<Option<Token![-]>>()?.is_some() {
            text = format!("{text}-{}", Ident::parse_any(input)?);
        }
        LitStr::new(&text, first.span())
    };
    let text = id.value();
    let allowed = |letter: char| letter.is_alphanumeric() || matches!(letter, '-' | '_');
    if text.starts_with(|first: char| first.is_alphabetic() || first == '_')
        && text.chars().all(allowed)
    {
        Ok(id)
    } else {
        Err(Error::new_spanned(id, "an id must be spelled like the name of a Cargo package"))
    }
}
