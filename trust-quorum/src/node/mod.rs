//! One sled's side of the protocol.

mod catch_up;
mod orders;
mod prepare;
mod shares;

use crate::gathering::Gathering;
use crate::message::Body;
use crate::state::Holding;
use crate::{Alarm, Envelope, Message, PersistentState, Request, Secrets, StateError, Status};
use catch_up::Report;
use musher_common::{Epoch, RackId, SledId};
use prepare::Coordinator;
use rand::CryptoRng;
use rand::{rand_core::UnwrapErr, rngs::SysRng};
use std::collections::{BTreeMap, BTreeSet};
use std::mem;

const MAX_ALARMS: usize = 16;

/// What the caller must do after a call, in the order of the fields.
#[must_use]
#[derive(Default)]
pub struct Effects {
    /// The new state, if it has changed. Make it durable before sending the messages, answering
    /// Nexus, or using the node again. If that fails, make a new node from the last stored state.
    pub persist: Option<PersistentState>,
    /// Messages to send. Any may be dropped: what matters is sent again on a tick.
    pub messages: Vec<Envelope>,
    /// New alarms, to log. They also stay in the [`Status`].
    pub alarms: Vec<Alarm>,
}

/// One sled's side of the protocol.
pub struct Node {
    state: PersistentState,
    rng: Box<dyn CryptoRng + Send + Sync>,
    secrets: Option<Secrets>,
    /// The shares of the committed epoch, until its secret is rebuilt.
    unlocking: Option<Gathering>,
    coordinator: Option<Coordinator>,
    /// The later configuration that each peer says is committed.
    reports: BTreeMap<SledId, Report>,
    /// The members that say this sled is out, and by which epoch.
    witnesses: BTreeMap<SledId, Epoch>,
    alarms: Vec<Alarm>,
    ticks: usize,
    changed: bool,
    effects: Effects,
}

impl Node {
    /// A node that resumes from `stored`, which is the last state that it asked to have persisted.
    /// It sends nothing before its first tick.
    pub fn new(
        sled: SledId,
        rack: RackId,
        stored: Option<PersistentState>,
    ) -> Result<Self, StateError> {
        let state = stored.unwrap_or_else(|| PersistentState::empty(sled, rack));
        state.check(sled, rack)?;
        Ok(Self {
            unlocking: state.committed.as_ref().map(|held| Gathering::from_holding(sled, held)),
            state,
            rng: Box::new(UnwrapErr(SysRng)),
            secrets: None,
            coordinator: None,
            reports: BTreeMap::new(),
            witnesses: BTreeMap::new(),
            alarms: Vec::new(),
            ticks: 0,
            changed: false,
            effects: Effects::default(),
        })
    }

    /// Draws secrets from `rng` instead of the operating system, to make a test repeatable.
    #[cfg(test)]
    pub(crate) fn with_rng(self, rng: impl CryptoRng + Send + Sync + 'static) -> Self {
        Self { rng: Box::new(rng), ..self }
    }

    /// Handles a message. The transport must have proved that `from` sent it, but need not judge
    /// whether that sled has any business here.
    pub fn receive(&mut self, from: SledId, message: Message) -> Effects {
        if self.is_active() && message.rack == self.state.rack && from != self.state.sled {
            match message.body {
                Body::Prepare { configuration, share } => {
                    self.on_prepare(from, Holding { configuration: *configuration, share });
                }
                Body::Prepared { id } => self.on_prepared(from, id),
                Body::Hello { held, known } => self.on_hello(from, held, known),
                Body::Committed { configuration } => self.on_committed(from, *configuration),
                Body::ShareWanted { epoch, id } => self.on_share_wanted(from, epoch, id),
                Body::Share { id, share } => self.on_share(from, id, &share),
                Body::NotMember { epoch, earlier } => self.on_not_member(from, epoch, &earlier),
            }
        }
        self.finish()
    }

    /// Sends again whatever is unanswered. Call it at the start, then about twice a second.
    pub fn tick(&mut self) -> Effects {
        if self.is_active() {
            self.send_prepares();
            self.expire_reports();
            self.ask_for_shares();
            self.greet_peers();
            self.ticks = self.ticks.wrapping_add(1);
        }
        self.finish()
    }

    /// The secrets, once they are rebuilt. After a commit the earlier ones stay here until the
    /// new one joins them.
    pub fn secrets(&self) -> Option<&Secrets> {
        self.secrets.as_ref()
    }

    /// Where this sled stands.
    pub fn status(&self) -> Status {
        Status {
            committed: self.state.committed_epoch(),
            catching_up: self.state.awaited.as_ref().map(|request| request.epoch),
            prepared: self.state.prepared_epoch(),
            coordinating: self.coordination(),
            unlocked: self.unlocked(),
            shares: self.share_progress(),
            removed: self.state.removed,
            removal_reported_by: self.witnesses.keys().copied().collect(),
            alarms: self.alarms.clone(),
        }
    }

    /// The latest request that it knows to be committed.
    pub fn latest_commit(&self) -> Option<&Request> {
        self.state.latest_commit()
    }

    /// Whether it would give `sled` a share.
    pub fn trusts(&self, sled: SledId) -> bool {
        self.state.is_current_member(sled)
            || self.state.proposed.as_ref().is_some_and(|next| next.members.contains(&sled))
    }

    fn unlocked(&self) -> Option<Epoch> {
        self.secrets.as_ref().map(Secrets::latest)
    }

    /// Nothing is raised after an unrecoverable alarm, so it is never pushed out of the list.
    fn halted_by(&self) -> Option<&Alarm> {
        self.alarms.iter().find(|alarm| !alarm.is_recoverable())
    }

    fn is_active(&self) -> bool {
        self.state.removed.is_none() && self.halted_by().is_none()
    }

    /// The other members of every epoch that it knows.
    fn peers(&self) -> BTreeSet<SledId> {
        let members = self.state.requests().flat_map(|request| &request.members);
        members.copied().filter(|&sled| sled != self.state.sled).collect()
    }

    /// Every change to the state goes through here, so none is left unsaved.
    fn state_mut(&mut self) -> &mut PersistentState {
        self.changed = true;
        &mut self.state
    }

    /// Makes `holding` the committed epoch. The old share goes: the new secret opens the old one.
    fn install(&mut self, holding: Holding, secrets: Option<Secrets>) {
        self.unlocking = None;
        if secrets.is_some() {
            self.secrets = secrets;
        } else {
            let gathering = Gathering::from_holding(self.state.sled, &holding);
            self.broadcast(gathering.awaiting(), &gathering.question());
            self.unlocking = Some(gathering);
        }
        let state = self.state_mut();
        state.forget_up_to(holding.configuration.epoch());
        state.committed = Some(holding);
        self.witnesses.clear();
    }

    /// Erases every share and secret, for good.
    fn leave(&mut self, epoch: Epoch) {
        *self.state_mut() = PersistentState::empty(self.state.sled, self.state.rack);
        self.state_mut().removed = Some(epoch);
        (self.secrets, self.unlocking) = (None, None);
        self.witnesses.clear();
    }

    fn send(&mut self, to: SledId, body: Body) {
        let message = Message { rack: self.state.rack, body };
        self.effects.messages.push(Envelope { to, message });
    }

    fn broadcast(&mut self, peers: impl IntoIterator<Item = SledId>, body: &Body) {
        peers.into_iter().for_each(|peer| self.send(peer, body.clone()));
    }

    fn raise(&mut self, alarm: Alarm) {
        if !self.alarms.contains(&alarm) {
            if self.alarms.len() == MAX_ALARMS {
                self.alarms.remove(0);
            }
            self.alarms.push(alarm.clone());
            self.effects.alarms.push(alarm);
        }
    }

    /// Ends every call, by bringing what is in memory into line with the state.
    fn finish(&mut self) -> Effects {
        self.advance_coordinator();
        if mem::take(&mut self.changed) {
            self.drop_disproved_reports();
            self.effects.persist = Some(self.state.clone());
        }
        mem::take(&mut self.effects)
    }
}
