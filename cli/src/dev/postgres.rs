//! A PostgreSQL server of one's own, in a folder.

use anyhow::{Context, Result, bail, ensure};
use musher_common::Token;
use musher_common::files::{self, Survives};
use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, Uid, User};
use std::fs::{self, File};
use std::os::unix::fs::{MetadataExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

const PATIENCE: Duration = Duration::from_secs(120);
const POLL: Duration = Duration::from_millis(20);

/// A running server, which listens on loopback and asks for a password. Dropping it stops it.
#[derive(Debug)]
pub struct PrivatePostgres {
    server: Child,
    port: u16,
    password: Token,
}

/// How to run PostgreSQL's programs on a folder.
struct Cluster {
    dir: PathBuf,
    bin_dir: PathBuf,
    /// PostgreSQL refuses to run as root, so root runs it as this user and group.
    run_as: Option<(u32, u32)>,
    /// The folder as that user can reach it.
    reachable_dir: PathBuf,
}

impl Cluster {
    fn open(dir: &Path) -> Result<Self> {
        files::create_private_dir(dir)?;
        let dir = dir.canonicalize()?;
        let bin_dir = find_programs(&dir.join("data"))?;
        let mut cluster = Self { reachable_dir: dir.clone(), dir, bin_dir, run_as: None };
        if Uid::effective().is_root() {
            let owner = fs::metadata(&cluster.dir)?;
            let (uid, gid) =
                if owner.uid() == 0 { unprivileged_user()? } else { (owner.uid(), owner.gid()) };
            chown(&cluster.dir, Some(uid), Some(gid)).map_err(files::at(&cluster.dir))?;
            cluster.run_as = Some((uid, gid));
            // A folder above may be closed to that user, as root's home is. An open descriptor
            // leads past it, and nobody's permissions need be loosened.
            if !cluster.command(Path::new("test"))?.arg("-w").arg(&cluster.dir).status()?.success()
            {
                cluster.reachable_dir = PathBuf::from("/proc/self/fd/3");
            }
        }
        Ok(cluster)
    }

    /// A command that has the folder open as descriptor 3, and that Ctrl-C does not reach.
    fn command(&self, program: &Path) -> Result<Command> {
        let mut command = Command::new("/bin/sh");
        command.args(["-c", r#"exec "$0" "$@" 3<&0 </dev/null"#]).arg(program);
        command.stdin(File::open(&self.dir)?).current_dir("/").process_group(0);
        command.env_clear().env("PATH", "/usr/bin:/bin");
        if let Some((uid, gid)) = self.run_as {
            command.uid(uid).gid(gid);
        }
        Ok(command)
    }

    /// Makes the data folder under another name, so that it is either whole or absent.
    fn initialise(&self, password: &Token) -> Result<()> {
        let (draft, password_file) = (self.dir.join("data.new"), self.dir.join("password"));
        if draft.exists() {
            fs::remove_dir_all(&draft)?;
        }
        files::replace(&password_file, password.expose().as_bytes(), Survives::Crash)?;
        chown(&password_file, self.run_as.map(|(uid, _)| uid), None)?;
        let mut initdb = self.command(&self.bin_dir.join("initdb"))?;
        initdb.args(["--username=musher", "--auth=scram-sha-256", "--encoding=UTF8", "--locale=C"]);
        initdb.arg("--pwfile").arg(self.reachable_dir.join("password"));
        let output = initdb.arg(self.reachable_dir.join("data.new")).output()?;
        fs::remove_file(&password_file)?;
        ensure!(
            output.status.success(),
            "initdb failed: {}",
            String::from_utf8_lossy(&output.stderr)
        );
        Ok(fs::rename(draft, self.dir.join("data"))?)
    }
}

fn unprivileged_user() -> Result<(u32, u32)> {
    let user =
        ["postgres", "nobody"].into_iter().find_map(|name| User::from_name(name).ok().flatten());
    let user = user.context("root needs a user named postgres or nobody to run PostgreSQL as")?;
    Ok((user.uid.as_raw(), user.gid.as_raw()))
}

/// Prefers the version that made `data`, then the one on the path, then the latest.
fn find_programs(data: &Path) -> Result<PathBuf> {
    let debian = |version: &str| Path::new("/usr/lib/postgresql").join(version).join("bin");
    let made_by =
        fs::read_to_string(data.join("PG_VERSION")).ok().map(|version| debian(version.trim()));
    let path = std::env::var_os("PATH").unwrap_or_default();
    let installed = (15..100).rev().map(|version| debian(&version.to_string()));
    let mut candidates = made_by.into_iter().chain(std::env::split_paths(&path)).chain(installed);
    let initdb = candidates.find_map(|dir| dir.join("initdb").canonicalize().ok());
    let bin_dir = initdb.and_then(|initdb| initdb.parent().map(Path::to_owned));
    bin_dir.context("PostgreSQL's initdb was not found: install PostgreSQL 15 or later")
}

/// The process ID and status in a data folder's `postmaster.pid`.
fn postmaster(data: &Path) -> Option<(u32, String)> {
    let text = fs::read_to_string(data.join("postmaster.pid")).ok()?;
    let status = text.lines().nth(7).unwrap_or_default().trim().to_owned();
    Some((text.lines().next()?.trim().parse().ok()?, status))
}

impl PrivatePostgres {
    /// Starts the server in `dir`, first setting it up if it is new. It logs to `log`.
    ///
    /// `settings` are lines for `postgresql.conf`.
    pub fn start(
        dir: &Path,
        port: u16,
        password: &Token,
        settings: &[&str],
        log: &Path,
    ) -> Result<Self> {
        let cluster = Cluster::open(dir)?;
        let data = cluster.dir.join("data");
        if !data.exists() {
            cluster.initialise(password)?;
        }
        // In a file and not as arguments, so that whoever restarts the server gets the same.
        let ours =
            format!("port = {port}\nlisten_addresses = '127.0.0.1'\nunix_socket_directories = ''");
        let config = data.join("postgresql.conf");
        let text = format!(
            "# Rewritten at each start; use ALTER SYSTEM.\n{ours}\n{}\n",
            settings.join("\n")
        );
        files::replace(&config, text.as_bytes(), Survives::Crash)?;
        chown(&config, cluster.run_as.map(|(uid, _)| uid), None)?;

        let log_file =
            File::options().create(true).append(true).open(log).map_err(files::at(log))?;
        let mut postgres = cluster.command(&cluster.bin_dir.join("postgres"))?;
        postgres
            .arg("-D")
            .arg(cluster.reachable_dir.join("data"))
            .stdout(Stdio::null())
            .stderr(log_file);
        let mut this = Self { server: postgres.spawn()?, port, password: password.clone() };
        let deadline = Instant::now() + PATIENCE;
        while postmaster(&data) != Some((this.pid(), "ready".to_owned())) {
            if this.has_exited() || Instant::now() > deadline {
                bail!("PostgreSQL did not start: {}", super::children::last_words(log));
            }
            std::thread::sleep(POLL);
        }
        Ok(this)
    }

    /// Stops a server in `dir` that somebody else started, if there is one.
    pub(super) fn stop_stray(dir: &Path) {
        let Ok(data) = dir.join("data").canonicalize() else { return };
        // The file may be stale. A server's working folder is its data folder.
        let is_server =
            |pid: &u32| fs::read_link(format!("/proc/{pid}/cwd")).is_ok_and(|cwd| cwd == data);
        let Some(pid) = postmaster(&data).map(|(pid, _)| pid).filter(is_server) else { return };
        let _ = kill(Pid::from_raw(pid.cast_signed()), Signal::SIGINT);
        let deadline = Instant::now() + PATIENCE;
        while is_server(&pid) && Instant::now() < deadline {
            std::thread::sleep(POLL);
        }
    }

    /// The server's process ID.
    pub fn pid(&self) -> u32 {
        self.server.id()
    }

    /// The URL of one of its databases.
    pub fn url(&self, database: &str) -> String {
        format!("postgresql://musher:{}@127.0.0.1:{}/{database}", self.password.expose(), self.port)
    }

    pub(super) fn has_exited(&mut self) -> bool {
        !matches!(self.server.try_wait(), Ok(None))
    }
}

impl Drop for PrivatePostgres {
    fn drop(&mut self) {
        // SIGINT is a clean shutdown that does not wait for clients; SIGQUIT skips the checkpoint.
        for signal in [Signal::SIGINT, Signal::SIGQUIT] {
            let deadline = Instant::now() + Duration::from_secs(30);
            if !self.has_exited() {
                super::children::signal(self.pid(), signal);
            }
            while !self.has_exited() && Instant::now() < deadline {
                std::thread::sleep(POLL);
            }
        }
    }
}
