//! One pass over a sled's storage: a single survey, then pools, datasets and keys in turn.

use super::backend::{Observation, Place};
use super::ensure::{self, Outcome};
use super::keyrings::{Site, Trouble};
use super::{Held, Storage};
use futures::StreamExt;
use musher_api::storage::{DatasetConfig, DatasetReport, KeyState, PoolReport, StorageReport};
use musher_common::{DatasetName, Epoch, PoolId};
use std::collections::{BTreeMap, HashMap};
use uuid::Uuid;

/// How many datasets are mended at once.
pub const MAX_MENDS_AT_ONCE: usize = 8;

/// A wanted dataset, on its way through the pass.
struct Job {
    config: DatasetConfig,
    /// `None` if its pool is not one of this sled's.
    located: Option<(Place, Observation)>,
    outcome: Outcome,
}

/// What became of one keyring.
struct KeyOutcome {
    /// `None` if it cannot be used.
    epoch: Option<Epoch>,
    trouble: Option<String>,
}

impl Storage {
    pub(super) async fn pass(&self, held: &mut Held) -> StorageReport {
        let (roots, mut jobs, mut complaints) = self.survey(held).await;
        // The secret comes before any pool, so a pool without a secret always means a lost secret.
        if held.pools.are_new(&roots)
            && let Err(error) = self.secrets.advance_to(Epoch::FIRST)
        {
            let keys = KeyState::Locked { cause: error.to_string() };
            return StorageReport { keys, pools: Vec::new(), datasets: Vec::new(), complaints };
        }
        let (mut pools, mut sites) = (Vec::new(), Vec::new());
        for (plan, seen) in held.pools.plans.clone().into_iter().zip(&roots) {
            match held.pools.ensure(&*self.keyrings.backend, &plan, seen).await {
                Ok(pool) => {
                    let site = Site {
                        id: *pool.id.as_uuid(),
                        place: plan.root,
                        disk: pool.disk.clone(),
                        children: None,
                    };
                    sites.extend(pool.fault.is_none().then_some(site));
                    pools.push(pool);
                }
                Err(complaint) => complaints.push(complaint),
            }
        }
        // A pool that is out of sight may be sealed under a secret that has been lost since.
        let wanted_epoch = held
            .config
            .as_ref()
            .map(|config| config.key_epoch)
            .filter(|_| sites.len() == roots.len());

        self.mend(&pools, &mut jobs).await;
        sites.extend(jobs.iter().filter_map(|job| job.site(&pools, &jobs)));
        let (keys, mut keyrings) = match self.unlock(&sites, wanted_epoch).await {
            Ok((epoch, keyrings)) => (KeyState::Unlocked { epoch }, keyrings),
            Err(cause) => (KeyState::Locked { cause }, HashMap::new()),
        };
        for pool in &pools {
            let trouble =
                keyrings.get(pool.id.as_uuid()).and_then(|keyring| keyring.trouble.as_ref());
            complaints.extend(trouble.map(|trouble| format!("pool {}: {trouble}", pool.name)));
        }
        sites.retain(|site| keyrings.get(&site.id).is_some_and(|keyring| keyring.epoch.is_some()));
        held.open_sites = sites;
        let datasets = jobs.into_iter().map(|job| job.report(&mut keyrings)).collect();
        StorageReport { keys, pools, datasets, complaints }
    }

    /// Looks at every pool's root and every wanted dataset, all at once.
    async fn survey(&self, held: &Held) -> (Vec<Observation>, Vec<Job>, Vec<String>) {
        let wanted = held.config.iter().flat_map(|config| &config.datasets);
        let place_of = |dataset: &DatasetConfig| {
            let root = &held.pools.plan_of(dataset.pool_id)?.root;
            Some(Place {
                name: format!("{}/{}", root.name, dataset.name),
                path: root.path.join(dataset.name.as_str()),
            })
        };
        let roots = held.pools.plans.iter().map(|plan| plan.root.clone());
        let places: Vec<_> = roots.chain(wanted.clone().filter_map(place_of)).collect();
        let survey = self.keyrings.backend.survey(&places).await;
        let mut observations = survey.observations.into_iter();
        let roots = observations.by_ref().take(held.pools.plans.len()).collect();
        let job = |config: &DatasetConfig| Job {
            config: config.clone(),
            located: place_of(config).and_then(|place| Some((place, observations.next()?))),
            outcome: Outcome::default(),
        };
        (roots, wanted.map(job).collect(), survey.complaints)
    }

    /// Ensures parents before their children, and destroys children before their parents.
    async fn mend(&self, pools: &[PoolReport], jobs: &mut [Job]) {
        let mut waves: BTreeMap<isize, Vec<usize>> = BTreeMap::new();
        for (index, Job { config, .. }) in jobs.iter().enumerate() {
            let depth = config.name.depth().cast_signed();
            waves.entry(if config.destroy { -depth } else { depth }).or_default().push(index);
        }
        let by_name: HashMap<(PoolId, String), usize> = jobs
            .iter()
            .enumerate()
            .map(|(index, job)| ((job.config.pool_id, job.config.name.to_string()), index))
            .collect();
        for wave in waves.into_values() {
            let all = &*jobs;
            let work = |index: usize| {
                let job = &all[index];
                let parent = |name: DatasetName| {
                    by_name.get(&(job.config.pool_id, name.to_string())).map(|at| &all[*at])
                };
                let parent_is_usable = job
                    .config
                    .name
                    .parent()
                    .is_none_or(|name| parent(name).is_some_and(|it| it.outcome.usable));
                async move { (index, self.mend_one(pools, job, parent_is_usable).await) }
            };
            let outcomes: Vec<_> = futures::stream::iter(wave)
                .map(work)
                .buffer_unordered(MAX_MENDS_AT_ONCE)
                .collect()
                .await;
            for (index, outcome) in outcomes {
                jobs[index].outcome = outcome;
            }
        }
    }

    async fn mend_one(&self, pools: &[PoolReport], job: &Job, parent_is_usable: bool) -> Outcome {
        let (backend, id) = (&*self.keyrings.backend, *job.config.id.as_uuid());
        let pool = pools.iter().find(|pool| pool.id == job.config.pool_id);
        match (pool.map(|pool| &pool.fault), &job.located) {
            (None, _) | (_, None) => Outcome::blocked("its pool is not on this sled"),
            (Some(Some(fault)), _) => Outcome::blocked(format!("its pool cannot be used: {fault}")),
            (Some(None), Some((place, seen))) if job.config.destroy => {
                ensure::destroy(backend, place, id, seen).await
            }
            (Some(None), Some(_)) if !parent_is_usable => {
                Outcome::blocked("its parent is not ready")
            }
            (Some(None), Some((place, seen))) => {
                ensure::ensure(backend, place, id, Some(job.config.properties), seen).await
            }
        }
    }

    /// Opens every keyring. Only if the secrets fit them all does it write anything: a new secret,
    /// new keyrings, and the old ones rewrapped. Each write is whole, and the old secrets stay, so
    /// a crash between any two leaves everything readable.
    async fn unlock(
        &self,
        sites: &[Site],
        wanted: Option<Epoch>,
    ) -> Result<(Epoch, HashMap<Uuid, KeyOutcome>), String> {
        let (mut opened, mut outcomes) = (Vec::new(), HashMap::new());
        for site in sites {
            match self.keyrings.open(site).await {
                Ok(keyring) => opened.push((site, keyring.unzip())),
                Err(Trouble::Locked(cause)) => return Err(cause),
                Err(Trouble::Local(why)) => {
                    drop(outcomes.insert(site.id, KeyOutcome { epoch: None, trouble: Some(why) }))
                }
            }
        }
        let mut latest = self.secrets.latest_epoch().map_err(|error| error.to_string())?;
        let mut setback = None;
        if let Some(wanted) = wanted.filter(|wanted| *wanted > latest) {
            match self.secrets.advance_to(wanted) {
                Ok(()) => latest = wanted,
                Err(error) => setback = Some(format!("cannot move to epoch {wanted}: {error}")),
            }
        }
        for (site, (keyring, epoch)) in opened {
            let mut outcome = KeyOutcome { epoch, trouble: setback.clone() };
            if epoch != Some(latest) {
                match self.keyrings.store(site, &keyring.unwrap_or_default()).await {
                    Ok(epoch) => outcome.epoch = Some(epoch),
                    Err(Trouble::Locked(cause)) => return Err(cause),
                    Err(Trouble::Local(why)) => outcome.trouble = Some(why),
                }
            }
            outcomes.insert(site.id, outcome);
        }
        Ok((
            outcomes.values().filter_map(|outcome| outcome.epoch).min().unwrap_or(latest),
            outcomes,
        ))
    }
}

impl Job {
    fn site(&self, pools: &[PoolReport], all: &[Job]) -> Option<Site> {
        let DatasetConfig { id, pool_id, name, kind, .. } = &self.config;
        let (place, _) =
            self.located.as_ref().filter(|_| self.outcome.usable && kind.has_keyring())?;
        let siblings = all.iter().filter(|job| job.config.pool_id == *pool_id);
        let children = siblings.filter_map(|job| {
            job.config.name.as_str().strip_prefix(name.as_str())?.strip_prefix('/')
        });
        Some(Site {
            id: *id.as_uuid(),
            place: place.clone(),
            disk: pools.iter().find(|pool| pool.id == *pool_id)?.disk.clone(),
            children: Some(children.map(str::to_owned).collect()),
        })
    }

    fn report(self, keyrings: &mut HashMap<Uuid, KeyOutcome>) -> DatasetReport {
        let Outcome { usable, destroyed, repaired, mut drift } = self.outcome;
        let (mut ready, mut key_epoch) = (usable, None);
        if usable && self.config.kind.has_keyring() {
            let locked =
                || KeyOutcome { epoch: None, trouble: Some("its sled is locked".to_owned()) };
            let keyring = keyrings.remove(self.config.id.as_uuid()).unwrap_or_else(locked);
            (ready, key_epoch) = (keyring.epoch.is_some(), keyring.epoch);
            drift.extend(keyring.trouble);
        }
        DatasetReport { id: self.config.id, ready, destroyed, repaired, drift, key_epoch }
    }
}
