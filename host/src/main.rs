//! The `plugyard` command.

#[expect(unreachable_pub, reason = "the library has the same module")]
mod cli;

fn main() -> std::process::ExitCode {
    cli::main()
}
