//! Prints the outcomes.

use std::io::{self, Write};
use std::{fs, thread};

use plugyard_api::Result;

use crate::race::{Outcome, Score};

pub(crate) fn json(outcomes: &[Outcome]) -> Result {
    let report = serde_json::json!({"machine": machine()?, "rows": outcomes});
    Ok(writeln!(io::stdout(), "{report:#}")?)
}

/// In Markdown, as the manual has it.
pub(crate) fn table(outcomes: &[Outcome]) -> Result {
    let mut out = io::stdout();
    writeln!(out, "{}\n", machine()?)?;
    writeln!(
        out,
        "| Work | Plugyard | Beside | Ratio | Target | Others |\n|---|---|---|---|---|---|"
    )?;
    for Outcome { work, unit, ratio, limit, scores, .. } in outcomes {
        let value = |score: &Score| format!("{} {unit}", rounded(score.median));
        let named = |score: &Score| format!("{}: {}", score.name, value(score));
        let (verdict, floor, others) = match ratio.zip(*limit) {
            Some((ratio, limit)) => {
                let missed = if ratio > limit { ", missed" } else { "" };
                (format!("{ratio:.2}× | {limit}×{missed}"), named(&scores[1]), &scores[2..])
            }
            None => ("|".to_owned(), String::new(), &scores[1..]),
        };
        let others = Vec::from_iter(others.iter().map(named)).join("; ");
        writeln!(out, "| {work} | {} | {floor} | {verdict} | {others} |", value(&scores[0]))?;
    }
    Ok(())
}

fn rounded(value: f64) -> String {
    let decimals = match value {
        _ if value >= 100.0 || value.fract() == 0.0 => 0,
        10.0.. => 1,
        _ => 2,
    };
    format!("{value:.decimals$}")
}

fn machine() -> Result<String> {
    let processors = fs::read_to_string("/proc/cpuinfo")?;
    let model = processors.lines().find_map(|line| line.strip_prefix("model name"));
    let model = model.unwrap_or(std::env::consts::ARCH).trim_start_matches(['\t', ':', ' ']);
    Ok(format!("{model}, {} cores", thread::available_parallelism()?))
}
