//! Datasets as ZFS filesystems, through the `zfs` command.

use super::backend::{Change, Observation, Observed, Place, StorageBackend, Survey, on_disk};
use async_trait::async_trait;
use musher_api::storage::{Compression, DatasetProperties};
use musher_common::{ByteCount, retry};
use nix::sys::statfs::{FUSE_SUPER_MAGIC, FsType, statfs};
use std::collections::HashMap;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::{Output, Stdio};
use std::time::Duration;
use uuid::Uuid;

const ID_PROPERTY: &str = "musher:id";
const PROPERTIES: &str =
    "musher:id,quota,reservation,compression,mountpoint,mounted,used,available";
const ZFS_SUPER_MAGIC: FsType = FsType(0x2fc1_2fc1);
const COMMAND_TIMEOUT: Duration = Duration::from_secs(120);

/// A filesystem can stay busy for a moment after its unmounting has returned.
const BUSY_ATTEMPTS: usize = 7;

/// The ZFS backend.
pub struct Zfs {
    command: Vec<String>,
}

impl Zfs {
    /// `command` is the program and any arguments that go before ours.
    pub fn new(command: Vec<String>) -> Self {
        Self { command }
    }

    async fn output(&self, args: &[&str]) -> io::Result<Output> {
        let (program, leading) =
            self.command.split_first().ok_or_else(|| io::Error::other("zfs_command is empty"))?;
        let mut command = tokio::process::Command::new(program);
        // Its complaints are matched by their English words.
        command.args(leading).args(args).env("LC_ALL", "C").stdin(Stdio::null()).kill_on_drop(true);
        match tokio::time::timeout(COMMAND_TIMEOUT, command.output()).await {
            Ok(output) => {
                output.map_err(|error| io::Error::other(format!("cannot run {program}: {error}")))
            }
            Err(_) => {
                Err(io::Error::other(format!("zfs did not finish within {COMMAND_TIMEOUT:?}")))
            }
        }
    }

    async fn run(&self, args: &[&str]) -> io::Result<()> {
        let mut waits = retry::LOCAL.waits();
        for _ in 1..BUSY_ATTEMPTS {
            match self.run_once(args).await {
                Err(error) if error.to_string().contains("is busy") => waits.sleep().await,
                outcome => return outcome,
            }
        }
        self.run_once(args).await
    }

    async fn run_once(&self, args: &[&str]) -> io::Result<()> {
        let output = self.output(args).await?;
        if output.status.success() {
            return Ok(());
        }
        let said: Vec<_> =
            String::from_utf8_lossy(&output.stderr).lines().map(str::to_owned).collect();
        Err(io::Error::other(if said.is_empty() {
            format!("zfs ended with {}", output.status)
        } else {
            said.join("; ")
        }))
    }
}

/// The `property=value` that makes a change. A mount has none.
fn assignment(place: &Place, change: Change) -> Option<String> {
    let size = |size: Option<ByteCount>| {
        size.map_or("none".to_owned(), |size| u64::from(size).to_string())
    };
    match change {
        Change::Quota(quota) => Some(format!("quota={}", size(quota))),
        Change::Reservation(reservation) => Some(format!("reservation={}", size(reservation))),
        Change::Compression(compression) => Some(format!("compression={compression}")),
        Change::Mountpoint => Some(format!("mountpoint={}", place.path.display())),
        Change::Mount => None,
    }
}

/// ZFS also calls a filesystem mounted when a mount above it or of another kind hides it, or when
/// it is mounted only in another namespace. What is written to the path would then land in the wrong one.
async fn require_mount_at(path: &Path) -> io::Result<()> {
    on_disk(path, |path| {
        let kind = statfs(path)?.filesystem_type();
        let is_mount_point = path.metadata()?.dev() != path.join("..").metadata()?.dev();
        if !(is_mount_point && [ZFS_SUPER_MAGIC, FUSE_SUPER_MAGIC].contains(&kind)) {
            return Err(io::Error::other(format!("no ZFS filesystem shows at {}", path.display())));
        }
        Ok(())
    })
    .await
}

/// A dataset's properties, each with its value and its source.
type Rows<'a> = HashMap<&'a str, (&'a str, &'a str)>;

fn observed(rows: &Rows<'_>) -> Result<Observed, String> {
    let row =
        |name: &str| rows.get(name).copied().ok_or_else(|| format!("zfs did not print its {name}"));
    let size = |name: &str| match row(name)?.0 {
        "0" | "-" | "none" => Ok(None),
        text => text.parse::<ByteCount>().map(Some).map_err(|error| format!("its {name}: {error}")),
    };
    let total = [size("used")?, size("available")?].into_iter().flatten().map(ByteCount::as_i64);
    let (id, id_source) = row(ID_PROPERTY)?;
    Ok(Observed {
        // User properties are inherited, and a parent's ID does not make a child ours.
        id: id.parse().ok().filter(|_| matches!(id_source, "local" | "received")),
        quota: size("quota")?,
        reservation: size("reservation")?,
        compression: row("compression")?.0.parse::<Compression>().ok(),
        mountpoint: row("mountpoint")?.0.into(),
        mounted: row("mounted")?.0 == "yes",
        size: ByteCount::saturating(total.fold(0, i64::saturating_add)),
    })
}

/// Reads what `zfs get` printed. Its exit status says only that some dataset was not printed.
fn read_survey(places: &[Place], stdout: &str, stderr: &str) -> Survey {
    let mut printed: HashMap<&str, Rows<'_>> = HashMap::new();
    for line in stdout.lines() {
        if let [name, property, value, source] = line.split('\t').collect::<Vec<_>>()[..] {
            printed.entry(name).or_default().insert(property, (value, source));
        }
    }
    let mut survey = Survey::default();
    let mut refused = HashMap::new();
    for line in stderr.lines().filter(|line| !line.trim().is_empty()) {
        let about = line.strip_prefix("cannot open '").and_then(|rest| rest.split_once("': "));
        refused.extend(about);
        if about.is_none_or(|(_, why)| why != "dataset does not exist") {
            survey.complaints.push(format!("zfs get: {line}"));
        }
    }
    let observe = |place: &Place| match (printed.get(&*place.name), refused.get(&*place.name)) {
        (Some(rows), _) => observed(rows).map_or_else(Observation::Unknown, Observation::Present),
        (None, Some(&"dataset does not exist")) => Observation::Missing,
        (None, Some(why)) => Observation::Unknown((*why).to_owned()),
        // Silence is not absence: zfs may have died part-way.
        (None, None) => Observation::Unknown("zfs said nothing of it".to_owned()),
    };
    survey.observations = places.iter().map(observe).collect();
    survey
}

#[async_trait]
impl StorageBackend for Zfs {
    fn name(&self) -> &'static str {
        "zfs"
    }

    fn enforces_properties(&self) -> bool {
        true
    }

    async fn survey(&self, places: &[Place]) -> Survey {
        // With no names, `zfs get` would list every dataset on the host.
        if places.is_empty() {
            return Survey::default();
        }
        let mut args = vec!["get", "-Hp", "-o", "name,property,value,source", PROPERTIES];
        args.extend(places.iter().map(|place| place.name.as_str()));
        let mut survey = match self.output(&args).await {
            Ok(it) => read_survey(
                places,
                &String::from_utf8_lossy(&it.stdout),
                &String::from_utf8_lossy(&it.stderr),
            ),
            Err(error) => read_survey(places, "", &error.to_string()),
        };
        for (place, observation) in places.iter().zip(&mut survey.observations) {
            if let Observation::Present(it) = observation
                && it.mounted
                && it.mountpoint == place.path
            {
                it.mounted = require_mount_at(&place.path).await.is_ok();
            }
        }
        survey
    }

    async fn create(
        &self,
        place: &Place,
        id: Uuid,
        properties: Option<DatasetProperties>,
    ) -> io::Result<()> {
        let changes = properties.into_iter().flat_map(|it| {
            [
                Change::Quota(it.quota),
                Change::Reservation(it.reservation),
                Change::Compression(it.compression),
            ]
        });
        let mut options = vec![format!("{ID_PROPERTY}={id}")];
        options.extend(
            changes.chain([Change::Mountpoint]).filter_map(|change| assignment(place, change)),
        );
        let mut args = vec!["create"];
        args.extend(options.iter().flat_map(|option| ["-o", option]));
        args.push(&place.name);
        self.run(&args).await?;
        require_mount_at(&place.path).await
    }

    /// One property to a command, so that one which is refused holds up no other.
    async fn change(&self, place: &Place, change: Change) -> io::Result<()> {
        if let Some(assignment) = assignment(place, change) {
            return self.run(&["set", &assignment, &place.name]).await;
        }
        match self.run(&["mount", &place.name]).await {
            // Moving its mount point, or its parent's, may have mounted it already.
            Err(error) if !error.to_string().contains("already mounted") => Err(error),
            Ok(()) | Err(_) => require_mount_at(&place.path).await,
        }
    }

    async fn destroy(&self, place: &Place) -> io::Result<()> {
        self.run(&["destroy", &place.name]).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn printed(name: &str, id: [&str; 2], quota: [&str; 2]) -> String {
        let ([id, id_source], [quota, quota_source]) = (id, quota);
        format!(
            "{name}\tmusher:id\t{id}\t{id_source}\n{name}\tquota\t{quota}\t{quota_source}\n\
             {name}\treservation\t{quota}\t{quota_source}\n{name}\tcompression\tlzjb\tlocal\n\
             {name}\tmountpoint\t/my pool\tlocal\n{name}\tmounted\tyes\t-\n\
             {name}\tused\t1\t-\n{name}\tavailable\t2\t-\n"
        )
    }

    fn read(names: &[&str], stdout: &str, stderr: &str) -> Survey {
        let places: Vec<_> =
            names.iter().map(|name| Place { name: (*name).to_owned(), path: "/".into() }).collect();
        read_survey(&places, stdout, stderr)
    }

    fn present(id: [&str; 2], quota: [&str; 2]) -> Observed {
        match read(&["a"], &printed("a", id, quota), "").observations.remove(0) {
            Observation::Present(observed) => observed,
            other => panic!("{other:?}"),
        }
    }

    #[test]
    fn zero_dash_and_none_are_unset_whatever_their_source() {
        for value in ["0", "-", "none"] {
            for source in ["local", "default", "-", "received", "inherited from a"] {
                let observed = present(["-", "-"], [value, source]);
                assert_eq!(
                    (observed.quota, observed.reservation),
                    (None, None),
                    "{value} {source}"
                );
            }
        }
        let observed = present(["-", "-"], ["1024", "local"]);
        assert_eq!((observed.quota, observed.size), ("1K".parse().ok(), "3".parse().unwrap()));
        assert_eq!((observed.compression, observed.mountpoint), (None, "/my pool".into()));
    }

    #[test]
    fn an_inherited_id_is_no_id() {
        let id = Uuid::new_v4();
        for (source, expected) in
            [("local", Some(id)), ("received", Some(id)), ("inherited from tank", None)]
        {
            assert_eq!(present([&id.to_string(), source], ["0", "default"]).id, expected);
        }
    }

    #[test]
    fn only_what_zfs_calls_missing_is_missing_and_other_complaints_spoil_nothing() {
        let whole = printed("good", ["-", "-"], ["0", "default"]);
        let stdout = format!("{whole}{}", &whole.replace("good", "cut")[..40]);
        let stderr = "cannot open 'gone': dataset does not exist\n\
                      cannot open 'sick': pool I/O is currently suspended\n\nout of memory\n";
        let survey = read(&["good", "gone", "sick", "cut", "unmentioned"], &stdout, stderr);
        use Observation::*;
        assert!(matches!(
            survey.observations[..],
            [Present(_), Missing, Unknown(_), Unknown(_), Unknown(_)]
        ));
        assert_eq!(
            survey.complaints,
            [
                "zfs get: cannot open 'sick': pool I/O is currently suspended",
                "zfs get: out of memory"
            ]
        );
    }
}
