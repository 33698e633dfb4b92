//! The results as Markdown.

use super::results::{Findings, Goal, Results, Series, Target};
use shunt_load::units::{digits, short};

pub fn markdown(results: &Results) -> String {
    let machine = &results.machine;
    let place = match &results.scenarios[..] {
        [only] if only.name == "instructions" => "in a guest under QEMU",
        _ => "over veth in copy mode",
    };
    let mut lines = vec![format!(
        "Measured on {} CPUs ({}), Linux {}, {place}.",
        machine.cpus, machine.cpu, machine.kernel
    )];
    let rough = results.scenarios.iter().filter(|findings| findings.rough);
    let rough: Vec<_> = rough.map(|findings| findings.name.as_str()).collect();
    if !rough.is_empty() {
        let names = rough.join(", ");
        lines.push(format!(
            "**Rough, from a quick run or a debug build: {names}.**"
        ));
    }
    lines.push("\n| Measure | Result | Target | |\n|---|---|---|---|".into());
    for findings in &results.scenarios {
        lines.extend(findings.targets.iter().map(target_row));
        if let Some(error) = &findings.error {
            let error = error.replace('|', "\\|").replace('\n', " ");
            lines.push(format!("| {} | {error} | | **failed** |", findings.title));
        }
    }
    lines.push("\nBelow, each figure is the median of the rounds, with their range.".into());
    let measured = results.scenarios.iter().filter(|it| !it.series.is_empty());
    lines.extend(measured.flat_map(details));
    lines.join("\n") + "\n"
}

fn target_row(target: &Target) -> String {
    let goal = match target.goal {
        Goal::AtLeast(least) => format!("at least {least}"),
        Goal::AtMost(most) => format!("at most {}", (most * 1e4).round() / 1e4),
        Goal::Below(limit) => format!("below {limit}"),
        Goal::Between(least, most) => format!("{least} to {most}"),
    };
    let verdict = if target.met { "met" } else { "**missed**" };
    let (measure, value, unit) = (&target.measure, digits(target.value), &target.unit);
    format!("| {measure} | {value}{unit} | {goal} | {verdict} |")
}

/// A row for each subject and a column for each quantity.
fn details(findings: &Findings) -> Vec<String> {
    let distinct = |field: fn(&Series) -> &str| {
        let mut names = Vec::new();
        for name in findings.series.iter().map(field) {
            if !names.contains(&name) {
                names.push(name);
            }
        }
        names
    };
    let quantities = distinct(|series| &series.quantity);
    let mut lines = vec![
        format!("\n### {} (`{}`)\n", findings.title, findings.name),
        format!("| | {} |", quantities.join(" | ")),
        format!("|---|{}", "---|".repeat(quantities.len())),
    ];
    for subject in distinct(|series| &series.subject) {
        let cells = quantities.iter().map(|it| findings.find(subject, it));
        let cells: Vec<_> = cells.map(|it| it.map(cell).unwrap_or_default()).collect();
        lines.push(format!("| {subject} | {} |", cells.join(" | ")));
    }
    lines
}

fn cell(series: &Series) -> String {
    let write = if series.max >= 1e4 { short } else { digits };
    let [median, min, max] = [series.median, series.min, series.max].map(write);
    if min == max {
        return median;
    }
    format!("{median} ({min} to {max})")
}
