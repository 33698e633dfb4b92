//! Keeps docs/conformance.md true.

use std::fs::read_to_string;
use std::path::Path;

const TEST_FOLDERS: [&str; 4] = [
    "tcp/tests/protocol",
    "wire/tests",
    "shunt/tests/library",
    "cli/tests/end_to_end/hosts",
];

#[test]
fn every_must_names_a_test_that_exists_or_says_why_not() {
    let userspace = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    let page = read_to_string(userspace.join("../docs/conformance.md")).unwrap();
    let mut numbers = Vec::new();
    for row in page.lines() {
        let ["", number, _, evidence, ""] = row.split('|').map(str::trim).collect::<Vec<_>>()[..]
        else {
            continue;
        };
        let Ok(number) = number.parse::<u32>() else {
            continue;
        };
        numbers.push(number);
        let tests: Vec<_> = evidence.split('`').skip(1).step_by(2).collect();
        assert!(
            !tests.is_empty() || evidence.starts_with("Does not apply: "),
            "MUST-{number}"
        );
        for test in tests {
            let (module, name) = test.split_once("::").unwrap();
            let exists = TEST_FOLDERS.iter().any(|folder| {
                let source = read_to_string(userspace.join(folder).join(format!("{module}.rs")));
                source.is_ok_and(|source| source.contains(&format!("#[test]\nfn {name}(")))
            });
            assert!(exists, "MUST-{number} names {test}, which does not exist");
        }
    }
    assert_eq!(numbers, (1..=69).collect::<Vec<_>>());
}
