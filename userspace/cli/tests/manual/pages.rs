//! Checks the man pages that a program writes.

use std::fs;
use std::path::Path;
use std::process::Command;

pub fn check(name: &str, program: &str, scratch: &str) {
    let directory = Path::new(scratch).join(format!("{name}-manual-{}", std::process::id()));
    let written = Command::new(program).arg("manual").arg(&directory).status();
    assert!(written.unwrap().success());
    let files = fs::read_dir(&directory)
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let pages = files.filter(|path| path.extension().is_some_and(|it| it == "1"));
    let pages: Vec<_> = pages
        .map(|path| fs::read_to_string(path).unwrap())
        .collect();
    fs::remove_dir_all(&directory).unwrap();
    assert!(pages.len() >= 3, "{} pages", pages.len());

    for page in pages {
        let page = page.replace("\\-", "-").replace("\\\\\n", "");
        let title = page.lines().next().unwrap();
        let footer = format!("\"{name} {}\"", env!("CARGO_PKG_VERSION"));
        assert!(
            title.starts_with(".TH ") && title.contains(&footer),
            "{title}"
        );
        assert!(!page.contains(".SH EXTRA"), "{title}");

        let (_, examples) = page.split_once("\n.SH EXAMPLES\n").expect(title);
        let command = format!("{name} ");
        let lines = examples
            .lines()
            .map(|line| line.trim_start_matches("sudo "));
        let lines: Vec<_> = lines
            .filter_map(|line| line.strip_prefix(&command))
            .collect();
        assert!(!lines.is_empty(), "{title} shows no command");
        for line in lines {
            // An unknown flag is refused before `--help` is reached, and nothing is run.
            let words = line
                .split_whitespace()
                .take_while(|word| !["|", ">", "--"].contains(word));
            let parsed = Command::new(program)
                .args(words)
                .arg("--help")
                .output()
                .unwrap();
            assert!(
                parsed.status.success(),
                "{line}: {}",
                String::from_utf8_lossy(&parsed.stderr)
            );
        }
    }
}
