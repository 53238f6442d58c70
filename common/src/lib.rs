//! Types and policies that every part of Musher shares.
//!
//! The value types here check their rules when they are parsed, so that code which holds one
//! never has to. They also carry their SQL conversions, which Rust's orphan rule keeps out of
//! the database crates.

pub mod config;
mod error;
pub mod files;
mod generation;
mod id;
mod join_token;
pub mod logging;
pub mod metrics;
mod name;
mod network;
mod password;
pub mod quorum;
pub mod request;
pub mod retry;
mod size;
mod storage;
pub mod time;
pub mod tls;
mod token;

pub use error::{Error, ErrorKind, error_chain};
pub use generation::Generation;
pub use id::{
    DatasetId, DiskId, EventId, ImageId, InstanceId, InterfaceId, NexusId, PoolId, ProjectId,
    RackId, RequestId, SagaId, SiloId, SledId, SnapshotId, SshKeyId, TokenId, UserId, VmmId,
    VolumeId,
};
pub use join_token::JoinToken;
pub use name::{DatasetName, Description, Hostname, Name, NameOrId, SshPublicKey};
pub use network::MacAddr;
pub use password::Password;
pub use size::{BlockSize, ByteCount, CpuCount, DiskSize, InstanceMemory};
pub use storage::{DiskIdentity, Epoch};
pub use token::{Token, TokenHash};

/// A value that breaks its type's rule. The message states the rule.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct InvalidValue(String);

impl InvalidValue {
    fn new(rule: impl Into<String>) -> Self {
        Self(rule.into())
    }
}
