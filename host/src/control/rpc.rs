//! JSON-RPC 2.0: one message in, at most one out.

use serde_json::{Value, json};

use super::{Method, Operator};
use crate::runtime::Reach;

pub(crate) const MAX_MESSAGE: u64 = 32 << 20;

const PARSE_ERROR: i32 = -32700;
const INVALID_REQUEST: i32 = -32600;
const METHOD_NOT_FOUND: i32 = -32601;
const INVALID_PARAMS: i32 = -32602;
/// The host understood, and could not do it.
const FAILED: i32 = -32000;

pub(crate) fn respond(message: &[u8], reach: Reach, operator: &dyn Operator) -> Option<Value> {
    match serde_json::from_slice(message) {
        Ok(Value::Array(batch)) if !batch.is_empty() => {
            let responses: Vec<_> = batch
                .into_iter()
                .filter_map(|request| respond_to(request, reach, operator))
                .collect();
            (!responses.is_empty()).then(|| responses.into())
        }
        Ok(request) => respond_to(request, reach, operator),
        Err(error) => Some(failure(&Value::Null, PARSE_ERROR, &error.to_string())),
    }
}

pub(super) fn refusal(message: &str) -> Value {
    failure(&Value::Null, INVALID_REQUEST, message)
}

fn respond_to(mut request: Value, reach: Reach, operator: &dyn Operator) -> Option<Value> {
    let Some(name) = request["method"].as_str().filter(|_| request["jsonrpc"] == "2.0") else {
        let message = "a request is an object with \"jsonrpc\": \"2.0\" and a \"method\"";
        return Some(failure(&request["id"], INVALID_REQUEST, message));
    };
    let id = request.get("id").cloned();
    let outcome = if Method::names(reach).contains(&name) {
        if request["params"].is_null() || request["params"] == json!([]) {
            request["params"] = json!({});
        }
        let method = serde_json::from_value::<Method>(request)
            .map_err(|error| (INVALID_PARAMS, error.to_string()));
        method.and_then(|method| {
            operator.perform(reach, method).map_err(|error| (FAILED, error.to_string()))
        })
    } else {
        Err((
            METHOD_NOT_FOUND,
            format!(
                "there is no method `{name}`{}",
                crate::text::suggest(name, Method::names(reach).iter().copied())
            ),
        ))
    };
    // A request without an id is a notification, which gets no response.
    id.map(|id| match outcome {
        Ok(result) => json!({"jsonrpc": "2.0", "id": id, "result": result}),
        Err((code, message)) => failure(&id, code, &message),
    })
}

fn failure(id: &Value, code: i32, message: &str) -> Value {
    json!({"jsonrpc": "2.0", "id": id, "error": {"code": code, "message": message}})
}
