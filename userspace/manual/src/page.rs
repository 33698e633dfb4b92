//! One command's man page.

use std::io;

use clap::Command;
use clap_mangen::Man;
use clap_mangen::roff::{Roff, bold, roman};

/// In `after_long_help`, what follows this becomes the page's EXAMPLES. A line that starts with `#`
/// is prose, and any other is a command.
const EXAMPLE_HEADINGS: [&str; 2] = ["Example:\n", "Examples:\n"];

/// The page of `command`, which is `program` or one of its subcommands.
pub(crate) fn render(command: &Command, program: &Command) -> io::Result<Vec<u8>> {
    let after = command
        .get_after_long_help()
        .map(ToString::to_string)
        .unwrap_or_default();
    let split = EXAMPLE_HEADINGS
        .iter()
        .find_map(|heading| after.split_once(heading));
    let (notes, examples) = split.unwrap_or((&after, ""));

    let name = program.get_name();
    let release = format!("{name} {}", program.get_version().unwrap_or_default());
    let title = command.get_display_name().unwrap_or(name).to_uppercase();
    // The date is empty, so that every build writes the same page.
    let mut page = format!(".TH {title} 1 \"\" \"{release}\" \"Shunt Manual\"\n").into_bytes();
    let mut body = Vec::new();
    let bare = command.clone().after_long_help(None).after_help(None);
    Man::new(bare).render(&mut body)?;
    let lines = body.split_inclusive(|byte| *byte == b'\n');
    page.extend(lines.filter(|line| !line.starts_with(b".TH ")).flatten());

    let mut roff = Roff::new();
    if !notes.trim().is_empty() {
        roff.control("SH", ["NOTES"]).text([roman(notes.trim())]);
    }
    add_examples(&mut roff, examples);
    if command.get_name() != name {
        roff.control("SH", ["SEE ALSO"])
            .text([bold(name), roman("(1)")]);
    }
    roff.to_writer(&mut page)?;
    Ok(page)
}

fn add_examples(roff: &mut Roff, examples: &str) {
    let lines = examples
        .lines()
        .map(|line| line.strip_prefix("  ").unwrap_or(line))
        .filter(|line| !line.is_empty());
    let lines: Vec<_> = lines.collect();
    if !lines.is_empty() {
        roff.control("SH", ["EXAMPLES"]);
    }
    for paragraph in lines.chunk_by(|a, b| a.starts_with('#') == b.starts_with('#')) {
        let is_prose = paragraph[0].starts_with('#');
        roff.control("PP", []);
        if !is_prose {
            roff.control("RS", ["4"]).control("nf", []);
        }
        for line in paragraph {
            roff.text([roman(line.strip_prefix("# ").unwrap_or(line))]);
        }
        if !is_prose {
            roff.control("fi", []).control("RE", []);
        }
    }
}
