//! `musher nexus` and `musher sled-agent`.

use anyhow::Result;
use musher_common::files::PidFile;
use musher_common::{config, logging};
use musher_sled_agent::qemu::QemuSettings;
use musher_sled_agent::{Agent, Backend};
use musher_sled_agent_sim::SimAgent;
use std::path::{Path, PathBuf};
use tokio::signal::unix::{Signal, SignalKind, signal};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// A TOML file; docs/configuration.md lists its keys
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
}

impl Args {
    /// A relative path in a config file starts from that file's folder.
    fn resolve(&self, path: &Path) -> PathBuf {
        self.config.parent().unwrap_or(Path::new("")).join(path)
    }
}

/// The signals that ask a process to stop. They are held from when this is made.
pub(crate) struct StopSignals([Signal; 2]);

impl StopSignals {
    pub(crate) fn catch() -> Result<Self> {
        Ok(Self([signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?]))
    }

    pub(crate) async fn received(&mut self) {
        let [interrupt, terminate] = &mut self.0;
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    }
}

pub(crate) async fn nexus(args: Args) -> Result<()> {
    let config: musher_nexus::Config = config::load(&args.config)?;
    let _pid_file =
        config.pid_file.as_ref().map(|path| PidFile::acquire(&args.resolve(path))).transpose()?;
    let (log, _flush) = logging::to_stderr("nexus");
    let mut stop = StopSignals::catch()?;
    let server = tokio::select! {
        server = musher_nexus::Server::start(&config, Default::default(), &log) => server?,
        () = stop.received() => return Ok(()),
    };
    stop.received().await;
    server.shutdown().await;
    Ok(())
}

pub(crate) async fn sled_agent(args: Args) -> Result<()> {
    let mut config: musher_sled_agent::Config = config::load(&args.config)?;
    config.state_dir = args.resolve(&config.state_dir);
    for pool in &mut config.storage.pools {
        pool.path = pool.path.as_ref().map(|path| args.resolve(path));
    }
    let (log, _flush) = logging::to_stderr("sled-agent");
    let mut stop = StopSignals::catch()?;
    let mut serve = async |agent: &Agent| {
        let register = async {
            agent.register().await?;
            slog::info!(log, "registered with Nexus");
            std::future::pending().await
        };
        tokio::select! {
            refusal = register => refusal,
            () = stop.received() => Ok(()),
        }
    };
    match &config.backend {
        Backend::Qemu(settings) => {
            // QEMU runs in each guest's own folder, so its paths must not be relative.
            let absolute = |path| std::path::absolute(args.resolve(path));
            let (firmware_code, firmware_vars) =
                (absolute(&settings.firmware_code)?, absolute(&settings.firmware_vars)?);
            let settings = QemuSettings { firmware_code, firmware_vars, ..settings.clone() };
            let agent = Agent::start_qemu(&config, &settings, Default::default(), &log).await?;
            let outcome = serve(&agent).await;
            agent.shutdown().await;
            outcome
        }
        Backend::Sim { control_address } => {
            let sled = SimAgent::start(&config, *control_address, Default::default(), &log).await?;
            let outcome = serve(sled.agent()).await;
            sled.shutdown().await;
            outcome
        }
    }
}
