//! A VMM's part in a live migration: the orders that it takes, and what its guest's progress means.

use crate::records::{Record, Role};
use crate::vmm::{Job, Vmm};
use musher_api::vmm::MigrationState::{Completed, Failed, InProgress, Pending};
use musher_api::vmm::ReportedState::{Migrating, Running, Starting};
use musher_api::vmm::{MigrationReport, MigrationState, Recall, SledAddress};
use musher_common::files::Survives;
use musher_common::{Error, ErrorKind, Generation};
use std::net::SocketAddr;

impl Record {
    fn part(&self, role: Role) -> Option<&MigrationReport> {
        self.migration.as_ref().filter(|(own, _)| *own == role).map(|(_, report)| report)
    }

    fn is_later(&self, number: Generation) -> bool {
        self.migration.as_ref().is_none_or(|(_, known)| known.number < number)
    }

    /// Whether its guest is on its way out, or has left.
    pub(crate) fn is_sending(&self) -> bool {
        self.part(Role::Source).is_some_and(|it| matches!(it.state, InProgress | Completed))
    }

    /// Whether it is a target whose guest has not run.
    pub(crate) fn is_awaiting(&self) -> bool {
        self.part(Role::Target).is_some_and(|it| matches!(it.state, Pending | InProgress))
    }
}

pub(crate) fn report(number: Generation, state: MigrationState) -> MigrationReport {
    MigrationReport { number, state, address: None, reason: None }
}

impl Vmm {
    /// Records a step, and only then reports it.
    fn step(
        &self,
        record: &mut Record,
        role: Role,
        step: MigrationReport,
        survives: Survives,
    ) -> Result<(), Error> {
        let next = Record { migration: Some((role, step.clone())), ..record.clone() };
        let saved = self.host.records.save_to_survive(self.id, &next, survives);
        saved.map_err(|error| {
            Error::new(ErrorKind::SledFailed, format!("cannot record the migration: {error}"))
        })?;
        *record = next;
        self.report_migration(step);
        Ok(())
    }

    /// An order that comes late, or while the guest is busy, does nothing.
    pub(crate) fn order_migrate(
        &self,
        record: &mut Record,
        number: Generation,
        to: SledAddress,
    ) -> Result<(), Error> {
        if record.is_later(number) && self.report().state == Running && self.is_idle() {
            let slot = self.queue_slot()?;
            self.step(record, Role::Source, report(number, InProgress), Survives::Crash)?;
            self.advance(&[Running], Migrating);
            slot.send(Job::Send(to));
        }
        Ok(())
    }

    pub(crate) fn order_recall(
        &self,
        record: &mut Record,
        number: Generation,
        how: Recall,
    ) -> Result<(), Error> {
        if !record.is_sending() && record.is_later(number) {
            // From now on, the order to migrate would come late.
            return self.step(record, Role::Source, report(number, Failed), Survives::Crash);
        }
        // Nexus repeats this order, so it need not pile up.
        if record.is_sending()
            && record.part(Role::Source).is_some_and(|it| it.number == number)
            && self.is_idle()
        {
            match how {
                Recall::IfNotBegun => {}
                Recall::Cancel => self.queue_slot()?.send(Job::CancelSend),
                Recall::Resume => self.queue_slot()?.send(Job::TakeBack),
            }
        }
        Ok(())
    }

    /// The source's guest is running with nothing being sent, so any migration of it has failed.
    pub(crate) fn conclude_send(
        &self,
        record: &mut Record,
        reason: Option<&str>,
    ) -> Result<(), Error> {
        match record.part(Role::Source).filter(|_| record.is_sending()) {
            Some(sending) => {
                let failed = MigrationReport {
                    reason: reason.map(str::to_owned),
                    ..report(sending.number, Failed)
                };
                self.step(record, Role::Source, failed, Survives::Crash)
            }
            None => Ok(()),
        }
    }

    /// The source has sent everything, and is paused.
    pub(crate) fn guest_is_sent(&self) -> Result<(), Error> {
        let record = &mut self.notes.lock().record;
        match record.part(Role::Source).filter(|it| it.state == InProgress) {
            Some(sending) => {
                self.step(record, Role::Source, report(sending.number, Completed), Survives::Crash)
            }
            None => Ok(()),
        }
    }

    /// The target is listening.
    pub(crate) fn guest_is_awaited(&self, address: SocketAddr) -> Result<(), Error> {
        let record = &mut self.notes.lock().record;
        if let Some(pending) = record.part(Role::Target).filter(|it| it.state == Pending) {
            let listening =
                MigrationReport { address: Some(address), ..report(pending.number, InProgress) };
            self.step(record, Role::Target, listening, Survives::Crash)?;
            self.advance(&[Starting], Migrating);
        }
        Ok(())
    }

    /// The target has everything. Says whether it is to run, which is then on disk: a record that
    /// lacks this proves that the guest never ran here, even after a power cut.
    pub(crate) fn guest_has_arrived(&self) -> Result<bool, Error> {
        let record = &mut self.notes.lock().record;
        let Some(MigrationReport { number, state, .. }) = record.part(Role::Target).cloned() else {
            return Ok(false);
        };
        if record.is_awaiting() && !self.report().stop_ordered {
            self.step(record, Role::Target, report(number, Completed), Survives::PowerCut)?;
            return Ok(true);
        }
        Ok(state == Completed)
    }
}
