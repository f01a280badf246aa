//! Log records with fields and spans, their levels, and `--log-format json`.

use crate::support::*;

/// Asserts that each line is a record, and returns them without their times.
#[track_caller]
fn records(log: &str) -> Vec<Value> {
    let parse = |line: &str| {
        let mut record: Value =
            serde_json::from_str(line).unwrap_or_else(|_| panic!("{line:?} in {log}"));
        assert!(
            ["time", "level", "feature", "message"].iter().all(|key| record[key].is_string()),
            "{line}"
        );
        assert!(!line.contains(char::is_control), "{line:?}");
        record.as_object_mut().unwrap().remove("time");
        record
    };
    log.lines().map(parse).collect()
}

#[test]
fn a_record_has_its_fields_and_its_spans_wherever_its_feature_runs() {
    let spans = json!([{"name": "request", "id": 7}, {"name": "query"}]);
    for (home, flags) in [
        ("main", "--strict"),
        ("main", "--isolate a"),
        ("x", "--isolate a"),
        ("x", "--mode forked"),
    ] {
        let yard = Yard::new([probe("a").lives_in(home).on("setup", "log-fields")]);
        let words = format!("run plugins --once --log-format json --log off,a=debug {flags}");
        let mut expected = [
            json!({"level": "info", "feature": "a", "message": "from log", "rows": 3, "table": "links", "spans": spans}),
            json!({"level": "debug", "feature": "a", "message": "from tracing", "ok": true, "fields.level": "high", "spans": spans}),
        ];
        if home != "main" {
            expected.iter_mut().for_each(|record| record["environment"] = home.into());
        }
        assert_eq!(records(&yard.cli(&words).exited(0).stderr), expected, "{flags}");
    }
}

#[test]
fn text_shows_spans_on_the_line_of_the_record_and_each_feature_has_its_level() {
    let yard = Yard::new(["a", "b", "c"].map(|id| probe(id).on("setup", "log-fields")));
    yard.write("plugyard.toml", "log = 'warn, a=info, b::probe::steps=trace'");
    let expected = r#" INFO a: request{id=7}: query: from log rows=3 table="links"
 INFO b: request{id=7}: query: from log rows=3 table="links"
DEBUG b: request{id=7}: query: from tracing ok=true level="high"
"#;
    assert_eq!(yard.cli("run plugins --once").exited(0).stderr, expected);
    assert_has(
        yard.cli("run plugins --log a=loud").exited(2).stderr,
        ["`loud` is not a log level"],
    );
}

#[test]
fn in_json_all_else_that_reaches_standard_error_is_a_record_too() {
    for (steps, flags, expected) in [
        ("log; eprint unfinished", "--trace full", "unfinished"),
        ("eprint from-a-child", "--isolate a", "from-a-child"),
        ("panic", "--strict", "boom"),
        ("", "--feature nothing", "nothing"),
        ("exit", "--strict", "called `exit`"),
        ("overflow", "--strict", "crashed the process"),
    ] {
        let yard = Yard::new([probe("a").on("pre-run", steps)]);
        yard.write("plugyard.toml", "log-format = 'json'");
        assert_has(
            json!(records(&yard.cli(&format!("run plugins --once {flags}")).stderr)),
            [expected],
        );
    }
    let said = Yard::new([]).cli("run nowhere --log-format json").exited(1).stderr;
    assert_eq!(records(&said)[0]["level"], "error");
}
