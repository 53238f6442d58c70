//! Calls to one sled, with failures put in Nexus's terms.

use musher_api::client::{self, CallError, sled::Client};
use musher_api::quorum::{QuorumOrders, QuorumReport};
use musher_api::sled::ClockReading;
use musher_api::storage::{StorageConfig, StorageReport, StoredStorage};
use musher_api::vmm::{ConsoleOutput, ConsoleRange, ListedVmm, VmmOrder, VmmReport, VmmSpec};
use musher_api::volume::{ListedVolume, VolumeConfig, VolumeReport};
use musher_common::time::TimeConfig;
use musher_common::tls::Party;
use musher_common::{DatasetId, Error, ErrorKind, SledId, VmmId, VolumeId};
use musher_db_model::{Sled, SledContact, Volume};
use musher_db_queries::DataStore;
use std::net::SocketAddr;
use std::time::Duration;

/// A rack's sleds are called together, and a silent one holds up the next round for this long.
const QUORUM_PATIENCE: Duration = Duration::from_secs(3);

/// A client of one sled's agent. It records how the sled answers, for placement to go by.
pub struct SledClient {
    sled: Sled,
    client: Client,
    datastore: DataStore,
}

impl SledClient {
    pub(crate) fn new(sled: Sled, http: reqwest::Client, datastore: DataStore) -> Self {
        // An address that does not parse makes every call fail, with an error that shows it.
        let url = sled.address.parse().map(|address| Party::Sled(sled.id).url(address));
        let client = Client::new_with_client(url.as_ref().unwrap_or(&sled.address), http);
        Self { client, sled, datastore }
    }

    /// Whether an operator has given the sled up, so that nothing waits for its word.
    pub fn is_expunged(&self) -> bool {
        self.sled.expunged
    }

    /// Every VMM that the agent knows.
    pub async fn vmm_list(&self) -> Result<Vec<ListedVmm>, Error> {
        self.finish(self.client.vmm_list(self.sled.id.as_uuid()).await).await
    }

    pub(crate) async fn vmm_register(&self, id: VmmId, spec: &VmmSpec) -> Result<VmmReport, Error> {
        self.finish(self.client.vmm_register(self.sled.id.as_uuid(), id.as_uuid(), spec).await)
            .await
    }

    /// Gives a VMM an order, and draws no conclusion from the answer.
    pub async fn vmm_order(&self, id: VmmId, order: VmmOrder) -> Result<VmmReport, Error> {
        match self
            .translate(self.client.vmm_order(self.sled.id.as_uuid(), id.as_uuid(), &order).await)
        {
            // One VMM's full queue says nothing of its sled.
            Err(error) if error.kind() == ErrorKind::Unavailable => Err(error),
            outcome => self.record_contact(outcome).await,
        }
    }

    /// Has the agent kill and forget a VMM. Only for one that the database holds dead, or that
    /// an operator has given up.
    pub async fn vmm_remove(&self, id: VmmId) -> Result<(), Error> {
        self.finish(self.client.vmm_remove(self.sled.id.as_uuid(), id.as_uuid()).await).await
    }

    /// Has the sled bring its storage in line with `config`. Slow or failing storage says
    /// nothing of how the sled answers for its VMMs, so this records no contact.
    pub async fn storage_ensure(&self, config: &StorageConfig) -> Result<StorageReport, Error> {
        self.translate(self.client.storage_ensure(self.sled.id.as_uuid(), config).await)
    }

    /// The storage configuration that the sled was last sent.
    pub async fn storage_view(&self) -> Result<StoredStorage, Error> {
        self.translate(self.client.storage_view(self.sled.id.as_uuid()).await)
    }

    /// Brings the sled up to date with its rack's epochs.
    pub async fn quorum_ensure(&self, orders: &QuorumOrders) -> Result<QuorumReport, Error> {
        let call = self.client.quorum_ensure(self.sled.id.as_uuid(), orders);
        let answer = tokio::time::timeout(QUORUM_PATIENCE, call).await;
        self.translate(answer.map_err(|_| self.explain(&CallError::TimedOut))?)
    }

    /// Gives the sled its part in keeping the time. It is a conflict if the sled has other
    /// contents under that generation.
    pub async fn time_ensure(&self, config: &TimeConfig) -> Result<ClockReading, Error> {
        let answer = client::outcome(self.client.time_ensure(self.sled.id.as_uuid(), config).await);
        answer.map_err(|error| match &error {
            CallError::Refused { status, .. } if status.as_u16() == 409 => {
                Error::new(ErrorKind::Conflict, self.explain(&error))
            }
            _ => self.explain(&error),
        })
    }

    /// Every volume that the agent knows.
    pub async fn volume_list(&self) -> Result<Vec<ListedVolume>, Error> {
        self.translate(self.client.volume_list(self.sled.id.as_uuid()).await)
    }

    /// The agent's figures, as it gives them to Prometheus.
    pub async fn metrics(&self) -> Result<String, Error> {
        self.client.metrics().await.map_err(|error| self.explain(&error))
    }

    pub(crate) async fn volume_ensure(
        &self,
        id: VolumeId,
        config: &VolumeConfig,
    ) -> Result<VolumeReport, Error> {
        let answer = self.client.volume_ensure(self.sled.id.as_uuid(), id.as_uuid(), config).await;
        match self.translate(answer)? {
            VolumeReport { export: Some(export), .. } if export.volume_id != id => {
                Err(self.explain(&CallError::Garbled("another volume's export".to_owned())))
            }
            report => Ok(report),
        }
    }

    /// Has the sled refuse every connection from these, for good.
    pub async fn shut_out(&self, expunged: &[SledId]) -> Result<(), Error> {
        let ids = musher_api::sled::ShutOut { expunged: expunged.to_vec() };
        self.translate(self.client.sleds_shut_out(self.sled.id.as_uuid(), &ids).await)
    }

    /// Has the agent remove a volume and its key. Only for one that the database holds doomed, or
    /// that an operator has given up.
    pub async fn volume_remove(&self, id: VolumeId, dataset_id: DatasetId) -> Result<(), Error> {
        self.translate(
            self.client
                .volume_remove(self.sled.id.as_uuid(), id.as_uuid(), dataset_id.as_uuid())
                .await,
        )
    }

    /// Writes to a volume, under the generation at which it was read.
    pub async fn volume_write(
        &self,
        volume: &Volume,
        offset: u64,
        data: Vec<u8>,
    ) -> Result<(), Error> {
        let (id, generation) = (volume.id.as_uuid(), volume.generation.into());
        self.translate(
            self.client.volume_write(self.sled.id.as_uuid(), id, generation, offset, data).await,
        )
    }

    /// Where a guest's SSH port can be reached.
    pub async fn ssh_address(&self, id: VmmId) -> Result<Option<SocketAddr>, Error> {
        Ok(self
            .translate(self.client.ssh_address_view(self.sled.id.as_uuid(), id.as_uuid()).await)?
            .ssh)
    }

    /// Reads a guest's console output.
    pub async fn console_read(
        &self,
        id: VmmId,
        range: ConsoleRange,
    ) -> Result<ConsoleOutput, Error> {
        let ConsoleRange { from_start, most_recent, max_bytes } = range;
        self.translate(
            self.client
                .console_read(
                    self.sled.id.as_uuid(),
                    id.as_uuid(),
                    from_start,
                    max_bytes,
                    most_recent,
                )
                .await,
        )
    }

    pub(crate) async fn console_inherit(
        &self,
        id: VmmId,
        earlier: &ConsoleOutput,
    ) -> Result<(), Error> {
        self.translate(
            self.client.console_inherit(self.sled.id.as_uuid(), id.as_uuid(), earlier).await,
        )
    }

    /// Connects to a guest's console. What comes back carries WebSocket frames.
    pub async fn console_stream(
        &self,
        id: VmmId,
        from_start: u64,
    ) -> Result<reqwest::Upgraded, Error> {
        let response =
            self.client.console_stream(self.sled.id.as_uuid(), id.as_uuid(), from_start).await;
        client::upgraded(response).await.map_err(|error| self.explain(&error))
    }

    fn explain(&self, error: &CallError) -> Error {
        Error::new(classify(error), format!("sled {} {error}", self.sled.id))
    }

    fn translate<T>(&self, response: client::Response<T>) -> Result<T, Error> {
        client::outcome(response).map_err(|error| self.explain(&error))
    }

    async fn finish<T>(&self, response: client::Response<T>) -> Result<T, Error> {
        self.record_contact(self.translate(response)).await
    }

    async fn record_contact<T>(&self, outcome: Result<T, Error>) -> Result<T, Error> {
        let contact = match outcome.as_ref().map_err(Error::kind) {
            Err(kind) if kind.is_silence() => SledContact::Unreachable,
            Err(ErrorKind::SledFailed | ErrorKind::Unavailable) => SledContact::Erroring,
            Ok(_) | Err(_) => SledContact::Answering,
        };
        // The call's outcome matters more, and the watcher's next listing records this again.
        let _ = self.datastore.sled_record_contact(&self.sled, contact).await;
        outcome
    }
}

fn classify(error: &CallError) -> ErrorKind {
    match error {
        CallError::Unreachable(_) => ErrorKind::SledUnreachable,
        CallError::TimedOut => ErrorKind::SledTimeout,
        CallError::Refused { status, code, .. } => match status.as_u16() {
            // A bare 404 could come from anything that listens at the sled's address.
            404 if code.as_deref() == Some(ErrorKind::NoSuchVmm.code()) => ErrorKind::NoSuchVmm,
            429 | 503 => ErrorKind::Unavailable,
            _ => ErrorKind::SledFailed,
        },
        CallError::Garbled(_) => ErrorKind::SledFailed,
    }
}
