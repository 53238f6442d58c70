//! Instances' serial consoles, which live on their sleds.

use crate::Nexus;
use dropshot::{WebsocketConnectionRaw, WebsocketEndpointResult, WebsocketUpgrade};
use futures::{SinkExt, StreamExt};
use musher_api::vmm::{CONSOLE_MESSAGE_MAX_BYTES, ConsoleOutput, ConsoleRange};
use musher_common::{Error, retry};
use musher_db_model::{InstanceSnapshot, Vmm, VmmState};
use musher_sagas::Context;
use std::time::Duration;
use tokio::time::Instant;
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::Error as SocketError;
use tokio_tungstenite::tungstenite::protocol::{Role, WebSocketConfig};

type ToSled = WebSocketStream<reqwest::Upgraded>;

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

    pub(crate) async fn console_stream(
        &self,
        snapshot: &InstanceSnapshot,
        most_recent: Option<u64>,
        upgrade: WebsocketUpgrade,
        shut_out: impl Future<Output = ()> + Send + 'static,
    ) -> WebsocketEndpointResult {
        let start = ConsoleRange {
            from_start: None,
            most_recent: most_recent.or(Some(0)),
            max_bytes: Some(0),
        };
        let offset = self.console_read(snapshot, start).await?.last_byte_offset;
        let relay = Relay {
            context: self.executor.context().clone(),
            vmm: snapshot.console_vmm()?.clone(),
            offset,
        };
        let (sled, closing) = (relay.connect().await?, self.closing.clone());
        upgrade.handle(async move |user| {
            tokio::select! {
                ended = relay.run(user.into_inner(), sled) => ended?,
                () = closing.cancelled() => {}
                () = shut_out => {}
            }
            Ok(())
        })
    }
}

/// Joins a user to a guest's console, through migrations and restarts of its agent.
struct Relay {
    context: Context,
    vmm: Vmm,
    /// How far into the guest's output the user has been sent.
    offset: u64,
}

impl Relay {
    async fn connect(&self) -> Result<ToSled, Error> {
        let upgraded = self
            .context
            .sled(self.vmm.sled_id)
            .await?
            .console_stream(self.vmm.id, self.offset)
            .await?;
        Ok(WebSocketStream::from_raw_socket(upgraded, Role::Client, None).await)
    }

    /// Connects to wherever the guest is now. `None` once it has stopped running.
    async fn reconnect(&mut self) -> Option<ToSled> {
        let mut waits = retry::LOCAL.waits();
        loop {
            let datastore = &self.context.datastore;
            // In this order: a VMM that is no longer linked has been given its last state.
            if let (Ok(now), Ok(old)) = (
                datastore.instance_fetch(self.vmm.instance_id).await,
                datastore.vmm_fetch(self.vmm.id).await,
            ) {
                let has_moved = old?.state == VmmState::Retired;
                self.vmm = now.vmm.filter(|vmm| {
                    (vmm.id == self.vmm.id || has_moved)
                        && !matches!(vmm.state, VmmState::Failed | VmmState::Destroyed)
                })?;
                if let Ok(sled) = self.connect().await {
                    return Some(sled);
                }
            }
            waits.sleep().await;
        }
    }

    /// Returns once the instance has another VMM. A silent sled would never say so by hanging up.
    async fn until_replaced(context: &Context, vmm: &Vmm) {
        let is_replaced =
            |now: &InstanceSnapshot| now.instance.run.active_vmm_id.is_some_and(|id| id != vmm.id);
        let pause = Duration::from_secs(1);
        while !context
            .datastore
            .instance_wait(vmm.instance_id, Instant::now() + pause, is_replaced)
            .await
            .is_ok_and(|now| is_replaced(&now))
        {
            tokio::time::sleep(pause).await;
        }
    }

    async fn run(
        mut self,
        user: WebsocketConnectionRaw,
        mut sled: ToSled,
    ) -> Result<(), SocketError> {
        let limit = Some(CONSOLE_MESSAGE_MAX_BYTES);
        let limits = WebSocketConfig::default().max_message_size(limit).max_frame_size(limit);
        let (mut to_user, mut from_user) =
            WebSocketStream::from_raw_socket(user, Role::Server, Some(limits)).await.split();
        loop {
            let (mut to_sled, mut from_sled) = sled.split();
            let output = async {
                while let Some(Ok(message)) = from_sled.next().await
                    && !message.is_close()
                {
                    let length = message.len() as u64;
                    to_user.feed(message).await?;
                    self.offset += length;
                    to_user.flush().await?;
                }
                Ok::<_, SocketError>(())
            };
            let input = async {
                while let Some(message) = from_user.next().await.transpose()? {
                    // What a sled that has gone does not take is lost, as on a real line.
                    if message.is_binary() || message.is_text() {
                        let _ = to_sled.send(message).await;
                    }
                }
                Ok(())
            };
            tokio::select! {
                outcome = input => return outcome,
                outcome = output => outcome?,
                () = Self::until_replaced(&self.context, &self.vmm) => {}
            }
            let user_leaves = async { while let Some(Ok(_)) = from_user.next().await {} };
            sled = tokio::select! {
                () = user_leaves => return Ok(()),
                next = self.reconnect() => match next {
                    Some(sled) => sled,
                    None => return to_user.close().await,
                },
            };
        }
    }
}
