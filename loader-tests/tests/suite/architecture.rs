//! The rules of `docs/architecture.md` that the compiler does not keep by itself.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

const CRATES: [&str; 8] =
    ["", "admin", "cluster", "common", "loader", "planner", "project", "runtime"];

fn root() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..")
}

/// The code of a crate of the host without its tests and comments, by the path in its `src`.
fn sources(name: &str) -> Vec<(PathBuf, String)> {
    let source = root().join("host").join(name).join("src");
    let (mut open, mut files) = (vec![source.clone()], Vec::new());
    while let Some(path) = open.pop() {
        if path.file_stem().is_some_and(|stem| stem == "tests" || stem == "templates") {
            continue;
        }
        match fs::read_dir(&path) {
            Ok(entries) => open.extend(entries.map(|entry| entry.unwrap().path())),
            Err(_) => {
                let text = fs::read_to_string(&path).unwrap();
                let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap().lines();
                let code = Vec::from_iter(code.filter(|line| !line.trim_start().starts_with("//")));
                files.push((path.strip_prefix(&source).unwrap().to_owned(), code.join("\n")));
            }
        }
    }
    files
}

fn word_at(text: &str) -> &str {
    text.split(|letter: char| !letter.is_alphanumeric() && letter != '_').next().unwrap()
}

#[test]
fn the_modules_of_a_crate_form_no_cycle() {
    for name in ["admin", "cluster", "planner", "project", "runtime"] {
        let mut uses = BTreeMap::<_, BTreeSet<_>>::new();
        for (path, code) in sources(name) {
            let module = word_at(path.to_str().unwrap()).to_owned();
            let named =
                code.split("crate::").skip(1).flat_map(|rest| match rest.strip_prefix('{') {
                    Some(list) => {
                        list.split('}').next().unwrap().split(',').map(str::trim).collect()
                    }
                    None => vec![rest],
                });
            let others = Vec::from_iter(
                named.map(|own| word_at(own).to_owned()).filter(|own| *own != module),
            );
            uses.entry(module).or_default().extend(others);
        }
        assert!(
            uses.len() > 2 && uses.values().flatten().all(|own| uses.contains_key(own)),
            "{uses:?}"
        );
        while let Some(leaf) =
            uses.iter().find(|(_, own)| own.iter().all(|own| !uses.contains_key(own)))
        {
            uses.remove(&leaf.0.clone());
        }
        assert!(
            uses.is_empty(),
            "these modules of {name} are in a cycle, or use one: {:?}",
            uses.keys()
        );
    }
}

#[test]
fn only_the_platform_module_knows_the_operating_system() {
    let signs = [
        "std::os::",
        "libc::",
        "rustix",
        "signal_hook",
        "libloading",
        "object::",
        "target_os",
        "cfg(unix",
        "cfg(windows",
        "cfg!(windows",
        "windows_sys",
        "\"/proc",
        "\"/dev",
        "\"/bin",
        "\".so\"",
        "\"so\"",
    ];
    for (path, code) in CRATES
        .into_iter()
        .flat_map(sources)
        .filter(|(path, _)| !["platform", "format"].iter().any(|own| path.starts_with(own)))
    {
        assert_eq!(signs.iter().find(|sign| code.contains(**sign)), None, "{path:?}");
    }
}

#[test]
fn the_command_uses_no_inner_crate_except_for_wording() {
    for (path, code) in sources("").into_iter().filter(|(path, _)| path.starts_with("cli")) {
        let is_wording =
            |rest: &str| rest.starts_with("common::text") || rest.starts_with("common::error");
        assert!(code.split("plugyard_").skip(1).all(is_wording), "{path:?}");
    }
}

#[test]
fn the_manual_lists_every_kind_of_problem() {
    let (manual, mut count) = (fs::read_to_string(root().join("docs/problems.md")).unwrap(), 0);
    for (_, code) in CRATES.into_iter().flat_map(sources) {
        for rest in code.split(r#"#[serde(tag = "kind", content = "facts""#).skip(1) {
            let lines = rest.lines().take_while(|line| *line != "}");
            let variants = lines.filter_map(|line| line.strip_prefix("    ")).map(word_at);
            for variant in variants.filter(|word| word.starts_with(char::is_uppercase)) {
                let words = variant.chars().flat_map(|own| {
                    own.is_uppercase().then_some('_').into_iter().chain(own.to_lowercase())
                });
                assert!(
                    manual.contains(&format!("`{}`", String::from_iter(words.skip(1)))),
                    "{variant}"
                );
                count += 1;
            }
        }
    }
    assert!(count > 50);
}

#[test]
fn every_link_in_the_manual_leads_to_a_file_and_a_heading() {
    let docs = fs::read_dir(root().join("docs")).unwrap().map(|entry| entry.unwrap().path());
    let others = ["README.md", "CONTRIBUTING.md", "plugins/README.md"].map(|own| root().join(own));
    let anchor = |heading: &str| {
        let words = heading.trim_start_matches(['#', ' ']).to_lowercase().replace(' ', "-");
        words.replace(|letter: char| !letter.is_alphanumeric() && letter != '-', "")
    };
    for page in docs.chain(others).filter(|path| path.extension().unwrap() == "md") {
        let text = fs::read_to_string(&page).unwrap();
        let links = text.split("](").skip(1).map(|rest| rest.split(')').next().unwrap());
        for link in links.filter(|link| !link.contains("://")) {
            let (file, part) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            let has_part = |text: String| {
                text.lines().any(|line| line.starts_with('#') && anchor(line) == part)
            };
            let is_there = part.is_empty() || fs::read_to_string(&target).is_ok_and(has_part);
            assert!(target.exists() && is_there, "{page:?} links to {link}");
        }
    }
}
