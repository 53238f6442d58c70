//! Drives each rack's epochs to their commit, and keeps its sleds up to date with them.

use crate::driver::Task;
use crate::jobs::Jobs;
use crate::share::{Rota, Share};
use crate::tally::Tally;
use musher_common::{Error, RackId};
use musher_db_model::quorum::Step;
use musher_sagas::Context;

/// A rack that has settled is called only in one periodic run of so many. Its sleds say when they
/// have news.
const RUNS_PER_CALL: u64 = 6;
const MAX_RACKS_AT_ONCE: usize = 16;
/// Enough for a whole change, if the sleds are quick.
const MAX_ROUNDS: usize = 8;

pub(crate) fn task(context: Context) -> impl Task {
    Reconciler { context, jobs: Jobs::new(MAX_RACKS_AT_ONCE), rota: Rota::default() }
}

struct Reconciler {
    context: Context,
    jobs: Jobs<RackId>,
    rota: Rota,
}

impl Task for Reconciler {
    const NAME: &'static str = "quorum_reconciler";
    const DESCRIPTION: &'static str = "drives changes of each rack's secret and members";

    async fn run(&mut self, share: &Share) -> Result<Tally, Error> {
        let racks = share.of(self.context.datastore.rack_ids().await?, RackId::as_uuid);
        let is_due = self.rota.next_run(share, RUNS_PER_CALL);
        let job = |id: RackId| (id, reconcile(self.context.clone(), id, is_due(id.as_uuid())));
        Ok(self.jobs.run(racks.map(job)).await)
    }
}

async fn reconcile(context: Context, rack_id: RackId, is_due: bool) -> Result<Tally, Error> {
    let mut tally = Tally::default();
    for round in 0..MAX_ROUNDS {
        let mut state = context.datastore.quorum_fetch(rack_id).await?;
        if round == 0 && !is_due && state.is_at_rest() {
            return Ok(Tally::one("racks_at_rest"));
        }
        let calls = state.orders().into_iter().map(|(it, orders)| {
            let (id, sled) = (it.sled.id, context.client_of(it.sled.clone()));
            async move { (id, sled.quorum_ensure(&orders).await) }
        });
        let answers = futures::future::join_all(calls.collect::<Vec<_>>()).await;
        let is_news = state.take_in(&answers);
        let step = match state.next_step() {
            step @ (Step::Rest | Step::Blocked(_)) if !is_news => step,
            _ => context.datastore.quorum_advance(rack_id, &answers).await?,
        };
        let log = context.log.new(slog::o!("rack_id" => rack_id.to_string()));
        match step {
            Step::Rest if is_news => {}
            Step::Rest | Step::Blocked(_) => {
                for (id, answer) in &answers {
                    let alarms = answer.iter().flat_map(|report| &report.status.alarms);
                    alarms
                        .for_each(|alarm| tally.error(format!("sled {id} has an alarm: {alarm}")));
                }
                match step {
                    Step::Blocked(why) => tally.error(format!("rack {rack_id}: {why}")),
                    _ => tally.count("racks_reconciled"),
                }
                break;
            }
            Step::Begin(request, reason) => {
                slog::info!(log, "proposed an epoch, because {reason}"; "epoch" => %request.epoch);
                tally.count("epochs_proposed");
            }
            Step::Commit | Step::Adopt(_) => {
                slog::info!(log, "committed an epoch");
                tally.count("epochs_committed");
            }
            Step::Abort => tally.count("epochs_aborted"),
        }
    }
    Ok(tally)
}
