use super::*;
use crate::table::markdown;

fn findings(name: &str) -> Findings {
    let mut findings = Findings::new(name, "A title", false);
    for (ours, theirs) in [(9.0, 1.0), (1.0, 3.0), (5.0, 2.0), (3.0, 2.0)] {
        findings.sample("Shunt", "requests/s", ours);
        findings.sample("nginx", "requests/s", theirs);
    }
    findings
}

#[test]
fn targets_are_judged_on_medians_and_marked() {
    let mut findings = findings("keepalive");
    for (measure, goal) in [("A", Goal::AtLeast(2.0)), ("B", Goal::Below(2.0))] {
        let subjects = ["Shunt", "nginx"];
        (findings.compare(measure, subjects, "requests/s", goal)).unwrap();
    }
    assert!(findings.ratio(["Shunt", "epoll"], "requests/s").is_err());
    findings.error = Some("a | b\nc".into());
    let mut results = Results::new();
    results.replace(findings, &[]);
    let table = markdown(&results);
    for row in [
        "| A | 2.00x nginx | at least 2 | met |",
        "| B | 2.00x nginx | below 2 | **missed** |",
        "| A title | a \\| b c | | **failed** |",
        "| Shunt | 4.00 (1.00 to 9.00) |",
    ] {
        assert!(table.contains(row), "no {row} in {table}");
    }
}

#[test]
fn an_update_keeps_the_other_scenarios_in_order() {
    let mut earlier = Results::new();
    earlier.replace(findings("bulk"), &["pipelined", "bulk"]);
    earlier.replace(findings("pipelined"), &["pipelined", "bulk"]);
    let mut results = Results::new();
    let json = serde_json::to_vec(&earlier).unwrap();
    results.keep_from(&json).unwrap();
    results.replace(
        Findings::new("pipelined", "Again", false),
        &["pipelined", "bulk"],
    );
    let titles: Vec<_> = results.scenarios.iter().map(|it| &it.title).collect();
    assert_eq!(titles, ["Again", "A title"]);
    assert!(results.keep_from(b"{}").is_err());
}
