//! Misuse is a compile error, at the right line. `TRYBUILD=overwrite` rewrites the expectations.

#[test]
fn misuse_does_not_compile() {
    trybuild::TestCases::new().compile_fail("tests/misuse/*.rs");
}
