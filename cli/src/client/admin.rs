//! `musher admin`.

use super::Api;
use super::choice;
use super::instance::Target;
use crate::output::{Output, Row, cells, fields, or_dash, spinner, table, time};
use crate::schema::Database;
use anyhow::{Context, Result, ensure};
use musher_api::external::{
    AuditEntry, InstanceRecord, Saga, SagaState, Task, TaskRun, Violation, VmmRecord,
};
use musher_common::{SledId, Token};
use musher_db_queries::DataStore;
use musher_nexus::{Finding, FindingKind, Recovery};
use std::io::{Write, stdout};
use std::net::SocketAddr;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// List the background tasks and their last results
    Tasks,
    /// Run a background task now
    Activate { task: String },
    /// List sagas, oldest first
    Sagas {
        /// Only those in this state
        #[arg(long, value_parser = choice::<SagaState>())]
        state: Option<SagaState>,
    },
    /// Show an instance as the database holds it, with its VMMs and their generations
    Instance(Target),
    /// Compare the tables with each other and with the sleds, and fail on any violation
    Check,
    /// List the latest calls that could have changed something, oldest first
    Audit {
        /// How many
        #[arg(long, default_value_t = 50)]
        last: usize,
    },
    /// Make a token for the built-in administrator, directly in the database
    Token(Database),
    /// Make a database that was restored from a backup agree with the sleds, while no Nexus runs
    ///
    /// It stops any instance that is migrating, even if the database is sound. docs/backup.md has the procedure.
    Recover {
        #[command(flatten)]
        database: Database,
        /// A sled whose host is off: it joined after the backup, or you will expunge it
        #[arg(long, value_name = "ID")]
        without: Vec<SledId>,
        /// A sled whose agent has moved since the backup
        #[arg(long, value_name = "ID=IP:PORT", value_parser = moved_sled)]
        address: Vec<(SledId, SocketAddr)>,
        /// Shut down the guests and DELETE the disks that were created after the backup
        #[arg(long)]
        discard_unknown: bool,
    },
}

fn moved_sled(text: &str) -> Result<(SledId, SocketAddr)> {
    let (id, address) = text.split_once('=').context("expected ID=IP:PORT")?;
    Ok((id.parse()?, address.parse()?))
}

impl Command {
    pub(super) async fn run(self, out: Output) -> Result<()> {
        match self {
            Self::Tasks => {
                let api = Api::find()?;
                out.list(&api.all(api.task_list_stream(None)).await?)
            }
            Self::Activate { task } => {
                let api = Api::find()?;
                let task = api.get(api.task_activate(&task).await)?;
                out.message(
                    &task,
                    format!("activated {}; `musher admin tasks` shows its result", task.name),
                )
            }
            Self::Sagas { state } => {
                let api = Api::find()?;
                let mut sagas = api.all(api.saga_list_stream(None, state.as_ref())).await?;
                sagas.reverse();
                out.list(&sagas)
            }
            Self::Instance(Target { instance, project }) => {
                let api = Api::find()?;
                let record =
                    api.get(api.instance_record_view(&instance, project.as_ref()).await)?;
                out.either(&record, || describe(&record))
            }
            Self::Audit { last } => {
                let api = Api::find()?;
                let mut entries =
                    api.all(futures::StreamExt::take(api.audit_list_stream(None), last)).await?;
                entries.reverse();
                out.list(&entries)
            }
            Self::Check => check(&Api::find()?, out).await,
            Self::Recover { database, without, address, discard_unknown } => {
                let waiting = spinner("asking the sleds".to_owned())?;
                let found =
                    Recovery { without, addresses: address.into_iter().collect(), discard_unknown }
                        .run(&database.database_url)
                        .await?;
                drop(waiting);
                match found.is_empty() {
                    true => out.message(&found, "the sleds agree with the database")?,
                    false => out.list(&found)?,
                }
                let is_done = found.iter().all(|it| it.kind != FindingKind::SledFailed);
                ensure!(
                    is_done,
                    "not every sled was dealt with: start no Nexus, and run this again"
                );
                Ok(())
            }
            Self::Token(database) => {
                let token = Token::random();
                DataStore::connect(&database.database_url).await?.admin_token_add(&token).await?;
                out.message(&serde_json::json!({ "token": token }), token.expose())
            }
        }
    }
}

async fn check(api: &Api, out: Output) -> Result<()> {
    let check = api.get(api.check().await)?;
    out.either(&check, || {
        for sled in &check.unchecked_sleds {
            writeln!(stdout(), "sled {sled} gave no listing, and was not checked")?;
        }
        if check.violations.is_empty() {
            Ok(writeln!(stdout(), "no violations")?)
        } else {
            table(&check.violations)
        }
    })?;
    ensure!(check.violations.is_empty(), "violations found: {}", check.violations.len());
    Ok(())
}

fn describe(record: &InstanceRecord) -> Result<()> {
    fields(&[
        ("name", record.instance.name.to_string()),
        ("id", record.instance.id.to_string()),
        ("shown as", record.instance.run_state.to_string()),
        ("state", record.state.clone()),
        ("intent", record.intent.clone()),
        ("generation", record.generation.to_string()),
        ("active VMM", or_dash(record.active_vmm_id)),
        ("target VMM", or_dash(record.target_vmm_id)),
        ("restarts in a row", record.restart_count.to_string()),
    ])?;
    writeln!(stdout())?;
    table(&record.vmms)
}

fn summary(run: &TaskRun) -> String {
    let mut parts: Vec<_> =
        run.counts.iter().map(|(outcome, count)| format!("{outcome}={count}")).collect();
    if run.unfinished > 0 {
        parts.push(format!("unfinished={}", run.unfinished));
    }
    parts.extend(run.errors.first().map(|error| format!("({error})")));
    if parts.is_empty() { "nothing to do".to_owned() } else { parts.join(" ") }
}

impl Row for Task {
    const COLUMNS: &'static [&'static str] =
        &["task", "every", "runs", "last run", "took", "result"];

    fn cells(&self) -> Vec<String> {
        let last = self.last_run.as_ref();
        cells![
            self.name,
            format!("{} s", self.period_ms as f64 / 1000.0),
            self.runs_started,
            or_dash(last.map(|run| time(run.time_started))),
            or_dash(last.map(|run| format!("{} ms", run.elapsed_ms))),
            or_dash(last.map(summary)),
        ]
    }
}

impl Row for Saga {
    const COLUMNS: &'static [&'static str] =
        &["created", "id", "saga", "subject", "state", "steps", "owner", "error"];

    fn cells(&self) -> Vec<String> {
        let steps = format!("{}/{}", self.steps_done, self.steps.len());
        let error = or_dash(self.error.as_ref());
        cells![
            time(self.time_created),
            self.id,
            self.name,
            self.subject_id,
            self.state,
            steps,
            self.owner,
            error
        ]
    }
}

impl Row for VmmRecord {
    const COLUMNS: &'static [&'static str] =
        &["vmm", "sled", "state", "generation", "created", "reason"];

    fn cells(&self) -> Vec<String> {
        cells![
            self.id,
            self.sled_id,
            self.state,
            self.generation,
            time(self.time_created),
            or_dash(self.reason.as_ref())
        ]
    }
}

impl Row for Violation {
    const COLUMNS: &'static [&'static str] = &["kind", "object", "message"];

    fn cells(&self) -> Vec<String> {
        cells![self.kind, self.object_id, self.message]
    }
}

impl Row for AuditEntry {
    const COLUMNS: &'static [&'static str] =
        &["time", "user", "from", "operation", "path", "object", "outcome"];

    fn cells(&self) -> Vec<String> {
        let (user, object, outcome) = (
            or_dash(self.user_name.as_ref()),
            or_dash(self.object.as_ref()),
            or_dash(self.outcome.as_ref()),
        );
        cells![time(self.time), user, self.address, self.operation, self.path, object, outcome]
    }
}

impl Row for Finding {
    const COLUMNS: &'static [&'static str] = &["kind", "sled", "object", "message"];

    fn cells(&self) -> Vec<String> {
        cells![self.kind, self.sled_id, self.object_id, self.message]
    }
}
