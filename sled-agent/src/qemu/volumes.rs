//! Volumes as LUKS-encrypted qcow2 files, made by `qemu-img` and served by the disk server.

use super::disk_server::DiskServer;
use super::process::ProcessDir;
use super::{escaped, links, nbd};
use crate::Identity;
use crate::storage::backend::on_disk;
use crate::volumes::backend::{CopyStatus, Unlocked, VolumeBackend};
use async_trait::async_trait;
use musher_api::volume::{Export, SledExport};
use musher_common::{DiskSize, Generation, VolumeId, files};
use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use std::{fs, io};
use tokio::sync::{Mutex, Semaphore, watch};
use tokio_util::task::AbortOnDropHandle;

pub(super) const SERVER_DIR: &str = "disk-server";
pub(super) const GATEWAY_DIR: &str = "disk-gateway";
pub(super) const JOBS_DIR: &str = "disk-jobs";
const PROGRAM: &str = "qemu-img";
/// Formatting is all computation: QEMU times its key derivation, which takes over a second.
const MAX_FORMATS_AT_ONCE: usize = 4;
const MAX_COPIES_AT_ONCE: usize = 4;
const WATCH_PERIOD: Duration = Duration::from_millis(500);
const MAX_FORMAT_ATTEMPTS: usize = 8;
const WRITE_TIMEOUT: Duration = Duration::from_secs(60);

pub(super) fn file_of(id: VolumeId, dir: &Path) -> PathBuf {
    dir.join(format!("{id}.qcow2"))
}

fn draft_of(id: VolumeId, dir: &Path) -> PathBuf {
    file_of(id, dir).with_added_extension("new")
}

/// A path at which another process can read a volume's key once, from a pipe of ours.
pub(super) struct KeyFile {
    pub(super) path: String,
    _pipe: io::PipeReader,
}

impl KeyFile {
    pub(super) fn new(volume: &Unlocked) -> io::Result<Self> {
        let pipe = volume.key.pipe()?;
        Ok(Self {
            path: format!("/proc/{}/fd/{}", std::process::id(), pipe.as_raw_fd()),
            _pipe: pipe,
        })
    }
}

/// The real volume backend. Dropping it leaves the disk server running.
pub(crate) struct QemuVolumes {
    server: Arc<Mutex<DiskServer>>,
    address: SocketAddr,
    identity: Identity,
    server_dir: ProcessDir,
    jobs_dir: PathBuf,
    formats: Semaphore,
    copies: Semaphore,
    interruptions: watch::Receiver<()>,
    _watcher: AbortOnDropHandle<()>,
}

impl QemuVolumes {
    /// Takes over the disk server in `state_dir`. Other sleds reach it at `address`, through a
    /// gateway that `gateway_program` runs.
    pub(crate) async fn open(
        state_dir: &Path,
        identity: Identity,
        address: SocketAddr,
        gateway_program: PathBuf,
        frozen_after: Duration,
        log: &slog::Logger,
    ) -> io::Result<Self> {
        let jobs_dir = state_dir.join(JOBS_DIR);
        // What an earlier agent was making is begun again.
        for (_, job) in ProcessDir::all_in::<VolumeId>(&jobs_dir)? {
            job.destroy().await?;
        }
        let dir = ProcessDir(state_dir.join(SERVER_DIR));
        let (interrupt, interruptions) = watch::channel(());
        let server = Arc::new(Mutex::new(DiskServer {
            dir: dir.clone(),
            gateway: ProcessDir(state_dir.join(GATEWAY_DIR)),
            gateway_program,
            address,
            interrupt,
            patience_secs: frozen_after.as_secs(),
            log: log.clone(),
        }));
        let watched = server.clone();
        let watcher = tokio::spawn(async move {
            loop {
                tokio::time::sleep(WATCH_PERIOD).await;
                let mut server = watched.lock().await;
                // One that was ended on purpose has no folder. A failure is met again next time.
                if server.dir.0.exists() && server.connect().await.is_none() {
                    let _ = server.bury().await;
                }
                if let Err(error) = server.keep_gateway().await {
                    slog::warn!(server.log, "cannot run the disk gateway"; "error" => %error);
                }
            }
        });
        Ok(Self {
            server,
            address,
            identity,
            server_dir: dir,
            jobs_dir,
            formats: Semaphore::new(MAX_FORMATS_AT_ONCE),
            copies: Semaphore::new(MAX_COPIES_AT_ONCE),
            interruptions,

            _watcher: AbortOnDropHandle::new(watcher),
        })
    }

    fn job_dir(&self, id: VolumeId) -> ProcessDir {
        ProcessDir(self.jobs_dir.join(id.to_string()))
    }

    async fn qemu_img(&self, volume: &Unlocked, command: &str, args: &[&str]) -> io::Result<()> {
        let (dir, key) = (self.job_dir(volume.id), KeyFile::new(volume)?);
        let secret = format!("secret,id=key,file={}", key.path);
        let args: Vec<_> = [command, "-q", "--object", &secret]
            .iter()
            .chain(args)
            .map(|arg| (*arg).to_owned())
            .collect();
        dir.destroy().await?;
        if dir.spawn(PROGRAM, &args)?.wait().await?.success() {
            dir.destroy().await
        } else {
            Err(dir.failure(PROGRAM).await)
        }
    }
}

#[async_trait]
impl VolumeBackend for QemuVolumes {
    async fn create(
        &self,
        volume: &Unlocked,
        size: DiskSize,
        source: Option<&SledExport>,
    ) -> io::Result<()> {
        let (file, draft) = (file_of(volume.id, &volume.dir), draft_of(volume.id, &volume.dir));
        if on_disk(&file, |path| fs::exists(path)).await? {
            return Ok(());
        }
        let turn = self.formats.acquire().await;
        // The key is random, so deriving another from it slowly would protect nothing.
        let options = "encrypt.format=luks,encrypt.key-secret=key,encrypt.iter-time=1";
        let path = draft.to_string_lossy();
        let args = ["-f", "qcow2", "-o", options, &path, &u64::from(size).to_string()];
        let mut attempt = 1;
        loop {
            match self.qemu_img(volume, "create", &args).await {
                // Its timing of the key derivation fails now and then, on a coarse CPU clock.
                Err(error)
                    if attempt < MAX_FORMAT_ATTEMPTS
                        && error.to_string().contains("accurate CPU usage") =>
                {
                    attempt += 1
                }
                outcome => break outcome?,
            }
        }
        drop(turn);
        if let Some(export) = source {
            // Not a job of the disk server, which would stall all its guests while it connected.
            let _turn = self.copies.acquire().await;
            let from = links::nbd_node(&self.identity, export);
            // Naming the format keeps QEMU from taking a guest's bytes for one.
            let from = format!("json:{}", serde_json::json!({ "driver": "raw", "file": from }));
            let credentials = links::disk_credentials(&self.identity, [export].into_iter());
            let credentials = credentials.map(|object| format!("--object={object}"));
            let to = format!(
                "driver=qcow2,encrypt.key-secret=key,file.driver=file,file.filename={}",
                escaped(&draft)
            );
            let mut args = Vec::from_iter(credentials.as_deref());
            args.extend(["-n", "-W", "--target-is-zero", &from, "--target-image-opts", &to]);
            self.qemu_img(volume, "convert", &args).await?;
        }

        on_disk(&file, move |file| {
            fs::set_permissions(&draft, fs::Permissions::from_mode(0o600))?;
            fs::File::open(&draft)?.sync_all()?;
            fs::rename(&draft, file)?;
            files::sync_folder_of(file)
        })
        .await
    }

    async fn withdraw(&self, id: VolumeId, keep: Option<Generation>) -> io::Result<Option<Export>> {
        let keep =
            keep.map(|generation| Export { server: self.address, volume_id: id, generation });
        let mut server = self.server.lock().await;
        let Some(mut session) = server.connect().await else {
            return server.bury().await.map(|()| None);
        };
        if session.withdraw(id, keep.map(|export| export.name()).as_deref()).await? {
            return Ok(keep);
        }
        // A volume that is about to be served again stays open.
        if keep.is_none() {
            server.tidy(session).await?;
        }
        Ok(None)
    }

    async fn serve(
        &self,
        volume: &Unlocked,
        generation: Generation,
        writable: bool,
    ) -> io::Result<Export> {
        let export = Export { server: self.address, volume_id: volume.id, generation };
        let mut server = self.server.lock().await;
        let mut session = server.connect_or_start().await?;
        let served = session.export(volume, &export, writable).await;
        server.tidy(session).await?;
        served.map(|()| export)
    }

    async fn write(&self, export: &Export, offset: u64, data: &[u8]) -> io::Result<()> {
        tokio::time::timeout(WRITE_TIMEOUT, nbd::write(&self.server_dir, export, offset, data))
            .await?
    }

    async fn snapshot_begin(&self, source: &Unlocked, target: &Unlocked) -> io::Result<()> {
        loop {
            let mut server = self.server.lock().await;
            let mut session = server.connect_or_start().await?;
            // Two copies of one busy disk can crash QEMU 7.2.
            if !session.is_copying_from(source.id).await? {
                let begun = session.copy_begin(source, target).await;
                server.tidy(session).await?;
                return begun;
            }
            drop((session, server));
            tokio::time::sleep(WATCH_PERIOD).await;
        }
    }

    async fn snapshot_status(&self, target: VolumeId) -> io::Result<CopyStatus> {
        let lost = || CopyStatus::Lost("the disk server stopped during the copy".to_owned());
        let mut server = self.server.lock().await;
        let Some(mut session) = server.connect().await else {
            return server.bury().await.map(|()| lost());
        };
        let status = session.copy_status(target).await?.unwrap_or_else(lost);
        if status != CopyStatus::Running {
            server.tidy(session).await?;
        }
        Ok(status)
    }

    async fn remove(&self, id: VolumeId, dir: Option<&Path>) -> io::Result<()> {
        self.job_dir(id).destroy().await?;
        let mut server = self.server.lock().await;
        match server.connect().await {
            Some(mut session) => {
                session.copy_cancel(id).await?;
                session.withdraw(id, None).await?;
                server.tidy(session).await?;
            }
            None => server.bury().await?,
        }
        drop(server);
        let Some(dir) = dir else { return Ok(()) };
        on_disk(dir, move |dir| {
            files::remove_if_present(&draft_of(id, dir))?;
            files::remove_if_present(&file_of(id, dir))?;
            fs::File::open(dir)?.sync_all()
        })
        .await
    }

    fn interruptions(&self) -> watch::Receiver<()> {
        self.interruptions.clone()
    }
}
