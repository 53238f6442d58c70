//! The client of an agent.

progenitor::generate_api!(
    spec = "openapi/sled.json",
    replace = {
        Error = crate::client::ErrorBody,
        ConsoleOutput = crate::vmm::ConsoleOutput,
        ClockReading = crate::sled::ClockReading,
        QuorumOrders = crate::quorum::QuorumOrders,
        QuorumReport = crate::quorum::QuorumReport,
        TimeConfig = musher_common::time::TimeConfig,
        ShutOut = crate::sled::ShutOut,
        SshAddress = crate::vmm::SshAddress,
        Generation = musher_common::Generation,
        SshPublicKey = musher_common::SshPublicKey,
        ListedVolume = crate::volume::ListedVolume,
        VolumeConfig = crate::volume::VolumeConfig,
        VolumeReport = crate::volume::VolumeReport,
        Hostname = musher_common::Hostname,
        ListedVmm = crate::vmm::ListedVmm,
        StorageConfig = crate::storage::StorageConfig,
        StorageReport = crate::storage::StorageReport,
        StoredStorage = crate::storage::StoredStorage,
        DatasetName = musher_common::DatasetName,
        Name = musher_common::Name,
        VmmOrder = crate::vmm::VmmOrder,
        VmmReport = crate::vmm::VmmReport,
        VmmSpec = crate::vmm::VmmSpec,
    },
);

impl progenitor_client::ClientHooks<()> for Client {
    async fn pre<E>(
        &self,
        request: &mut reqwest::Request,
        _: &progenitor_client::OperationInfo,
    ) -> Result<(), Error<E>> {
        use musher_common::request;
        if let Some(Ok(id)) = request::current().map(|id| id.to_string().try_into()) {
            request.headers_mut().insert(request::HEADER, id);
        }
        Ok(())
    }
}

impl Client {
    /// The agent's `/metrics`, which is text and so has no generated method.
    pub async fn metrics(&self) -> Result<String, super::CallError> {
        let broken = super::ClientError::CommunicationError;
        let request = self.client().get(format!("{}/metrics", self.baseurl()));
        let response = request.send().await.map_err(broken)?;
        if !response.status().is_success() {
            return Err(super::refusal_in(response).await);
        }
        Ok(response.text().await.map_err(broken)?)
    }
}
