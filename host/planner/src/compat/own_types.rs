//! Compares what a new build takes over from an old one: its saved state and its settings.
//!
//! Both go by the rules of a contract, except that a new field outside any collection needs no default.
//! Setup gives the state one, and `Default` gives the settings one.

use plugyard_common::json;
use plugyard_protocol::compat::{Change, Difference, Enclosure, Type, Types};
use plugyard_protocol::messages::Signature;
use serde_json::Value;

use super::Interface;
use super::finding::{Area, Finding, Verdict, with_remedy};

const DECIDED_BY_DATA: &str = "whether that fits depends on the value";

pub(super) fn compare_state(old: &Interface, new: &Interface) -> Vec<Finding> {
    let whole = |kind, verdict, message: &str| {
        Finding::new(Area::State, "", kind, verdict, message.to_owned())
    };
    let (saved, kept) = match (&old.state, &new.state) {
        (Some(saved), Some(kept)) => (saved, kept),
        (None, None) => return Vec::new(),
        (None, Some(_)) => return vec![whole("added", Verdict::Compatible, "it now keeps state")],
        (Some(_), None) => {
            return vec![whole(
                "removed",
                Verdict::Compatible,
                "it no longer keeps state, so a reload drops it with a warning",
            )];
        }
    };
    let saved = Types::from(saved.clone());
    let is_guessed = old.is_first_release || new.is_first_release;
    let read_as =
        |reader: &Signature| saved.result().differences(Types::from(reader.clone()).result());
    let mut differences = read_as(kept);
    differences.retain(|own| !(is_guessed && own.is_opaque()));
    let is_lossy = differences.iter().any(|own| own.change.loses_data());
    // A field that comes while another goes may have been renamed, so the reload does not guess.
    let is_refused = |own: &Difference| {
        !own.change.fits()
            && (!is_filled_in(own) || is_lossy && matches!(own.change, Change::FieldMissing { .. }))
    };
    let migrates = new.migration.as_ref().is_some_and(|own| {
        read_as(own).iter().all(|own| own.change.fits() || is_guessed && own.is_opaque())
    });
    let mut findings = Vec::from_iter(differences.iter().map(|difference| {
        let finding = Finding::of(Area::State, "", difference);
        if migrates && (is_refused(difference) || difference.change.loses_data()) {
            Finding {
                kind: "migrated",
                ..finding.so(Verdict::Compatible, "the migration takes the old state")
            }
        } else if difference.is_opaque() {
            finding.so(Verdict::Unknown, DECIDED_BY_DATA)
        } else if is_refused(difference) && new.is_first_release {
            finding.so(
                Verdict::Unknown,
                "the new build does not say whether it has a default or a migration for this",
            )
        } else if is_refused(difference) {
            let consequence =
                with_remedy("a reload is refused unless it drops the state", difference);
            finding.so(
                Verdict::Breaking,
                &format!(
                    "{consequence}\nhelp: `migrate = function` in `#[plugin]` can convert any state"
                ),
            )
        } else if difference.change.loses_data() {
            finding.so(Verdict::Compatible, "a reload drops its value with a warning")
        } else {
            finding
        }
    }));
    if is_guessed {
        let message = "a build of the first release does not describe its state, so text and collections in it are not compared";
        findings.push(whole("unseen", Verdict::Unknown, message));
    }
    findings
}

pub(super) fn compare_settings(old: &Interface, new: &Interface) -> Vec<Finding> {
    // By its shape alone, since a file may name a setting by any alias that the old build read.
    let written = old.settings.shapes().last().map(|(_, shape)| Type::of_shape(shape));
    let differences =
        written.map(|own| own.differences(Types::from(new.settings.clone()).result()));
    let mut findings = Vec::from_iter(differences.iter().flatten().map(|difference| {
        let (finding, consequence) = (
            Finding::of(Area::Settings, "", difference),
            "settings for the old build may be refused",
        );
        match difference.change {
            Change::FieldIgnored => finding.so(Verdict::Breaking, consequence),
            _ if difference.is_opaque() => finding.so(Verdict::Unknown, DECIDED_BY_DATA),
            _ if difference.change.fits() || is_filled_in(difference) => finding,
            _ => finding.so(Verdict::Breaking, &with_remedy(consequence, difference)),
        }
    }));
    // An alias that both builds have is no change.
    let has_changed = old.settings.result != new.settings.result;
    findings.retain(|own| has_changed || own.kind != "renamed");
    compare_defaults(
        "",
        [old, new].map(|own| json::from_setting(&own.defaults)).each_ref(),
        &mut findings,
    );
    findings
}

fn is_filled_in(difference: &Difference) -> bool {
    let is_missing =
        matches!(difference.change, Change::FieldMissing { .. } | Change::DefaultHidden { .. });
    is_missing && difference.enclosure == Enclosure::Structs
}

fn compare_defaults(path: &str, [old, new]: [&Value; 2], findings: &mut Vec<Finding>) {
    if let (Value::Object(old), Value::Object(new)) = (old, new) {
        for (key, (old, new)) in
            old.iter().filter_map(|(key, own)| Some((key, (own, new.get(key)?))))
        {
            compare_defaults(format!("{path}.{key}").trim_start_matches('.'), [old, new], findings);
        }
    } else if old != new {
        let message = format!("the default of `{path}` was {old}, and is {new}");
        let finding =
            Finding::new(Area::Settings, "", "default_changed", Verdict::Compatible, message);
        findings.push(Finding { path: path.to_owned(), ..finding });
    }
}
