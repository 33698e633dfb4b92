//! Every link, source path and `make` target in the documentation exists.

use std::fs;
use std::path::{Path, PathBuf};

/// A word that starts with one of these is a path in the repository.
const TOP_FOLDERS: [&str; 7] = [
    ".ci/",
    "bench/",
    "deploy/",
    "docs/",
    "tests/",
    "userspace/",
    "xdp-ebpf/",
];

fn root() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../..")
}

/// The anchors that GitHub gives a page's headings.
fn anchors(text: &str) -> Vec<String> {
    let prose = text.split("\n```").step_by(2).flat_map(str::lines);
    let headings = prose.filter(|line| line.starts_with('#'));
    let anchor = |heading: &str| {
        let words = heading
            .trim_start_matches('#')
            .trim()
            .to_lowercase()
            .replace(' ', "-");
        words.replace(|c: char| !c.is_alphanumeric() && !"-_".contains(c), "")
    };
    headings.map(anchor).collect()
}

fn link_works(page: &Path, text: &str, link: &str) -> bool {
    let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
    let target = page.with_file_name(file);
    let has_anchor = |text: &str| anchors(text).iter().any(|it| it == anchor);
    match (file, anchor) {
        _ if link.contains("://") => true,
        ("", _) => has_anchor(text),
        (_, "") => target.exists(),
        _ => fs::read_to_string(target).is_ok_and(|text| has_anchor(&text)),
    }
}

/// What `text`, as the contents of `page`, refers to in vain.
fn broken_references(page: &Path, text: &str) -> Vec<String> {
    let links = text
        .split("](")
        .skip(1)
        .filter_map(|rest| rest.split(')').next());
    let mut broken: Vec<_> = links.filter(|link| !link_works(page, text, link)).collect();

    let words = text.split(|c: char| !c.is_alphanumeric() && !"/._-".contains(c));
    let paths = words.filter(|word| TOP_FOLDERS.iter().any(|top| word.starts_with(top)));
    broken.extend(paths.filter(|path| !root().join(path.trim_end_matches('.')).exists()));

    let makefile = fs::read_to_string(root().join("Makefile")).unwrap();
    let code_blocks = text.split("\n```").skip(1).step_by(2);
    let commands = (text.split("`make ").skip(1))
        .chain(code_blocks.flat_map(|block| block.split("\nmake ").skip(1)));
    let targets = commands.filter_map(|rest| rest.split([' ', '`', '\n']).next());
    broken.extend(targets.filter(|target| !makefile.contains(&format!("\n{target}:"))));
    broken.into_iter().map(String::from).collect()
}

#[test]
fn the_documentation_refers_only_to_what_exists() {
    let folders = ["", "docs", "docs/performance"].map(|folder| root().join(folder));
    let files = folders
        .iter()
        .flat_map(|folder| fs::read_dir(folder).unwrap());
    let files = files.map(|entry| entry.unwrap().path());
    let pages: Vec<_> = files
        .filter(|path| path.extension().is_some_and(|it| it == "md"))
        .collect();
    assert!(pages.len() > 10, "{pages:?}");

    let mut broken = Vec::new();
    for page in &pages {
        let found = broken_references(page, &fs::read_to_string(page).unwrap());
        broken.extend(found.iter().map(|it| format!("{}: {it}", page.display())));
    }
    assert!(broken.is_empty(), "\n{}", broken.join("\n"));
}

#[test]
fn each_kind_of_broken_reference_is_found() {
    let text =
        "# A `title`, here\n[a](#a-title-here) [b](#title) [c](none.md) [d](../README.md#licence)
        [e](../README.md#none) `deploy/setup.sh`, `deploy/none.sh`, `make test`, `make none`
```sh\n# title\nmake nothing\n```";
    assert_eq!(
        broken_references(&root().join("docs/page.md"), text),
        [
            "#title",
            "none.md",
            "../README.md#none",
            "deploy/none.sh",
            "none",
            "nothing"
        ]
    );
}
