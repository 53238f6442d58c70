//! The task that alone sees the secrets.

use crate::{DiskKey, KeyError, Secret};
use async_trait::async_trait;
use musher_common::{DiskIdentity, Epoch};
use tokio::sync::{mpsc, oneshot};

const QUEUE_LENGTH: usize = 16;

/// A source of input key material.
#[async_trait]
pub trait SecretRetriever: Send + 'static {
    /// The secret of the latest epoch.
    async fn latest(&mut self) -> Result<Secret, KeyError>;

    /// The secret of `epoch`.
    async fn at(&mut self, epoch: Epoch) -> Result<Secret, KeyError>;
}

struct Request {
    epoch: Option<Epoch>,
    disk: DiskIdentity,
    reply: oneshot::Sender<Result<DiskKey, KeyError>>,
}

/// Derives keys on request. It keeps no secret between requests.
pub struct KeyManager<R> {
    retriever: R,
    requests: mpsc::Receiver<Request>,
}

/// Asks the key manager for storage keys, and can ask for nothing else.
#[derive(Clone)]
pub struct StorageKeyRequester(mpsc::Sender<Request>);

impl<R: SecretRetriever> KeyManager<R> {
    /// Starts the task, which ends when its last requester is dropped.
    pub fn spawn(retriever: R) -> StorageKeyRequester {
        let (sender, requests) = mpsc::channel(QUEUE_LENGTH);
        tokio::spawn(Self { retriever, requests }.run());
        StorageKeyRequester(sender)
    }

    async fn run(mut self) {
        while let Some(Request { epoch, disk, reply }) = self.requests.recv().await {
            let secret = match epoch {
                Some(epoch) => self.retriever.at(epoch).await,
                None => self.retriever.latest().await,
            };
            let _ = reply.send(secret.and_then(|secret| secret.derive(&disk)));
        }
    }
}

impl StorageKeyRequester {
    /// A disk's key in the latest epoch.
    pub async fn latest(&self, disk: &DiskIdentity) -> Result<DiskKey, KeyError> {
        self.ask(None, disk).await
    }

    /// A disk's key in `epoch`.
    pub async fn at(&self, epoch: Epoch, disk: &DiskIdentity) -> Result<DiskKey, KeyError> {
        self.ask(Some(epoch), disk).await
    }

    async fn ask(&self, epoch: Option<Epoch>, disk: &DiskIdentity) -> Result<DiskKey, KeyError> {
        let (reply, answer) = oneshot::channel();
        self.0
            .send(Request { epoch, disk: disk.clone(), reply })
            .await
            .map_err(|_| KeyError::Stopped)?;
        answer.await.map_err(|_| KeyError::Stopped)?
    }
}
