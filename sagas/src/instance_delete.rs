//! Deletes an instance that has no VMM.

use crate::step::{Step, StepContext};
use crate::{Executor, Saga};
use musher_common::{Error, InstanceId};
use serde::{Deserialize, Serialize};

/// The delete saga's parameters.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct InstanceDelete {
    pub(crate) instance_id: InstanceId,
}

impl Executor {
    /// Deletes a stopped or failed instance.
    pub async fn instance_delete(&self, instance_id: InstanceId) -> Result<(), Error> {
        self.run(Saga::InstanceDelete(InstanceDelete { instance_id })).await
    }
}

impl InstanceDelete {
    pub(crate) fn steps(self) -> Vec<Step> {
        vec![Step::action("delete_record", self, Self::delete_record)]
    }

    async fn delete_record(self, cx: StepContext) -> Result<(), Error> {
        cx.datastore.instance_delete(self.instance_id).await
    }
}
