//! Instances' serial consoles, which live on their sleds.

use crate::Nexus;
use dropshot::{WebsocketEndpointResult, WebsocketUpgrade};
use musher_api::vmm::{ConsoleOutput, ConsoleRange};
use musher_common::Error;
use musher_db_model::InstanceSnapshot;

impl Nexus {
    pub(crate) async fn console_read(
        &self,
        snapshot: &InstanceSnapshot,
        range: ConsoleRange,
    ) -> Result<ConsoleOutput, Error> {
        if range.from_start.is_some() && range.most_recent.is_some() {
            return Err(Error::invalid_value(
                "most_recent",
                "give either this or from_start, not both",
            ));
        }
        let vmm = snapshot.console_vmm()?;
        self.executor.context().sled(vmm.sled_id).await?.console_read(vmm.id, range).await
    }

    /// Nexus is a WebSocket server to the user and a client to the sled, so the frames of each
    /// are already what the other expects, and only bytes need be copied.
    pub(crate) async fn console_stream(
        &self,
        snapshot: &InstanceSnapshot,
        most_recent: Option<u64>,
        upgrade: WebsocketUpgrade,
    ) -> WebsocketEndpointResult {
        let vmm = snapshot.console_vmm()?;
        let sled = self.executor.context().sled(vmm.sled_id).await?;
        let mut from_sled = sled.console_stream(vmm.id, most_recent).await?;
        let closing = self.closing.clone();
        upgrade.handle(async move |from_user| {
            let mut from_user = from_user.into_inner();
            closing
                .run_until_cancelled(tokio::io::copy_bidirectional(&mut from_user, &mut from_sled))
                .await
                .transpose()?;
            Ok(())
        })
    }
}
