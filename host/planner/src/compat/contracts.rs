//! Compares a new build's contracts with those that its neighbours were built against.

use plugyard_protocol::compat::{Part, Types};

use super::finding::{Area, Finding, Verdict, with_remedy};
use super::{Interface, InterfaceMember};

pub(super) fn compare(old: &Interface, new: &Interface) -> Vec<Finding> {
    let mut findings = Vec::<Finding>::new();
    for member in &new.members {
        let found = match namesake(old, member) {
            Some(before) => compare_member(before, member),
            None => vec![whole(member, "added", Verdict::Compatible, "now", old)],
        };
        // A plugin that sends an event and listens to it has each of its changes twice.
        for finding in found {
            let place = |own: &Finding| (own.area, own.name.clone(), own.path.clone());
            match findings.iter_mut().find(|known| place(known) == place(&finding)) {
                Some(known)
                    if known.verdict == Verdict::Compatible && finding.verdict != known.verdict =>
                {
                    *known = finding
                }
                Some(_) => {}
                None => findings.push(finding),
            }
        }
    }
    let has = |build: &Interface, name: &str, part| {
        build.members.iter().any(|own| own.name == name && own.part == part)
    };
    for member @ InterfaceMember { name, part, .. } in &old.members {
        // In the first release, a listener declared that it sends the event even if it never did.
        let has_only_listened =
            old.is_first_release && *part == Part::Sender && has(old, name, Part::Listener);
        if !has(new, name, *part) && !has_only_listened {
            let is_relied_on =
                matches!(part, Part::Provider | Part::Sender | Part::SlotOwner | Part::HookOwner);
            let verdict = if is_relied_on { Verdict::Breaking } else { Verdict::Compatible };
            findings.push(whole(member, "removed", verdict, "no longer", new));
        }
    }
    for (build, which) in [(old, "old"), (new, "new")] {
        findings.extend(build.failure.as_ref().map(|error| {
            let message = format!(
                "the {which} build's setup ended early, so what it registers after that is not compared: {error}\n\
                 help: if it needs a setting, pass that with `--set`"
            );
            Finding::new(Area::Setup, "", "unseen", Verdict::Unknown, message)
        }));
    }
    findings
}

/// The member of `build` that has the same name, in the same part if it has several.
fn namesake<'a>(build: &'a Interface, member: &InterfaceMember) -> Option<&'a InterfaceMember> {
    let find = |part| build.members.iter().find(|own| own.name == member.name && own.part == part);
    find(member.part).or_else(|| find(member.part.counterpart()))
}

/// The neighbours have the old build's types, in the opposite part.
fn compare_member(old: &InterfaceMember, new: &InterfaceMember) -> Vec<Finding> {
    let ((area, _), name) = (describe(new.part), &new.name);
    let [theirs, ours] = [old, new].map(|own| Types::from(own.signature.clone()));
    let differences = new.part.counterpart().compare(&theirs, new.part, &ours);
    let mut findings =
        Vec::from_iter(
            differences.iter().map(|difference| {
                let finding = Finding::of(area, name, difference);
                match (difference.change.fits(), difference.is_reversed) {
            (true, _) => finding,
            (false, true) => finding.so(
                Verdict::Breaking,
                "plugins that were built for the old one cannot take what the new build writes",
            ),
            (false, false) => {
                let consequence =
                    "the new build cannot take what plugins that were built for the old one write";
                finding.so(Verdict::Breaking, &with_remedy(consequence, difference))
            }
        }
            }),
        );
    let is_remote = new.signature.remote;
    if old.signature.remote != is_remote {
        let is_break = area == Area::Event || new.part == Part::Provider && !is_remote;
        let verdict = if is_break { Verdict::Breaking } else { Verdict::Compatible };
        let message =
            format!("it is {} marked remote", if is_remote { "now" } else { "no longer" });
        findings.push(Finding::new(area, name, "retyped", verdict, message));
    }
    findings
}

/// For a member that only one build has. The `other` may have it too, if its setup ended early.
fn whole(
    member: &InterfaceMember,
    kind: &'static str,
    verdict: Verdict,
    when: &str,
    other: &Interface,
) -> Finding {
    let (area, verb) = describe(member.part);
    let finding =
        Finding::new(area, &member.name, kind, verdict, format!("the plugin {when} {verb} it"));
    match other.failure {
        Some(_) if area != Area::Event => {
            let message = "only one build got as far as registering it".to_owned();
            Finding { kind: "unseen", verdict: Verdict::Unknown, message, ..finding }
        }
        _ => finding,
    }
}

pub(super) fn describe(part: Part) -> (Area, &'static str) {
    match part {
        Part::Provider => (Area::Method, "provides"),
        Part::Client => (Area::Method, "can call"),
        Part::Sender => (Area::Event, "dispatches"),
        Part::Listener => (Area::Event, "listens to"),
        Part::SlotOwner => (Area::Slot, "declares"),
        Part::Contributor => (Area::Slot, "adds to"),
        Part::HookOwner => (Area::Hook, "declares"),
        Part::HookHandler => (Area::Hook, "handles"),
    }
}
