//! The man pages of `shunt-bench`.

#[path = "../../userspace/cli/tests/manual/pages.rs"]
mod pages;

#[test]
fn each_page_has_an_example_that_parses_and_a_footer() {
    pages::check(
        "shunt-bench",
        env!("CARGO_BIN_EXE_shunt-bench"),
        env!("CARGO_TARGET_TMPDIR"),
    );
}
