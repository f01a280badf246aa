//! Prints what `emit` and `call` can reach.

use plugyard::app::{MAIN, Member};
use plugyard_common::text::list;
use serde::Deserialize;

use super::output::{FAINT, STRONG, out, plain};

#[derive(Deserialize)]
pub(super) struct Description {
    events: Vec<Member>,
    methods: Vec<Member>,
}

pub(super) fn print(Description { events, methods }: &Description) {
    for Member {
        environment,
        feature,
        name,
        parameters,
        result,
        is_remote,
        is_async,
        unchecked,
        ..
    } in events.iter().chain(methods)
    {
        let command = feature.as_ref().map_or("emit".to_owned(), |id| format!("call {id}"));
        let parameters: Vec<_> =
            parameters.iter().map(|own| format!("{}: {}", own.name, own.r#type)).collect();
        let result = result.as_ref().map(|result| format!(" -> {result}")).unwrap_or_default();
        let place = if feature.is_some() && environment != MAIN {
            format!(" in {environment}")
        } else {
            String::new()
        };
        out(format_args!(
            "{command} {STRONG}{}{STRONG:#}({}){}{FAINT}{}{}{place}{FAINT:#}",
            plain(name),
            plain(parameters.join(", ")),
            plain(result),
            if *is_async { " async" } else { "" },
            if *is_remote { " remote" } else { "" },
        ));
        if !unchecked.is_empty() {
            let places = plain(list(unchecked.iter().map(|place| format!("`{place}`"))));
            out(format_args!(
                "  {FAINT}not compared between plugins until a call: {places}{FAINT:#}"
            ));
        }
    }
}
