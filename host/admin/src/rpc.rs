//! JSON-RPC 2.0: one message in, at most one out.

use std::sync::Mutex;

use plugyard_cluster::{Method, method_names};
use plugyard_common::sync::lock;
use plugyard_common::text::{nearest, suggest};
use plugyard_common::{Error, Problem};
use plugyard_runtime::Access;
use serde::de::IgnoredAny;
use serde_json::{Value, json};

pub(crate) const MAX_MESSAGE: u64 = 32 << 20;
const MAX_BATCH: usize = 1_024;

/// The largest payload, as a list of bytes in JSON, takes 64 MiB.
const MAX_REPLY: usize = 80 << 20;

/// A parsed message can take sixteen times its size, so larger ones than this take turns.
const LARGE: usize = 1 << 20;
static LARGE_MESSAGE: Mutex<()> = Mutex::new(());

const PARSE_ERROR: i32 = -32700;
const INVALID_REQUEST: i32 = -32600;
const METHOD_NOT_FOUND: i32 = -32601;
const INVALID_PARAMS: i32 = -32602;
/// The host understood, and could not do it.
const FAILED: i32 = -32000;

/// Whatever carries out methods.
pub(crate) trait Perform {
    fn perform(&self, access: Access, method: Method) -> Result<Value, Error>;
}

impl<F: Fn(Access, Method) -> Result<Value, Error>> Perform for F {
    fn perform(&self, access: Access, method: Method) -> Result<Value, Error> {
        self(access, method)
    }
}

/// The text of the response, if there is to be one.
pub(crate) fn respond(message: &[u8], access: Access, operator: &dyn Perform) -> Option<String> {
    // Counting takes no memory, and fails at the first byte of anything but a batch.
    let batch = serde_json::from_slice::<Vec<IgnoredAny>>(message);
    if batch.is_ok_and(|batch| batch.len() > MAX_BATCH) {
        return Some(refusal(&format!("a batch holds at most {MAX_BATCH} requests")));
    }
    let _turn = (message.len() > LARGE).then(|| lock(&LARGE_MESSAGE));
    let mut room = MAX_REPLY;
    match serde_json::from_slice(message) {
        Ok(Value::Array(batch)) if !batch.is_empty() => {
            let each = |request| respond_within(&mut room, request, access, operator);
            let responses: Vec<_> = batch.into_iter().filter_map(each).collect();
            (!responses.is_empty()).then(|| format!("[{}]", responses.join(",")))
        }
        Ok(request) => respond_within(&mut room, request, access, operator),
        Err(error) => Some(failure(&Value::Null, PARSE_ERROR, &error.to_string()).to_string()),
    }
}

pub(crate) fn refusal(message: &str) -> String {
    failure(&Value::Null, INVALID_REQUEST, message).to_string()
}

/// Once a reply has no `room` left, the rest of its batch is not carried out.
fn respond_within(
    room: &mut usize,
    request: Value,
    access: Access,
    operator: &dyn Perform,
) -> Option<String> {
    let id = request.get("id").cloned();
    let consequence = if *room == 0 {
        "this request is not carried out"
    } else {
        let response = respond_to(request, access, operator)?.to_string();
        *room = room.saturating_sub(response.len());
        if *room > 0 {
            return Some(response);
        }
        "this request has been carried out, and its result is left out"
    };
    let message = format!("a reply takes at most {} MiB, so {consequence}", MAX_REPLY >> 20);
    Some(failure(&id?, FAILED, &message).to_string())
}

/// A parameter that is not known is an error, since to ignore it would be to do something else.
fn method(mut request: Value) -> Result<Method, String> {
    let members = request.as_object().into_iter().flat_map(|members| members.keys());
    let mut misspelt =
        members.filter(|name| *name != "params" && nearest(name, ["params"]).is_some());
    if let Some(name) = misspelt.next() {
        return Err(format!("there is no member `{name}`\nhelp: did you mean `params`?"));
    }
    let params = Some(request["params"].take()).filter(|own| !own.is_null() && *own != json!([]));
    let mut bare = json!({});
    (bare["method"], bare["params"]) = (request["method"].take(), params.unwrap_or(json!({})));
    serde_json::from_value(bare).map_err(|error| error.to_string())
}

fn respond_to(request: Value, access: Access, operator: &dyn Perform) -> Option<Value> {
    let Some(name) = request["method"].as_str().filter(|_| request["jsonrpc"] == "2.0") else {
        let message = "a request is an object with \"jsonrpc\": \"2.0\" and a \"method\"";
        return Some(failure(&request["id"], INVALID_REQUEST, message));
    };
    let id = request.get("id").cloned();
    let reply_to = id.as_ref().unwrap_or(&Value::Null);
    let response = if method_names(access).contains(&name) {
        match method(request).map(|method| operator.perform(access, method)) {
            Ok(Ok(result)) => json!({"jsonrpc": "2.0", "id": reply_to, "result": result}),
            Ok(Err(error)) => {
                let mut response = failure(reply_to, FAILED, &error.to_string());
                response["error"]["data"] = json!(Problem::from(&error));
                response
            }
            Err(problem) => failure(reply_to, INVALID_PARAMS, &problem),
        }
    } else {
        let help = suggest(name, method_names(access).iter().copied());
        failure(reply_to, METHOD_NOT_FOUND, &format!("there is no method `{name}`{help}"))
    };
    // A request without an id is a notification, which gets no response.
    id.is_some().then_some(response)
}

fn failure(id: &Value, code: i32, message: &str) -> Value {
    json!({"jsonrpc": "2.0", "id": id, "error": {"code": code, "message": message}})
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering};

    use super::*;

    /// Counts what it carries out, and answers with this many bytes.
    struct Counter(AtomicUsize, usize);

    impl Perform for Counter {
        fn perform(&self, _: Access, _: Method) -> Result<Value, Error> {
            self.0.fetch_add(1, Ordering::Relaxed);
            Ok("x".repeat(self.1).into())
        }
    }

    fn ask(message: Value, reply_size: usize) -> (Value, usize) {
        let counter = Counter(AtomicUsize::new(0), reply_size);
        let response = respond(message.to_string().as_bytes(), Access::All, &counter).unwrap();
        (serde_json::from_str(&response).unwrap(), counter.0.into_inner())
    }

    fn batch(len: usize) -> Value {
        (0..len).map(|id| json!({"jsonrpc": "2.0", "id": id, "method": "status"})).collect()
    }

    #[test]
    fn a_batch_past_the_limit_is_refused_whole() {
        assert_eq!(ask(batch(MAX_BATCH), 0).1, MAX_BATCH);
        let (response, performed) = ask(batch(MAX_BATCH + 1), 0);
        assert_eq!((&response["error"]["code"], performed), (&json!(INVALID_REQUEST), 0));
    }

    #[test]
    fn a_reply_past_the_limit_says_what_was_carried_out() {
        let (responses, performed) = ask(batch(3), MAX_REPLY / 2);
        let message = |at: usize| responses[at]["error"]["message"].as_str().unwrap_or_default();
        assert_eq!((performed, message(0)), (2, ""));
        assert!(
            message(1).contains("has been carried out") && message(2).contains("not carried out")
        );
    }

    #[test]
    fn a_misspelt_parameter_is_named_and_nothing_is_done() {
        for (method, member, params, misspelt) in [
            ("reload", "params", json!({"ids": ["a"], "frseh": true}), "frseh"),
            ("select", "params", json!({"feature": ["a"]}), "feature"),
            ("status", "params", json!({"id": "a"}), "id"),
            ("select", "parms", json!({"features": ["a"]}), "parms"),
        ] {
            let (response, performed) =
                ask(json!({"jsonrpc": "2.0", "id": 1, "method": method, member: params}), 0);
            let message = response["error"]["message"].as_str().unwrap();
            assert!(performed == 0 && message.contains(&format!("`{misspelt}`")), "{message}");
        }
    }
}
