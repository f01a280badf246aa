use serde_json::json;

use super::*;

/// Each line is `id version`, then requirements such as `b^1` or, if optional, `?b^1`.
fn folder(lines: &[impl AsRef<str>]) -> Vec<PluginFile> {
    let file = |line: &str| {
        let words: Vec<_> = line.split_whitespace().collect();
        let requires = words[2..].iter().map(|word| {
            let (id, version) = word.split_at(word.find(['^', '=', '<', '>', '*']).unwrap());
            json!({"id": id.trim_start_matches('?'), "version": version, "optional": id.starts_with('?')})
        });
        let tier = if words[0].starts_with("service") { "service" } else { "feature" };
        let requires: Vec<_> = requires.collect();
        let manifest = json!({"format": 1, "id": words[0], "version": words[1], "tier": tier, "requires": requires});
        let mut file = PluginFile::linked(
            plugyard_protocol::manifest::parse(manifest.to_string().as_bytes()).unwrap(),
        );
        file.path = format!("lib{}.so", words[0]).into();
        file
    };
    lines.iter().map(|line| file(line.as_ref())).collect()
}

fn plan(files: &[PluginFile], named: &[&str], running: &[&str]) -> Plan {
    let candidates: Vec<_> = files.iter().map(Candidate::new).collect();
    let named: Vec<_> = named.iter().map(ToString::to_string).collect();
    resolve(&candidates, &Goal { running: running.iter().copied().collect(), ..Goal::new(&named) })
}

fn order(lines: &[&str], named: &[&str], running: &[&str]) -> String {
    let files = folder(lines);
    let steps = plan(&files, named, running).steps;
    steps
        .iter()
        .map(|step| files[step.candidate].manifest.to_string())
        .collect::<Vec<_>>()
        .join(", ")
}

fn first_reason(lines: &[&str]) -> String {
    plan(&folder(lines), &[], &[]).skipped.remove(0).1.message
}

#[test]
fn services_come_first_then_roots_by_id_and_dependencies_as_declared() {
    let lines = [
        "a 1.0.0 d* ?c* service2*",
        "b 1.0.0",
        "c 1.0.0",
        "d 1.0.0",
        "service1 1.0.0",
        "service2 1.0.0",
    ];
    assert_eq!(
        order(&lines, &[], &[]),
        "service1 1.0.0, service2 1.0.0, d 1.0.0, c 1.0.0, a 1.0.0, b 1.0.0"
    );
    assert_eq!(order(&lines, &["a"], &[]), "service2 1.0.0, d 1.0.0, a 1.0.0");
}

#[test]
fn an_optional_dependency_never_closes_a_cycle_or_moves_a_version() {
    assert_eq!(order(&["a 1.0.0 ?b*", "b 1.0.0 a*"], &[], &[]), "a 1.0.0, b 1.0.0");
    assert_eq!(order(&["a 1.0.0 ?b^1", "b 1.0.0", "b 2.0.0"], &[], &[]), "a 1.0.0, b 2.0.0");
}

#[test]
fn a_running_feature_is_admitted_first() {
    let lines = ["a 1.0.0 lib^1", "b 1.0.0 lib^2", "lib 1.0.0", "lib 2.0.0"];
    assert_eq!(order(&lines, &[], &[]), "lib 1.0.0, a 1.0.0");
    assert_eq!(order(&lines, &[], &["b"]), "lib 2.0.0, b 1.0.0");
}

#[test]
fn reasons_read_like_cargo() {
    assert_eq!(
        first_reason(&["a 1.0.0 stats^1", "stats 1.2.0 links^2", "links 1.4.0"]),
        "it requires stats ^1, which is skipped\n\
         stats 1.2.0 (libstats.so) requires links ^2, and the folder has links 1.4.0 (liblinks.so)\n\
         help: add a version of links that matches, or build stats against links 1.4.0"
    );
    assert_eq!(
        first_reason(&["a 1.0.0 lib^1", "b 1.0.0 lib^2", "lib 1.0.0", "lib 2.0.0"]),
        "it requires lib ^2 and a 1.0.0 (liba.so) requires lib ^1\n\
         only one version of lib can run, and the folder has lib 2.0.0 (liblib.so) and lib 1.0.0 (liblib.so)\n\
         help: build them against the same version of lib"
    );
    assert!(
        first_reason(&["a 1.0.0 b*", "b 1.0.0 a*"])
            .starts_with("it is in a cycle of requirements: a -> b -> a\n")
    );
    assert!(
        first_reason(&["service 1.0.0 b*", "b 1.0.0"])
            .starts_with("it is a service and requires b *")
    );
}

#[test]
fn a_long_chain_keeps_its_root_cause() {
    let lines: Vec<_> = (0..1000).map(|at| format!("p{at:04} 1.0.0 p{:04}*", at + 1)).collect();
    let plan = plan(&folder(&lines), &[], &[]);
    let reason = &plan.skipped[0].1.message;
    assert_eq!(plan.skipped.len(), 1000);
    assert!(reason.contains("through 994 more") && reason.contains("has no p1000"), "{reason}");
}

#[test]
fn a_conflict_at_the_end_of_a_long_chain_of_choices_is_resolved() {
    let mut lines = vec!["last 1.0.0 z^1".to_owned()];
    for major in 1..=9 {
        lines.push(format!("z {major}.0.0"));
        lines.extend((0..99).map(|at| {
            format!(
                "a{at:02} {major}.0.0 {}* z^{major}",
                if at == 98 { "last".to_owned() } else { format!("a{:02}", at + 1) }
            )
        }));
    }
    assert_eq!(plan(&folder(&lines), &[], &[]).steps.len(), 101);
}

/// More pigeons than holes, which no search settles in reasonable time.
#[test]
fn a_tangle_ends_and_the_rest_runs() {
    let mut lines = vec!["zebra 1.0.0".to_owned()];
    for (pigeon, hole) in (0..13).flat_map(|pigeon| (0..12).map(move |hole| (pigeon, hole))) {
        lines.push(format!("pigeon{pigeon:02} {hole}.0.0 hole{hole}={pigeon}"));
        lines.push(format!("hole{hole} {pigeon}.0.0"));
    }
    let files = folder(&lines);
    let plan = plan(&files, &[], &[]);
    assert_eq!(plan.steps.len(), 12 + 12 + 1);
    assert!(plan.skipped.iter().all(|(build, _)| files[*build].manifest.id == "pigeon12"));
}

/// Every way to pick one build or none for each id, with newer builds of earlier ids first.
fn all_choices<'a>(files: &'a [PluginFile], ids: &[&str]) -> Vec<Vec<&'a Manifest>> {
    let Some((id, rest)) = ids.split_first() else { return vec![Vec::new()] };
    let mut builds: Vec<_> =
        files.iter().map(|file| &file.manifest).filter(|m| m.id == *id).collect();
    builds.sort_by_key(|manifest| Reverse(&manifest.version));
    let tails = all_choices(files, rest);
    let heads = builds.into_iter().map(Some).chain([None]);
    heads
        .flat_map(|head| {
            tails.iter().map(move |tail| head.into_iter().chain(tail.clone()).collect())
        })
        .collect()
}

/// Whether the builds can be set up one after another, each after what it requires.
fn can_be_set_up(choice: &[&Manifest]) -> bool {
    let mut done: Vec<&Manifest> = Vec::new();
    while let Some(next) = choice.iter().find(|manifest| {
        let met = |need: &Requirement| {
            done.iter().any(|d| d.id == need.id && need.version.matches(&d.version))
        };
        !done.contains(manifest) && manifest.required().all(met)
    }) {
        done.push(next);
    }
    done.len() == choice.len()
}

#[test]
fn plans_agree_with_brute_force() {
    const IDS: [&str; 5] = ["a", "b", "c", "d", "e"];
    let mut rng = fastrand::Rng::with_seed(2);
    let mut with_skips = 0;
    for _ in 0..600 {
        let mut lines = Vec::new();
        for id in IDS {
            for major in 1..=rng.u32(1..=3) {
                let mut line = format!("{id} {major}.0.0");
                let count = rng.usize(..3);
                for other in rng.choose_multiple(IDS, count) {
                    let range = ["*", "*", "^1", "^2", ">=2", "<3"][rng.usize(..6)];
                    line += &format!(" {}{other}{range}", if rng.u32(..4) == 0 { "?" } else { "" });
                }
                lines.push(line);
            }
        }
        rng.shuffle(&mut lines);
        let running = Vec::from_iter(IDS.into_iter().filter(|_| rng.u32(..4) == 0));
        let mut admission = IDS;
        admission.sort_by_key(|id| !running.contains(id));

        let files = folder(&lines);
        let mut valid = all_choices(&files, &admission);
        valid.retain(|choice| can_be_set_up(choice));
        for id in admission {
            let keeps = |choice: &Vec<&Manifest>| choice.iter().any(|manifest| manifest.id == id);
            if valid.iter().any(keeps) {
                valid.retain(keeps);
            }
        }
        let plan = plan(&files, &[], &running);
        let planned = plan.steps.iter().map(|step| files[step.candidate].manifest.to_string());
        let expected = valid[0].iter().map(ToString::to_string);
        assert_eq!(
            BTreeSet::from_iter(planned),
            BTreeSet::from_iter(expected),
            "{lines:#?} {running:?}"
        );
        for (at, step) in plan.steps.iter().enumerate() {
            let is_earlier = |&other: &usize| plan.steps[..at].iter().any(|s| s.candidate == other);
            assert!(step.dependencies.iter().all(is_earlier), "{lines:#?}");
        }
        with_skips += usize::from(!plan.skipped.is_empty());
    }
    assert!((100..550).contains(&with_skips), "the generator covers both kinds: {with_skips}");
}
