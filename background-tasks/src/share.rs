//! How Nexuses divide periodic work among themselves.
//!
//! This only saves effort. Every task is safe when several Nexuses take on the same object, as
//! they do while their views of each other differ.

use musher_common::NexusId;
use musher_sagas::Concern;
use uuid::Uuid;

/// The objects that one run is to look after.
#[derive(Clone, Debug)]
pub(crate) struct Share {
    own: NexusId,
    /// The other Nexuses that hold a lease.
    others: Vec<NexusId>,
    /// What the run was asked for, if it has not merely come round.
    asked: Option<Concern>,
}

/// Rendezvous hashing: a Nexus that comes or goes moves only the objects that it wins.
fn score(nexus: NexusId, object: &Uuid) -> u128 {
    let mixed = (nexus.as_uuid().as_u128() ^ object.as_u128())
        .wrapping_mul(0x9e37_79b9_7f4a_7c15_f39c_c060_5ced_c835);
    (mixed ^ mixed >> 64).wrapping_mul(0xd134_2543_de82_ef95_2545_f491_4f6c_dd1d)
}

impl Share {
    pub(crate) fn among(own: NexusId, mut all: Vec<NexusId>) -> Self {
        all.retain(|id| *id != own);
        Self { own, others: all, asked: None }
    }

    /// Only this Nexus has heard the news, so the others' shares do not count.
    pub(crate) fn woken_for(&self, concern: Concern) -> Self {
        Self { asked: Some(concern), ..self.clone() }
    }

    pub(crate) fn is_nudged(&self) -> bool {
        self.asked.is_some()
    }

    pub(crate) fn covers(&self, object: &Uuid) -> bool {
        match &self.asked {
            None => self.others.iter().all(|other| score(*other, object) < score(self.own, object)),
            Some(Concern::Everything) => true,
            Some(Concern::Only(ids)) => ids.contains(object),
        }
    }

    /// Those of `objects` that it covers.
    pub(crate) fn of<T>(
        &self,
        mut objects: Vec<T>,
        id: impl Fn(&T) -> &Uuid,
    ) -> impl Iterator<Item = T> {
        objects.retain(|object| self.covers(id(object)));
        objects.into_iter()
    }
}

/// Spreads calls that are not urgent over several periodic runs.
#[derive(Default)]
pub(crate) struct Rota {
    runs: u64,
}

impl Rota {
    /// Says which objects are due in this run. Each is in one run of `round`, and in any that was woken.
    pub(crate) fn next_run(&mut self, share: &Share, round: u64) -> impl Fn(&Uuid) -> bool + use<> {
        let (is_nudged, round) = (share.is_nudged(), round.max(1));
        self.runs += u64::from(!is_nudged);
        let turn = self.runs % round;
        move |id| is_nudged || u64::from(id.as_fields().0) % round == turn
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_object_has_one_nexus_and_each_nexus_a_fair_part() {
        let nexuses: Vec<_> = (0..3).map(|_| NexusId::random()).collect();
        let shares: Vec<_> = nexuses.iter().map(|id| Share::among(*id, nexuses.clone())).collect();
        let objects: Vec<_> = (0..3000).map(|_| Uuid::new_v4()).collect();
        assert!(
            objects
                .iter()
                .all(|object| shares.iter().filter(|share| share.covers(object)).count() == 1)
        );
        for share in shares {
            assert!((800..1200).contains(&share.of(objects.clone(), |id| id).count()));
            let woken = |concern| share.woken_for(concern).of(objects.clone(), |id| id).count();
            assert_eq!(woken(Concern::Everything), 3000);
            assert_eq!(woken(Concern::Only(objects[..9].iter().copied().collect())), 9);
        }
    }

    #[test]
    fn a_rota_comes_to_each_object_once_in_a_round_and_to_all_when_woken() {
        let (share, mut rota) = (Share::among(NexusId::random(), Vec::new()), Rota::default());
        let objects: Vec<_> = (0..100).map(|_| Uuid::new_v4()).collect();
        let mut seen = Vec::new();
        for _ in 0..7 {
            let is_due = rota.next_run(&share, 7);
            seen.extend(objects.iter().filter(|id| is_due(id)));
            assert!(objects.iter().all(rota.next_run(&share.woken_for(Concern::Everything), 7)));
        }
        assert!(seen.len() == 100 && objects.iter().all(|id| seen.contains(&id)));
    }
}
