//! The commands that talk to a running host.

use std::io;
use std::process::ExitCode;

use plugyard::Error;
use plugyard::app::{self, Method};
use plugyard_common::error;
use serde_json::Value;

use super::args::{Request, Shared, WhichFolder};
use super::status::{print_change, print_status};
use super::{Outcome, describe, output};

pub(super) fn send(request: Request, shared: &Shared) -> Outcome {
    let (method, folder) = match request {
        Request::Status(WhichFolder { folder, host }) => (Method::Status {}, folder.or(host.dir)),
        Request::Emit { event, arguments, host } => {
            (Method::Emit { event, arguments: parse(arguments)? }, host.dir)
        }
        Request::Describe(WhichFolder { folder, host }) => {
            (Method::Describe {}, folder.or(host.dir))
        }
        Request::Call { feature, method, arguments, env, host } => (
            Method::Call { feature, method, arguments: parse(arguments)?, environment: env },
            host.dir,
        ),
        Request::Reload { ids, fresh, host } => (Method::Reload { ids, fresh }, host.dir),
        Request::Enable { id, host } => (Method::Enable { id }, host.dir),
        Request::Disable { id, host } => (Method::Disable { id }, host.dir),
    };
    let client = app::connect(folder.as_deref(), shared.control.as_deref())?;
    match method {
        Method::Status {} if !shared.json => print_status(&client.ask(&method)?),
        Method::Describe {} if !shared.json => describe::print(&client.ask(&method)?),
        Method::Emit { .. } if !shared.json => client.ask(&method)?,
        Method::Reload { .. } if !shared.json => {
            client.ask::<Vec<_>>(&method)?.into_iter().for_each(print_change)
        }
        Method::Enable { .. } | Method::Disable { .. } if !shared.json => {
            print_change(client.ask(&method)?)
        }
        _ => output::json(&client.ask::<Value>(&method)?),
    }
    Ok(ExitCode::SUCCESS)
}

fn parse(arguments: Option<String>) -> Result<Value, Error> {
    let parsed = match arguments.as_deref() {
        None => return Ok(Value::Null),
        Some("-") => serde_json::from_reader(io::stdin().lock()),
        Some(text) => serde_json::from_str(text),
    };
    parsed.map_err(|error| error!(Failed, "the arguments are not JSON: {error}\nhelp: write them as '{{\"name\": \"value\"}}' or '[\"value\"]'"))
}
