//! The `musher` command.

fn main() -> std::process::ExitCode {
    musher::main()
}
