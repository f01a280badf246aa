//! Compiles the code in the README and the manual. The tests themselves are in `tests/suite`.
