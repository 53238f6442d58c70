//! The protocol that shares a rack's secret among its sleds, as a state machine with no I/O and
//! no clock. `docs/trust-quorum.md` is its manual.
//!
//! Each sled has one [`Node`]. Nexus drives it with [`Node::propose`], [`Node::commit`] and
//! [`Node::abandon`], peers with [`Node::receive`], and time with [`Node::tick`]. Each call gives
//! [`Effects`] for the caller to carry out.

mod configuration;
mod crypto;
mod gathering;
mod message;
mod node;
mod position;
mod shamir;
mod state;
#[cfg(test)]
mod tests;

pub use crypto::Secrets;
pub use message::{Envelope, Message};
#[cfg(test)]
use musher_common::quorum::MIN_MEMBERS;
use musher_common::quorum::{Alarm, Commit, Coordination, MAX_MEMBERS, Refusal, Request};
pub use musher_common::quorum::{ShareProgress, Status};
pub use node::{Effects, Node};
pub use state::{PersistentState, StateError};
