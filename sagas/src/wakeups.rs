//! Running background tasks before their time.
//!
//! A wake-up is only ever a hint: each task finds its work in the database, and would have found
//! it at a later period.

use parking_lot::Mutex;
use std::collections::HashSet;
use std::sync::Arc;
use tokio::sync::Notify;
use uuid::Uuid;

/// What a task was woken for.
#[derive(Clone, Debug)]
pub enum Concern {
    Everything,
    /// Some of the sleds or racks that it looks after.
    Only(HashSet<Uuid>),
}

/// Wakes one task. Wake-ups that come during a run are merged, and lead to one more.
#[derive(Default)]
pub struct Wakeup {
    asked: Mutex<Option<Concern>>,
    notify: Notify,
}

impl Wakeup {
    /// Has the task look at everything.
    pub fn wake(&self) {
        *self.asked.lock() = Some(Concern::Everything);
        self.notify.notify_one();
    }

    /// Has it look at one object, so that one sled's news does not cost a call to every sled.
    pub fn wake_for(&self, id: &Uuid) {
        if let Concern::Only(ids) = self.asked.lock().get_or_insert(Concern::Only(HashSet::new())) {
            ids.insert(*id);
        }
        self.notify.notify_one();
    }

    /// Waits for a wake-up. Giving up loses none.
    pub async fn woken(&self) -> Concern {
        loop {
            if let Some(concern) = self.asked.lock().take() {
                return concern;
            }
            self.notify.notified().await;
        }
    }
}

/// One for each task that can be woken.
#[derive(Clone, Default)]
pub struct Wakeups {
    pub abandoned_vmm_reaper: Arc<Wakeup>,
    pub dataset_reconciler: Arc<Wakeup>,
    pub instance_reincarnation: Arc<Wakeup>,
    pub instance_updater: Arc<Wakeup>,
    pub instance_watcher: Arc<Wakeup>,
    pub quorum_reconciler: Arc<Wakeup>,
    pub sled_drainer: Arc<Wakeup>,
    pub time_reconciler: Arc<Wakeup>,
    pub volume_reaper: Arc<Wakeup>,
    pub volume_reconciler: Arc<Wakeup>,
    pub volume_watcher: Arc<Wakeup>,
}
