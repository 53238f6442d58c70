//! The `musher` command.

/// The system's allocator would take a seventh of a busy Nexus's time.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    musher::main()
}
