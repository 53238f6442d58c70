//! Brings one dataset in line, from what a survey has already seen of it.

use super::backend::{Change, Observation, Observed, Place, StorageBackend};
use musher_api::storage::DatasetProperties;
use uuid::Uuid;

/// What became of a dataset.
#[derive(Clone, Debug, Default)]
pub(super) struct Outcome {
    /// It is ours, and is mounted where it belongs.
    pub(super) usable: bool,
    pub(super) mounted_now: bool,
    pub(super) destroyed: bool,
    pub(super) repaired: Vec<String>,
    pub(super) drift: Vec<String>,
}

impl Outcome {
    pub(super) fn blocked(why: impl ToString) -> Self {
        Self { drift: vec![why.to_string()], ..Self::default() }
    }
}

/// The changes that take a dataset from `seen` to what is wanted, in an order that ZFS accepts.
///
/// What is right already is never set: even an unchanged quota is refused on an overfull dataset.
fn changes(seen: &Observed, place: &Place, wanted: Option<DatasetProperties>) -> Vec<Change> {
    let mut changes = Vec::new();
    if let Some(wanted) = wanted {
        changes.extend((seen.quota != wanted.quota).then_some(Change::Quota(wanted.quota)));
        changes.extend(
            (seen.reservation != wanted.reservation)
                .then_some(Change::Reservation(wanted.reservation)),
        );
        // The reservation must fit within the quota at every step.
        if wanted.reservation < seen.reservation {
            changes.reverse();
        }
        changes.extend(
            (seen.compression != Some(wanted.compression))
                .then_some(Change::Compression(wanted.compression)),
        );
    }
    if seen.mountpoint != place.path {
        changes.extend([Change::Mountpoint, Change::Mount]);
    } else if !seen.mounted {
        changes.push(Change::Mount);
    }
    changes
}

pub(super) fn not_ours(place: &Place, found: Option<Uuid>) -> String {
    let whose =
        found.map_or("was not made by Musher".to_owned(), |id| format!("has another ID, {id}"));
    format!("{} exists but {whose}, so it is left alone: move it away", place.name)
}

/// Creates or mends a dataset. With no `properties`, those are left as they are.
pub(super) async fn ensure(
    backend: &dyn StorageBackend,
    place: &Place,
    id: Uuid,
    properties: Option<DatasetProperties>,
    seen: &Observation,
) -> Outcome {
    let properties =
        properties.filter(|_| backend.enforces_properties()).map(DatasetProperties::normalized);
    let seen = match seen {
        Observation::Unknown(why) => return Outcome::blocked(format!("cannot read it: {why}")),
        Observation::Present(seen) if seen.id != Some(id) => {
            return Outcome::blocked(not_ours(place, seen.id));
        }
        Observation::Present(seen) => seen,
        Observation::Missing => {
            return match backend.create(place, id, properties).await {
                Ok(()) => Outcome {
                    usable: true,
                    repaired: vec!["create it".to_owned()],
                    ..Outcome::default()
                },
                Err(error) => Outcome::blocked(format!("cannot create it: {error}")),
            };
        }
    };
    let mut outcome = Outcome { usable: true, ..Outcome::default() };
    for change in changes(seen, place, properties) {
        match backend.change(place, change).await {
            Ok(()) => {
                outcome.mounted_now |= change == Change::Mount;
                outcome.repaired.push(change.to_string());
            }
            Err(error) => {
                outcome.drift.push(format!("cannot {change}: {error}"));
                if matches!(change, Change::Mountpoint | Change::Mount) {
                    outcome.usable = false;
                    break;
                }
            }
        }
    }
    outcome
}

/// Destroys a dataset, if what is at its place is that very one.
pub(super) async fn destroy(
    backend: &dyn StorageBackend,
    place: &Place,
    id: Uuid,
    seen: &Observation,
) -> Outcome {
    let gone = Outcome { destroyed: true, ..Outcome::default() };
    match seen {
        Observation::Unknown(why) => Outcome::blocked(format!("cannot read it: {why}")),
        Observation::Present(seen) if seen.id == Some(id) => match backend.destroy(place).await {
            Ok(()) => Outcome { repaired: vec!["destroy it".to_owned()], ..gone },
            Err(error) => Outcome::blocked(format!("cannot destroy it: {error}")),
        },
        // It may be ours and have lost its ID. Calling it gone would leave its data to its parent.
        Observation::Present(Observed { id: None, .. }) => Outcome::blocked(not_ours(place, None)),
        Observation::Present(_) | Observation::Missing => gone,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_differs_is_changed_and_the_reservation_always_fits_the_quota() {
        use Change::*;
        let place = Place { name: "a".to_owned(), path: "/a".into() };
        let size = |text: &str| text.parse().ok();
        let seen = Observed {
            id: None,
            quota: size("8G"),
            reservation: size("4G"),
            compression: Some(Default::default()),
            mountpoint: "/a".into(),
            mounted: true,
            size: musher_common::ByteCount::ZERO,
        };
        let wanted = |quota, reservation| {
            Some(DatasetProperties {
                quota: size(quota),
                reservation: size(reservation),
                ..Default::default()
            })
        };
        for (seen, wanted, expected) in [
            (seen.clone(), wanted("8G", "4G"), vec![]),
            (seen.clone(), None, vec![]),
            (seen.clone(), wanted("", "4G"), vec![Quota(None)]),
            (
                seen.clone(),
                wanted("32G", "16G"),
                vec![Quota(size("32G")), Reservation(size("16G"))],
            ),
            (seen.clone(), wanted("2G", "1G"), vec![Reservation(size("1G")), Quota(size("2G"))]),
            (
                Observed { compression: None, ..seen.clone() },
                wanted("8G", "4G"),
                vec![Compression(Default::default())],
            ),
            (Observed { mounted: false, ..seen.clone() }, None, vec![Mount]),
            (Observed { mountpoint: "none".into(), ..seen.clone() }, None, vec![Mountpoint, Mount]),
        ] {
            assert_eq!(changes(&seen, &place, wanted), expected);
        }
    }
}
