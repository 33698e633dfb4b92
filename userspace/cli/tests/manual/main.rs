//! The man pages of `shunt`, the table of settings, and the documentation's links.

mod links;
mod pages;
mod settings;

#[test]
fn each_page_has_an_example_that_parses_and_a_footer() {
    pages::check(
        "shunt",
        env!("CARGO_BIN_EXE_shunt"),
        env!("CARGO_TARGET_TMPDIR"),
    );
}
