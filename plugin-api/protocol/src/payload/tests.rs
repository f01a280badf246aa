use std::collections::BTreeMap;
use std::fmt::Debug;
use std::net::SocketAddr;
use std::time::Duration;

use serde::de::{DeserializeOwned, IgnoredAny};

use super::*;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
enum Tree {
    Empty,
    Leaf(Level),
    Pair(Box<Tree>, Option<Option<()>>),
    Named { children: Vec<Tree>, bytes: Vec<u8> },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Level(u8);

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
enum Loose {
    Byte(u8),
    Bytes(Vec<u8>),
    Tree(Tree),
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Flat {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    note: Option<String>,
    #[serde(flatten)]
    rest: BTreeMap<String, SocketAddr>,
}

#[track_caller]
fn survives<T: Serialize + DeserializeOwned + PartialEq + Debug>(value: T) {
    assert_eq!(decode::<T>(&encode(&value).unwrap()).unwrap(), value);
}

fn random_tree(rng: &mut fastrand::Rng, depth: u32) -> Tree {
    match rng.u32(..if depth == 0 { 2 } else { 4 }) {
        0 => Tree::Empty,
        1 => Tree::Leaf(Level(rng.u8(..))),
        2 => Tree::Pair(
            Box::new(random_tree(rng, depth - 1)),
            [None, Some(None), Some(Some(()))][rng.usize(..3)],
        ),
        _ => Tree::Named {
            children: (0..rng.u32(..4)).map(|_| random_tree(rng, depth - 1)).collect(),
            bytes: (0..rng.u32(..80)).map(|_| rng.u8(..)).collect(),
        },
    }
}

#[test]
fn the_corners_of_serde_survive() {
    survives((u128::MAX, i128::MIN, f32::INFINITY, '🦀', (), Duration::MAX));
    survives(BTreeMap::from([((1u8, 2u8), [Level(3), Level(4)])]));
    survives(vec![Loose::Byte(1), Loose::Tree(Tree::Empty), Loose::Bytes(vec![2]), Loose::Byte(3)]);
    survives(Flat { note: None, rest: [("a".into(), "[::1]:80".parse().unwrap())].into() });
    survives(serde_json::json!({"a": [1, -2, 3.5, null, {"b": true}]}));
}

#[test]
fn random_values_survive_and_damaged_ones_never_panic() {
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..500 {
        let tree = random_tree(&mut rng, 4);
        let mut bytes = encode(&tree).unwrap().to_vec();
        survives(tree);
        assert!(decode::<Tree>(&bytes[..rng.usize(..bytes.len())]).is_err());
        let at = rng.usize(..bytes.len());
        bytes[at] = rng.u8(..);
        drop(decode::<Tree>(&bytes));
    }
}

#[test]
fn text_and_bytes_are_borrowed_however_they_were_written() {
    let bytes = encode(&("text", Raw(b"raw"), Some(b"list".to_vec()), Vec::<u8>::new())).unwrap();
    let borrowed: (&str, &[u8], Option<&[u8]>, &[u8]) = decode(&bytes).unwrap();
    assert_eq!(borrowed, ("text", &b"raw"[..], Some(&b"list"[..]), &b""[..]));
    assert_eq!(decode::<Vec<u8>>(&encode(&Raw(b"raw")).unwrap()).unwrap(), b"raw");
}

#[test]
fn the_encoding_is_frozen() {
    let value = (7u16, Tree::Named { children: vec![Tree::Empty], bytes: vec![1, 2] });
    let expected = b"\x40\x11\x07\0\x41\x30\x05\0\0\0Named\x42\x30\x08\0\0\0children\
        \x40\x30\x05\0\0\0Empty\x4f\x30\x05\0\0\0bytes\x40\x43\x02\0\0\0\x01\x02\x4f\x4f\x4f\x4f";
    assert_eq!(&*encode(&value).unwrap(), expected);
}

#[test]
fn limits_are_refusals() {
    let error = encode(&Raw(&vec![0; MAX_PAYLOAD])).unwrap_err();
    assert_eq!(error.to_string(), "the payload is larger than the limit of 16 MiB");
    let error = decode::<IgnoredAny>(&[tag::LIST; 100_000]).unwrap_err();
    assert_eq!(error.to_string(), "a value nests over 256 deep");
}

#[test]
fn raw_json_arrives_as_it_was_written() {
    type Raw = Box<serde_json::value::RawValue>;
    let sent: Vec<Option<Raw>> = serde_json::from_str(r#"[{"a":  1.50}, null]"#).unwrap();
    let received: Vec<Option<Raw>> = decode(&encode(&sent).unwrap()).unwrap();
    assert_eq!(serde_json::to_string(&received).unwrap(), r#"[{"a":  1.50},null]"#);
}

#[test]
fn a_vec_of_numbers_is_one_run_that_any_list_can_read() {
    use std::collections::VecDeque;

    let numbers = vec![1.5f32, -2.0, 3.25];
    let (run, each) =
        (encode(&("a", numbers.clone())).unwrap(), encode(&("a", &numbers[..])).unwrap());
    assert!(run.contains(&tag::NUMBERS) && !each.contains(&tag::NUMBERS));
    assert_eq!((without_runs(&run).as_deref(), without_runs(&each)), (Some(&*each), None));
    for payload in [&run, &each] {
        assert_eq!(decode::<(&str, Vec<f32>)>(payload).unwrap().1, numbers);
        assert_eq!(decode::<(&str, VecDeque<f64>)>(payload).unwrap().1, [1.5, -2.0, 3.25]);
        assert_eq!(decode::<(&str, [Option<f32>; 3])>(payload).unwrap().1[2], Some(3.25));
        assert!(
            decode::<(&str, Vec<u32>)>(payload).is_err()
                && decode::<(&str, [f32; 2])>(payload).is_err()
        );
        assert_eq!(Value::first(payload).elements().nth(1).unwrap().elements().count(), 3);
        assert!((0..payload.len()).all(|len| decode::<(&str, Vec<f32>)>(&payload[..len]).is_err()));
    }
}
