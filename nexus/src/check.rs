//! Compares the tables with each other and with the sleds. It changes no instance.

use crate::Nexus;
use futures::{StreamExt, TryStreamExt};
use musher_api::external::{Check, Violation};
use musher_api::vmm::ReportedState;
use musher_common::{Error, VmmId};
use musher_db_model::{Sled, VmmState, VolumeState};
use std::collections::{HashMap, HashSet};

const MAX_SLEDS_AT_ONCE: usize = 64;

impl Nexus {
    pub(crate) async fn check(&self) -> Result<Check, Error> {
        let mut check =
            Check { violations: self.datastore.check().await?, unchecked_sleds: Vec::new() };
        let sleds = futures::stream::iter(self.datastore.sleds_all().await?);
        let mut findings = sleds
            .map(async |sled| {
                let (vmms, volumes) = tokio::try_join!(
                    self.check_vmms(sled.clone()),
                    self.check_volumes(sled.clone())
                )?;
                let found = vmms.zip(volumes).map(|(vmms, volumes)| [vmms, volumes].concat());
                // Nothing more is expected of a sled that is expunged.
                Ok::<_, Error>((sled.id, found.or(sled.expunged.then(Vec::new))))
            })
            .buffered(MAX_SLEDS_AT_ONCE);
        while let Some((sled_id, violations)) = findings.try_next().await? {
            match violations {
                Some(violations) => check.violations.extend(violations),
                None => check.unchecked_sleds.push(sled_id),
            }
        }
        Ok(check)
    }

    /// The rack moves on while it is checked, so a difference counts only if the database held
    /// its view both before and after the sled was asked.
    async fn check_vmms(&self, sled: Sled) -> Result<Option<Vec<Violation>>, Error> {
        let sled_id = sled.id;
        let before = self.datastore.instances_on_sled(sled_id).await?;
        let expected: Vec<VmmId> = before
            .into_iter()
            .filter_map(|it| it.vmm)
            .filter(|vmm| vmm.state.is_on_sled())
            .map(|vmm| vmm.id)
            .collect();
        let Ok(listing) = self.executor.context().client_of(sled).vmm_list().await else {
            return Ok(None);
        };
        let listed: HashMap<_, _> =
            listing.into_iter().map(|vmm| (vmm.vmm_id, vmm.report.state)).collect();
        let ids: Vec<_> = listed.keys().chain(&expected).copied().collect();
        let after = self.datastore.vmms_fetch(&ids).await?;
        let after: HashMap<_, _> = after.into_iter().map(|vmm| (vmm.id, vmm.state)).collect();

        let mut violations = Vec::new();
        let mut report = |kind: &str, id: &VmmId, what: &str| {
            let message = format!("sled {sled_id} {what}");
            violations.push(Violation { kind: kind.to_owned(), object_id: *id.as_uuid(), message });
        };
        for id in &expected {
            if !listed.contains_key(id) && after.get(id).is_some_and(|state| state.is_on_sled()) {
                report("vmm_missing_from_sled", id, "lacks a VMM that the database has on it");
            }
        }
        let mut suspects = Vec::new();
        for (id, state) in listed.iter().filter(|(_, state)| !state.is_terminal()) {
            match after.get(id) {
                None => report("vmm_unknown", id, "has a VMM that the database has never heard of"),
                // It never booted, and the reaper will remove it.
                Some(VmmState::SagaUnwound) if *state == ReportedState::Starting => {}
                // It is paused for good, and the reaper will remove it.
                Some(VmmState::Retired)
                    if matches!(
                        state,
                        ReportedState::Starting
                            | ReportedState::Migrating
                            | ReportedState::Stopping
                            | ReportedState::Stopped
                    ) => {}
                Some(row) if row.is_terminal() => suspects.push(*id),
                Some(_) => {}
            }
        }
        // These may have ended since the listing, which a second one settles.
        if !suspects.is_empty() {
            let Ok(again) = self.executor.context().sled(sled_id).await?.vmm_list().await else {
                return Ok(None);
            };
            for vmm in again
                .iter()
                .filter(|vmm| suspects.contains(&vmm.vmm_id) && !vmm.report.state.is_terminal())
            {
                report("vmm_undead", &vmm.vmm_id, "runs a VMM that the database holds dead");
            }
        }
        Ok(Some(violations))
    }

    async fn check_volumes(&self, sled: Sled) -> Result<Option<Vec<Violation>>, Error> {
        let (sled_id, before) = (sled.id, self.datastore.volumes_on_sled(sled.id).await?);
        let Ok(listed) = self.executor.context().client_of(sled).volume_list().await else {
            return Ok(None);
        };
        let listed: HashSet<_> = listed.into_iter().map(|volume| volume.id).collect();
        let made = before
            .iter()
            .filter(|volume| volume.state == VolumeState::Ready)
            .map(|volume| volume.id);
        let ids: Vec<_> =
            made.filter(|id| !listed.contains(id)).chain(listed.iter().copied()).collect();
        let after: HashMap<_, _> =
            self.datastore.volumes_fetch(&ids).await?.into_iter().map(|it| (it.id, it)).collect();
        let violations = ids.iter().filter_map(|id| {
            let (kind, what) = match (listed.contains(id), after.get(id)) {
                (true, None) => {
                    ("volume_unknown", "has a volume that the database has never heard of")
                }
                (false, Some(row)) if !row.doomed => {
                    ("volume_missing_from_sled", "lacks a volume that the database has on it")
                }
                _ => return None,
            };
            Some(Violation {
                kind: kind.to_owned(),
                object_id: *id.as_uuid(),
                message: format!("sled {sled_id} {what}"),
            })
        });
        Ok(Some(violations.collect()))
    }
}
