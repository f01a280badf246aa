//! Turns JSON into payloads and back, for config, the context and the command line.

mod from_payload;
mod setting;
mod to_payload;

pub use from_payload::Json;
use plugyard_protocol::{PayloadError, Setting, Shape, decode};
use serde_json::Value;
pub use setting::{from_setting, to_setting};
pub use to_payload::{Misfit, Typed, conform};

/// The first value in a payload, as JSON.
pub fn from_payload(bytes: &[u8]) -> Result<Value, PayloadError> {
    decode(bytes).map(|Json(value)| value)
}

/// The same, as a setting.
pub fn setting_from_payload(bytes: &[u8]) -> Result<Setting, PayloadError> {
    from_payload(bytes).map(|value| to_setting(&value))
}

/// A plain value of this shape, to begin from.
pub fn example(shape: &Shape) -> Value {
    let member = |(name, shape): &(String, Shape)| (name.clone(), example(shape));
    match shape {
        Shape::Any | Shape::Unit | Shape::Option(_) | Shape::Recursive(_) => Value::Null,
        Shape::Bool => false.into(),
        Shape::Unsigned(_) | Shape::Signed(_) | Shape::Float(_) => 0.into(),
        Shape::Char | Shape::Text => "".into(),
        Shape::List(_) => Value::Array(Vec::new()),
        Shape::Tuple(elements) => elements.iter().map(example).collect(),
        Shape::Map(..) => Value::Object(<_>::default()),
        _ if *shape == Shape::raw_json() => Value::Null,
        Shape::Struct(fields) => fields.iter().map(member).collect(),
        Shape::Enum(variants) => match variants.first() {
            Some((name, Shape::Unit)) => name.as_str().into(),
            first => first.into_iter().map(member).collect(),
        },
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use plugyard_protocol::encode;
    use serde::{Deserialize, Serialize};
    use serde_json::json;

    use super::*;

    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    enum Node {
        Leaf,
        Branch { weights: BTreeMap<i8, f64>, big: u128, next: Option<Box<Node>>, raw: Vec<u8> },
    }

    fn misfit(value: Value) -> String {
        conform(&value, &Shape::of::<Node>()).unwrap_err().to_string()
    }

    #[test]
    fn a_value_survives_the_trip_through_json() {
        let node = Node::Branch {
            weights: [(-1, f64::INFINITY), (2, 0.5)].into(),
            big: u128::MAX,
            next: Some(Box::new(Node::Leaf)),
            raw: vec![0, 255],
        };
        let json = from_payload(&encode(&node).unwrap()).unwrap();
        let payload = encode(&conform(&json, &Shape::of::<Node>()).unwrap()).unwrap();
        assert_eq!(decode::<Node>(&payload).unwrap(), node);
    }

    #[test]
    fn a_misfit_names_its_place() {
        assert_eq!(
            misfit(json!({"Branch": {"next": {"Branch": {"raw": [1, 256]}}}})),
            "`Branch.next.Branch.raw.1`: expected a whole number from 0 to 255, found 256"
        );
        assert_eq!(
            misfit(json!({"Branch": {"wieghts": {}}})),
            "`Branch.wieghts`: unknown key\nhelp: did you mean `weights`?"
        );
        assert_eq!(misfit(json!("leaf")), "unknown choice `leaf`\nhelp: did you mean `Leaf`?");
    }
}
