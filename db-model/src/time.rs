//! Which sleds serve the time, what each is sent, and whose time is in doubt.

use crate::tables::{sled_time, time_plan};
use crate::{Sled, SledContact, storable};
use chrono::{DateTime, TimeDelta, Utc};
use diesel::prelude::*;
use musher_api::external::{MAX_UPSTREAMS, RackTime, RackTimeUpdate, SledTime};
use musher_common::time::{
    MAX_OFFSET_MICROS, TimeConfig, TimeMode, TimeReport, TimeRole, time_flags,
};
use musher_common::{Error, ErrorKind, Generation, SledId};
use std::collections::BTreeSet;
use std::net::IpAddr;

const BOUNDARIES: usize = 2;
/// An offset that has moved by less is not worth a write.
const OFFSET_GRAIN_MICROS: u64 = 1000;

/// What every sled's configuration is made from.
#[derive(Clone, Debug, PartialEq, Queryable, Selectable, AsChangeset)]
#[diesel(table_name = time_plan)]
pub struct TimePlan {
    pub generation: Generation,
    upstreams: Vec<String>,
    boundary_ids: Vec<SledId>,
    boundary_addresses: Vec<String>,
    client_addresses: Vec<String>,
}

fn parsed<T: std::str::FromStr>(texts: &[String]) -> Vec<T> {
    texts.iter().filter_map(|text| text.parse().ok()).collect()
}

impl TimePlan {
    fn role_of(&self, id: SledId) -> TimeRole {
        if self.boundary_ids.contains(&id) { TimeRole::Boundary } else { TimeRole::Internal }
    }

    /// What a sled is sent.
    pub fn config_for(&self, id: SledId) -> TimeConfig {
        let (role, boundaries) = (self.role_of(id), parsed(&self.boundary_addresses));
        let (upstreams, clients) = match role {
            TimeRole::Boundary => (parsed(&self.upstreams), parsed(&self.client_addresses)),
            TimeRole::Internal => Default::default(),
        };
        TimeConfig { generation: self.generation, role, upstreams, boundaries, clients }
    }
}

/// What a sled last said of its clock.
#[derive(Clone, Debug, Default, Queryable, Selectable, Insertable, AsChangeset)]
#[diesel(table_name = sled_time, treat_none_as_null = true)]
pub struct ClockRow {
    report: Option<serde_json::Value>,
    silence: Option<String>,
    skew_millis: Option<i64>,
}

/// How far a clock that read `theirs` during a call is ahead of the caller's, if it is sure to be
/// too far.
pub fn skew_millis(call: [DateTime<Utc>; 2], theirs: DateTime<Utc>) -> Option<i64> {
    let skew =
        (theirs - call[1]).max(TimeDelta::zero()) + (theirs - call[0]).min(TimeDelta::zero());
    Some(skew.num_milliseconds()).filter(|millis| millis.unsigned_abs() > MAX_OFFSET_MICROS / 1000)
}

/// A sled in service, with its clock.
#[derive(Clone, Debug)]
pub struct TimedSled {
    pub sled: Sled,
    report: Option<TimeReport>,
    silence: Option<String>,
    skew_millis: Option<i64>,
}

impl TimedSled {
    /// From its rows.
    pub fn new(sled: Sled, ClockRow { report, silence, skew_millis }: ClockRow) -> Self {
        let report = report.and_then(|report| serde_json::from_value(report).ok());
        Self { sled, report, silence, skew_millis }
    }

    /// The generation of the plan that it last reported to have.
    pub fn has_seen(&self) -> Option<Generation> {
        self.report.as_ref().map(|report| report.generation)
    }

    /// What to store of a report and a skew, if they are news. An error keeps the report before it.
    pub fn news_in(&self, answer: &Result<(TimeReport, Option<i64>), Error>) -> Option<ClockRow> {
        let row = |report: Option<&TimeReport>, silence, skew_millis| {
            let trouble = report.and_then(|it| it.trouble.as_deref().map(storable));
            let report = report.map(|it| TimeReport { trouble, ..it.clone() });
            ClockRow {
                report: report.and_then(|it| serde_json::to_value(it).ok()),
                silence,
                skew_millis,
            }
        };
        let (report, skew) = match answer {
            Ok(reading) => reading,
            Err(error) => {
                let silence = Some(storable(&error.to_string()));
                return (silence != self.silence).then(|| row(self.report.as_ref(), silence, None));
            }
        };
        let is_near = |a: Option<i64>, b: Option<i64>, grain| match (a, b) {
            (Some(a), Some(b)) => a.abs_diff(b) < grain,
            _ => a == b,
        };
        let is_same = self.report.as_ref().is_some_and(|known| {
            *known == TimeReport { offset_micros: known.offset_micros, ..report.clone() }
                && is_near(known.offset_micros, report.offset_micros, OFFSET_GRAIN_MICROS)
        });
        let is_old = is_same
            && is_near(self.skew_millis, *skew, 100)
            && self.silence.is_none()
            && self.sled.clock_set == report.allows_work();
        (!is_old).then(|| row(Some(report), None, *skew))
    }

    fn ip(&self) -> Option<IpAddr> {
        Some(self.sled.peer_address()?.ip())
    }

    fn manages(&self) -> bool {
        self.report.as_ref().is_some_and(|report| report.mode == TimeMode::Manage)
    }

    fn answers(&self) -> bool {
        self.silence.is_none() && self.sled.contact != SledContact::Unreachable
    }
}

/// The plan and the sleds, as they were at one moment.
#[derive(Clone, Debug)]
pub struct TimeState {
    pub plan: TimePlan,
    /// Those in service, oldest first.
    pub sleds: Vec<TimedSled>,
}

impl TimeState {
    fn sled(&self, id: SledId) -> Option<&TimedSled> {
        self.sleds.iter().find(|it| it.sled.id == id)
    }

    /// Where any sled runs chrony for us, only such a sled can serve it the time.
    fn can_serve(&self) -> impl Fn(&TimedSled) -> bool + use<> {
        let any_manages = self.sleds.iter().any(TimedSled::manages);
        move |it| it.manages() || !any_manages
    }

    /// Keeps those of `kept` that can serve, and makes up the number.
    fn boundaries(&self, kept: &[SledId]) -> Vec<&TimedSled> {
        let can_serve = self.can_serve();
        let kept = kept.iter().filter_map(|id| self.sled(*id));
        let mut chosen: Vec<_> = kept.filter(|it| can_serve(it)).collect();
        while chosen.len() < BOUNDARIES {
            let is_taken = |it: &TimedSled| {
                // chrony knows a server by its address alone.
                chosen.iter().any(|other| {
                    other.sled.id == it.sled.id || (it.manages() && other.ip() == it.ip())
                })
            };
            let open = self.sleds.iter().filter(|it| can_serve(it) && !is_taken(it));
            match open.min_by_key(|it| (!it.answers(), !it.sled.clock_set)) {
                Some(best) => chosen.push(best),
                None => break,
            }
        }
        chosen
    }

    fn check(&self, update: &RackTimeUpdate) -> Result<(), Error> {
        if update.generation.is_some_and(|expected| expected != self.plan.generation) {
            let message = format!("the generation is {} by now", self.plan.generation);
            return Err(Error::new(ErrorKind::Conflict, message));
        }
        if update.upstreams.as_ref().is_some_and(|all| all.len() > MAX_UPSTREAMS) {
            return Err(Error::invalid_value(
                "upstreams",
                format!("expected at most {MAX_UPSTREAMS}"),
            ));
        }
        let (ids, mut addresses) =
            (update.boundaries.as_deref().unwrap_or_default(), BTreeSet::new());
        let refusal = |rule: String| Err(Error::invalid_value("boundaries", rule));
        if ids.len() > BOUNDARIES || BTreeSet::from_iter(ids).len() < ids.len() {
            return refusal(format!("expected at most {BOUNDARIES} sleds, and none twice"));
        }
        for id in ids {
            match self.sled(*id) {
                None => return refusal(format!("no sled in service has the ID {id}")),
                Some(it) if !self.can_serve()(it) => {
                    return refusal(format!(
                        "the time mode of {} is not \"manage\"",
                        it.sled.serial
                    ));
                }
                Some(it) if it.manages() && !addresses.insert(it.ip()) => {
                    return refusal("each needs an IP address of its own".to_owned());
                }
                Some(_) => {}
            }
        }
        Ok(())
    }

    /// The plan after `update` and any change among the sleds. `None` if it stays as it is.
    pub fn revised(&self, update: &RackTimeUpdate) -> Result<Option<TimePlan>, Error> {
        let texts = |ips: BTreeSet<IpAddr>| ips.iter().map(ToString::to_string).collect();
        let upstreams = update
            .upstreams
            .as_ref()
            .map(|all| BTreeSet::from_iter(all).into_iter().map(ToString::to_string).collect());
        let boundaries =
            self.boundaries(update.boundaries.as_ref().unwrap_or(&self.plan.boundary_ids));
        let plan = TimePlan {
            generation: self.plan.generation,
            upstreams: upstreams.unwrap_or_else(|| self.plan.upstreams.clone()),
            boundary_ids: boundaries.iter().map(|it| it.sled.id).collect(),
            boundary_addresses: texts(boundaries.iter().filter_map(|it| it.ip()).collect()),
            client_addresses: texts(self.sleds.iter().filter_map(TimedSled::ip).collect()),
        };
        let is_new = plan != self.plan;
        // A call that is repeated after it took effect finds a later generation, and succeeds.
        self.check(&RackTimeUpdate {
            generation: update.generation.filter(|_| is_new),
            ..update.clone()
        })?;
        Ok(is_new.then(|| TimePlan { generation: plan.generation.next(), ..plan }))
    }
}

impl From<&TimeState> for RackTime {
    fn from(TimeState { plan, sleds }: &TimeState) -> Self {
        let heard = |it: &'_ TimedSled| it.answers() && it.report.is_some() && it.ip().is_some();
        let reports =
            sleds.iter().filter(|it| heard(it)).filter_map(|it| it.ip().zip(it.report.as_ref()));
        let mut flags = time_flags(&reports.collect::<Vec<_>>()).into_iter();
        let view = |it: &TimedSled| {
            let role = plan.role_of(it.sled.id);
            let skew = it
                .skew_millis
                .map(|millis| format!("its clock is {} ms from Nexus's", millis.unsigned_abs()));
            let flag = match heard(it).then(|| flags.next().flatten()) {
                None => Some(it.silence.clone().unwrap_or("it has not answered".to_owned())),
                Some(Some(flag)) if it.manages() && plan.upstreams.is_empty() => {
                    Some(format!("{flag}, and no upstream is set: see `musher time set`"))
                }
                Some(flag) => flag.map(|flag| flag.to_string()).or(skew),
            };
            SledTime {
                sled_id: it.sled.id,
                serial: it.sled.serial.clone(),
                role,
                report: it.report.clone(),
                flag,
            }
        };
        Self {
            generation: plan.generation,
            upstreams: parsed(&plan.upstreams),
            boundaries: plan.boundary_ids.clone(),
            sleds: sleds.iter().map(view).collect(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use TimeMode::{Manage, Observe, Off};

    fn state(modes: &[TimeMode], boundaries: &[u8]) -> TimeState {
        let sled = |(number, mode): (u8, &TimeMode)| TimedSled {
            report: Some(TimeReport::unknown(*mode)),
            ..TimedSled::new(Sled::example(number), ClockRow::default())
        };
        let plan = TimePlan {
            generation: Generation::FIRST,
            upstreams: Vec::new(),
            boundary_ids: boundaries.iter().map(|number| Sled::example(*number).id).collect(),
            boundary_addresses: Vec::new(),
            client_addresses: Vec::new(),
        };
        TimeState { plan, sleds: (0..).zip(modes).map(sled).collect() }
    }

    #[test]
    fn boundaries_stay_while_they_can_serve_and_the_fittest_sled_fills_a_gap() {
        let mut unset = state(&[Manage; 3], &[0, 9]);
        unset.sleds[1].sled.clock_set = false;
        let mut away = state(&[Manage; 3], &[0, 1]);
        away.sleds[1].sled.contact = SledContact::Unreachable;
        for (case, state, expected) in [
            ("one sled", state(&[Off], &[]), &[0][..]),
            ("the oldest", state(&[Off; 3], &[]), &[0, 1]),
            ("an operator's choice", state(&[Manage; 3], &[2, 1]), &[2, 1]),
            ("one is expunged", state(&[Manage; 3], &[9, 2]), &[2, 0]),
            ("a set clock first", unset, &[0, 2]),
            ("one is only away", away, &[0, 1]),
            ("those that manage", state(&[Observe, Off, Manage], &[0, 1]), &[2]),
        ] {
            let plan = state.revised(&RackTimeUpdate::default()).unwrap().unwrap();
            let numbers: Vec<_> =
                plan.boundary_ids.iter().map(|id| id.as_uuid().as_u128()).collect();
            assert_eq!(
                (&numbers[..], plan.generation),
                (expected, Generation::FIRST.next()),
                "{case}"
            );
            assert_eq!(
                TimeState { plan, ..state }.revised(&RackTimeUpdate::default()),
                Ok(None),
                "{case}"
            );
        }
    }

    #[test]
    fn only_a_skew_that_a_slow_call_cannot_explain_is_flagged() {
        let at = |millis| DateTime::UNIX_EPOCH + TimeDelta::milliseconds(millis);
        for (theirs, skew) in
            [(10_000, None), (15_200, None), (15_300, Some(300)), (9_000, Some(-1000))]
        {
            assert_eq!(skew_millis([at(10_000), at(15_000)], at(theirs)), skew);
        }
        let mut state = state(&[Off, Off], &[]);
        state.sleds[1].skew_millis = Some(-1000);
        let flags: Vec<_> = RackTime::from(&state).sleds.into_iter().map(|it| it.flag).collect();
        assert_eq!(flags, [None, Some("its clock is 1000 ms from Nexus's".to_owned())]);
    }
}
