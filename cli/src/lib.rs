//! The `musher` command: the servers, a rack for development, and the client.

mod client;
mod dev;
mod image_file;
mod output;
mod schema;
mod servers;
mod setup;

pub use dev::ports::Port;
pub use dev::postgres::PrivatePostgres;

use clap::{CommandFactory, Parser, Subcommand};
use std::io::{ErrorKind, Write};
use std::process::ExitCode;

/// Runs virtual machines on racks of Linux hosts.
///
/// Client commands talk to MUSHER_HOST (one URL, or several joined by commas) with MUSHER_TOKEN or,
/// if those are not set, to the rack of `musher login`, or else the one that `musher dev` runs in its
/// default folder. MUSHER_CA_FILE names the certificate of a rack's own authority.
#[derive(Parser)]
#[command(name = "musher", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// Print JSON in place of tables
    #[arg(long, global = true)]
    json: bool,
}

#[derive(Subcommand)]
enum Command {
    /// Run a whole rack on this machine
    Dev(dev::Args),
    /// Set up a deployment, with its first Nexus on this host; or add another Nexus to one
    Init(setup::init::Args),
    /// Make this host a sled
    Join(setup::join::Args),
    /// Check this host, and say how to mend what is wrong
    Doctor(setup::doctor::Args),
    #[command(flatten)]
    Client(client::Command),
    /// Run a Nexus
    Nexus(servers::Args),
    /// Run a sled's agent
    SledAgent(servers::Args),
    #[command(name = musher_sled_agent::qemu::GATEWAY_COMMAND, hide = true)]
    DiskGateway { state_dir: std::path::PathBuf },
    /// Set up, upgrade or inspect the database's schema
    #[command(subcommand)]
    Schema(schema::Command),
    /// Print a script that completes these commands in a shell
    Completions { shell: clap_complete::Shell },
}

/// Parses the command line and runs it.
pub fn main() -> ExitCode {
    let Cli { command, json } = Cli::parse();
    let out = output::Output { json };
    let run = async {
        match command {
            Command::Dev(args) => dev::run(args).await,
            Command::Init(args) => args.run(out).await,
            Command::Join(args) => args.run(out).await,
            Command::Doctor(args) => args.run(out).await,
            Command::DiskGateway { state_dir } => {
                Ok(musher_sled_agent::qemu::serve_disks(&state_dir).await?)
            }
            Command::Client(command) => command.run(out).await,
            Command::Nexus(args) => servers::nexus(args).await,
            Command::SledAgent(args) => servers::sled_agent(args).await,
            Command::Schema(command) => command.run(out).await,
            Command::Completions { shell } => {
                // It panics if it cannot write, as to a closed pipe.
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Cli::command(), "musher", &mut script);
                Ok(std::io::stdout().write_all(&script)?)
            }
        }
    };
    let runtime = tokio::runtime::Runtime::new();
    match runtime.map_err(anyhow::Error::from).and_then(|runtime| runtime.block_on(run)) {
        Ok(()) => ExitCode::SUCCESS,
        // The reader, such as `head`, has seen enough.
        Err(error)
            if error
                .downcast_ref()
                .is_some_and(|io: &std::io::Error| io.kind() == ErrorKind::BrokenPipe) =>
        {
            ExitCode::SUCCESS
        }
        Err(error) => {
            let _ = writeln!(std::io::stderr(), "error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
