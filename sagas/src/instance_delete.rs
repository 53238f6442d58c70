//! Deletes an instance that has no VMM.

use crate::step::{Step, StepContext};
use crate::{Executor, Saga};
use musher_common::{Error, Generation, InstanceId};
use serde::{Deserialize, Serialize};

/// The delete saga's parameters.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct InstanceDelete {
    pub(crate) instance_id: InstanceId,
    seen: Generation,
}

impl Executor {
    /// Deletes a stopped or failed instance, provided that it is still at the generation `seen`.
    pub async fn instance_delete(
        &self,
        instance_id: InstanceId,
        seen: Generation,
    ) -> Result<(), Error> {
        self.run(Saga::InstanceDelete(InstanceDelete { instance_id, seen })).await
    }
}

impl InstanceDelete {
    pub(crate) fn steps(self) -> Vec<Step> {
        vec![Step::action("delete_record", self, Self::delete_record)]
    }

    async fn delete_record(self, cx: StepContext) -> Result<(), Error> {
        cx.datastore.instance_delete(self.instance_id, self.seen).await
    }
}
