//! Keeps two sleds as boundaries, sends each sled its part, and records its clock's state.

use crate::MAX_SLEDS_AT_ONCE;
use crate::driver::Task;
use crate::jobs::Jobs;
use crate::share::Share;
use crate::tally::Tally;
use chrono::Utc;
use musher_api::external::{RackTime, RackTimeUpdate};
use musher_common::time::TimeConfig;
use musher_common::{Error, ErrorKind, SledId};
use musher_db_model::SledContact;
use musher_db_model::time::{TimedSled, skew_millis};
use musher_sagas::Context;

pub(crate) fn task(context: Context) -> impl Task {
    Reconciler {
        context,
        jobs: Jobs::new(MAX_SLEDS_AT_ONCE),
        demotions: Jobs::new(MAX_SLEDS_AT_ONCE),
    }
}

struct Reconciler {
    context: Context,
    jobs: Jobs<SledId>,
    demotions: Jobs<SledId>,
}

impl Task for Reconciler {
    const NAME: &'static str = "time_reconciler";
    const DESCRIPTION: &'static str =
        "gives each sled its part in keeping the time, and compares their clocks";

    async fn run(&mut self, share: &Share) -> Result<Tally, Error> {
        let state = self.context.datastore.time_update(&RackTimeUpdate::default()).await?;
        let flagged = RackTime::from(&state).sleds.into_iter().filter(|it| it.report.is_some());
        let job = |it: TimedSled| {
            let config = state.plan.config_for(it.sled.id);
            (it.sled.id, reconcile(self.context.clone(), it, config))
        };
        // One that was a boundary must not go on as a second authority.
        let mut expunged = self.context.datastore.sleds_expunged().await?;
        expunged.retain(|sled| {
            sled.contact != SledContact::Unreachable && share.covers(sled.id.as_uuid())
        });
        let demotions = expunged.into_iter().map(|sled| {
            let (id, config, sled) =
                (sled.id, state.plan.config_for(sled.id), self.context.client_of(sled));
            (id, async move { sled.time_ensure(&config).await.map(|_| Tally::default()) })
        });
        let demoted = self.demotions.run(demotions).await;
        // One sled's news may have changed the plan, and so be news to all.
        let is_behind = |it: &TimedSled| it.has_seen() != Some(state.plan.generation);
        let is_due = |it: &TimedSled| {
            share.covers(it.sled.id.as_uuid()) || (share.is_nudged() && is_behind(it))
        };
        let mut tally = self.jobs.run(state.sleds.into_iter().filter(is_due).map(job)).await;
        tally.absorb(Ok(demoted));
        for (id, flag) in flagged.filter_map(|it| Some((it.sled_id, it.flag?))) {
            tally.error(format!("the time of sled {id} is in doubt: {flag}"));
        }
        Ok(tally)
    }
}

async fn reconcile(context: Context, known: TimedSled, config: TimeConfig) -> Result<Tally, Error> {
    let began = Utc::now();
    let answer = context.client_of(known.sled.clone()).time_ensure(&config).await;
    let answer = answer.map(|it| (it.report, skew_millis([began, Utc::now()], it.now)));
    let theirs = match &answer {
        Ok((report, _)) => Some(report.generation).filter(|theirs| *theirs > config.generation),
        Err(error) => (error.kind() == ErrorKind::Conflict).then_some(config.generation),
    };
    // Another Nexus may have sent it a later one. Only one that the database lacks is overtaken.
    if let Some(theirs) = theirs
        && (answer.is_err() || context.datastore.time_fetch().await?.plan.generation < theirs)
    {
        context.datastore.time_overtake(theirs).await?;
    }
    let Some(news) = known.news_in(&answer) else { return Ok(Tally::one("sleds_unchanged")) };
    let clock_set =
        answer.as_ref().map_or(known.sled.clock_set, |(report, _)| report.allows_work());
    context.datastore.sled_time_record(&known.sled, &news, clock_set).await?;
    if clock_set && !known.sled.clock_set {
        context.wakeups.instance_reincarnation.wake();
    }
    Ok(Tally::one("sleds_updated"))
}
