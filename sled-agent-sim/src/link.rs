//! A network with faults on demand.

use async_trait::async_trait;
use dropshot::{ErrorStatusCode, HttpError};
use musher_common::Error;
use musher_sled_agent::backend::Link;
use schemars::JsonSchema;
use serde::Deserialize;
use std::time::Duration;
use tokio::sync::watch;

const MAX_DELAY_MS: u64 = 3_600_000;

/// What goes wrong between the agent and Nexus.
#[derive(Clone, Copy, Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Faults {
    /// Every request from Nexus gets this status, and has no effect.
    error_status: Option<u16>,
    /// Requests and reports are held up this long, or until the faults are next set.
    delay_ms: u64,
    /// No report reaches Nexus.
    drop_reports: bool,
}

#[derive(Default)]
pub(crate) struct SimLink(watch::Sender<Faults>);

impl SimLink {
    pub(crate) fn set(&self, faults: Faults) -> Result<(), Error> {
        if faults.error_status.is_some_and(|status| ErrorStatusCode::from_u16(status).is_err()) {
            return Err(Error::invalid_value("error_status", "expected a status from 400 to 599"));
        }
        if faults.delay_ms > MAX_DELAY_MS {
            return Err(Error::invalid_value(
                "delay_ms",
                format!("expected at most {MAX_DELAY_MS}"),
            ));
        }
        self.0.send_replace(faults);
        Ok(())
    }

    /// The faults that a message meets, once it has been held up.
    async fn travel(&self) -> Faults {
        let mut changes = self.0.subscribe();
        let faults = *changes.borrow_and_update();
        if faults.delay_ms > 0 {
            let _ = tokio::time::timeout(Duration::from_millis(faults.delay_ms), changes.changed())
                .await;
        }
        faults
    }
}

#[async_trait]
impl Link for SimLink {
    async fn incoming(&self) -> Result<(), HttpError> {
        let status = self.travel().await.error_status;
        let Some(status_code) = status.and_then(|status| ErrorStatusCode::from_u16(status).ok())
        else {
            return Ok(());
        };
        let message = "simulated fault".to_owned();
        Err(HttpError {
            status_code,
            error_code: None,
            external_message: message.clone(),
            internal_message: message,
            headers: None,
        })
    }

    async fn carries_report(&self) -> bool {
        !self.travel().await.drop_reports
    }
}
