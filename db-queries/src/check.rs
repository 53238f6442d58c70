//! Compares the tables with each other.

use crate::DataStore;
use crate::vmm::terminal_states;
use diesel::prelude::*;
use diesel::sql_types;
use diesel_async::RunQueryDsl;
use musher_api::external::Violation;
use musher_common::Error;
use uuid::Uuid;

/// A rule's name, what breaking it means, and a query for the IDs of the objects that do.
///
/// Each query is one statement and so sees one moment, in which no transaction is half-done.
const RULES: &[(&str, &str, &str)] = &[
    (
        "instance_vmm_missing",
        "the instance's active VMM is deleted, missing or another instance's",
        "SELECT i.id FROM instance i WHERE i.active_vmm_id IS NOT NULL AND NOT EXISTS (
             SELECT 1 FROM vmm v
             WHERE v.id = i.active_vmm_id AND v.instance_id = i.id AND v.time_deleted IS NULL)",
    ),
    (
        "instance_project_missing",
        "the instance's project is deleted or missing",
        "SELECT i.id FROM instance i WHERE i.time_deleted IS NULL AND NOT EXISTS (
             SELECT 1 FROM project p WHERE p.id = i.project_id AND p.time_deleted IS NULL)",
    ),
    (
        "vmm_unlinked",
        "the VMM has not ended, yet no instance links it",
        concat!("SELECT v.id FROM vmm v WHERE v.state NOT IN ", terminal_states!(), "
         AND NOT EXISTS (SELECT 1 FROM instance i
             WHERE i.id = v.instance_id AND v.id IN (i.active_vmm_id, i.target_vmm_id))"),
    ),
    (
        "vmm_unreserved",
        "the VMM has no reservation of its instance's size on its sled",
        "SELECT v.id FROM instance i JOIN vmm v ON v.id IN (i.active_vmm_id, i.target_vmm_id)
         WHERE v.instance_id = i.id AND NOT EXISTS (
             SELECT 1 FROM reservation r WHERE r.vmm_id = v.id AND r.sled_id = v.sled_id
             AND r.cpus = i.ncpus AND r.memory_bytes = i.memory_bytes
                 AND (r.silo_id IS NOT NULL) = (v.id = i.active_vmm_id))",
    ),
    (
        "reservation_leaked",
        "the reservation's VMM is deleted or missing",
        "SELECT r.vmm_id AS id FROM reservation r WHERE NOT EXISTS (
             SELECT 1 FROM vmm v WHERE v.id = r.vmm_id AND v.time_deleted IS NULL)",
    ),
    (
        "sled_miscounted",
        "what the sled has reserved is not the sum of its reservations",
        "SELECT s.id FROM sled s LEFT JOIN reservation r ON r.sled_id = s.id
         GROUP BY s.id, s.reserved_cpus, s.reserved_memory_bytes
         HAVING s.reserved_cpus <> COALESCE(SUM(r.cpus), 0)
             OR s.reserved_memory_bytes <> COALESCE(SUM(r.memory_bytes), 0)",
    ),
    (
        "sled_over_capacity",
        "more is reserved on the sled than it has",
        "SELECT id FROM sled WHERE reserved_cpus > cpus OR reserved_memory_bytes > memory_bytes",
    ),
    (
        "quota_miscounted",
        "what the silo is charged is not the sum of its reservations, or it has more to spare than is left",
        "SELECT q.silo_id AS id FROM quota_shard q LEFT JOIN reservation r ON r.silo_id = q.silo_id AND r.shard = q.shard
         GROUP BY q.silo_id, q.shard, q.used_cpus, q.used_memory_bytes
         HAVING q.used_cpus <> COALESCE(SUM(r.cpus), 0) OR q.used_memory_bytes <> COALESCE(SUM(r.memory_bytes), 0)
         UNION SELECT s.silo_id FROM silo_quota s JOIN quota_shard q ON q.silo_id = s.silo_id
         GROUP BY s.silo_id, s.cpus, s.memory_bytes
         HAVING SUM(GREATEST(q.spare_cpus, 0)) > GREATEST(s.cpus - SUM(q.used_cpus), 0)
             OR SUM(GREATEST(q.spare_memory_bytes, 0)) > GREATEST(s.memory_bytes - SUM(q.used_memory_bytes), 0)",
    ),
    (
        "storage_miscounted",
        "the storage that the silo is charged is not the sum of its volumes",
        "SELECT q.silo_id AS id FROM silo_quota q WHERE q.used_storage_bytes <> (
             SELECT COALESCE(SUM(v.size_bytes), 0) FROM volume v WHERE v.silo_id = q.silo_id AND NOT v.doomed)",
    ),
    (
        "dataset_miscounted",
        "what the dataset has allotted is not the sum of its volumes",
        "SELECT d.id FROM dataset d LEFT JOIN volume v ON v.dataset_id = d.id AND v.time_deleted IS NULL
         GROUP BY d.id, d.allotted_bytes HAVING d.allotted_bytes <> COALESCE(SUM(v.size_bytes), 0)",
    ),
    (
        "volume_leaked",
        "the volume is kept, yet no disk, snapshot or image has it",
        "SELECT id FROM volume WHERE NOT doomed
         EXCEPT SELECT id FROM disk WHERE time_deleted IS NULL
         EXCEPT SELECT id FROM snapshot WHERE time_deleted IS NULL
         EXCEPT SELECT volume_id FROM image WHERE time_deleted IS NULL",
    ),
    (
        "volume_missing",
        "a disk, snapshot or image has this volume, which is given up or missing",
        "SELECT id FROM disk WHERE time_deleted IS NULL
         UNION SELECT id FROM snapshot WHERE time_deleted IS NULL
         UNION SELECT volume_id FROM image WHERE time_deleted IS NULL
         EXCEPT SELECT id FROM volume WHERE NOT doomed",
    ),
    (
        "disk_left_open",
        "the disk is served, yet no VMM or import is using it",
        "SELECT d.id FROM disk d JOIN volume v ON v.id = d.id LEFT JOIN instance i ON i.id = d.instance_id
         WHERE v.access <> 'closed' AND NOT v.doomed AND i.active_vmm_id IS NULL
             AND d.import_state IS DISTINCT FROM 'writing'",
    ),
    (
        "instance_parts_leaked",
        "the instance is deleted, yet still has a disk or a network interface",
        "SELECT instance_id AS id FROM disk WHERE instance_id IS NOT NULL
         UNION SELECT instance_id FROM network_interface
         EXCEPT SELECT id FROM instance WHERE time_deleted IS NULL",
    ),
    (
        "pool_over_capacity",
        "more is allotted in the pool than it can hold",
        "SELECT p.id FROM pool p JOIN dataset d ON d.pool_id = p.id GROUP BY p.id, p.size_bytes
         HAVING SUM(d.allotted_bytes) > p.size_bytes",
    ),
    (
        "migration_mislinked",
        "the migration is open but is not its instance's, or is over and still is",
        "SELECT m.id FROM migration m LEFT JOIN instance i ON i.id = m.instance_id
             AND i.target_vmm_id = m.id AND i.active_vmm_id = m.source_vmm_id
         WHERE m.time_finished IS NULL AND i.id IS NULL
         UNION SELECT i.target_vmm_id FROM instance i WHERE i.target_vmm_id IS NOT NULL AND NOT EXISTS (
             SELECT 1 FROM migration m WHERE m.id = i.target_vmm_id AND m.time_finished IS NULL)",
    ),
    (
        "expunged_sled_in_use",
        "the sled is expunged, yet has a VMM that has not ended or a volume that is not faulted",
        concat!("SELECT s.id FROM sled s WHERE s.expunged AND (
             EXISTS (SELECT 1 FROM vmm v WHERE v.sled_id = s.id AND v.time_deleted IS NULL
                 AND v.state NOT IN ", terminal_states!(), ")
             OR EXISTS (SELECT 1 FROM volume v WHERE v.sled_id = s.id AND v.time_deleted IS NULL AND v.state <> 'faulted'))"),
    ),
    (
        "saga_overdue",
        "the saga has been under way for over 5 minutes",
        "SELECT id FROM saga WHERE state IN ('running', 'unwinding') AND time_created < now() - INTERVAL '5 minutes'",
    ),
    (
        "instance_overdue",
        "the instance has been creating, or due a start that its disks allow, for over 5 minutes",
        "SELECT id FROM instance WHERE state = 'creating' AND time_created < now() - INTERVAL '5 minutes'
         UNION SELECT i.id FROM instance i WHERE i.time_restart_due < now() - INTERVAL '5 minutes'
             AND (i.state = 'no_vmm' OR i.auto_restart_policy IS DISTINCT FROM 'never')
             AND i.time_modified < now() - INTERVAL '5 minutes'
             AND NOT EXISTS (SELECT 1 FROM disk d JOIN volume v ON v.id = d.id WHERE d.instance_id = i.id AND v.state = 'creating')",
    ),
    (
        "vmm_overdue",
        "the VMM has been in a passing state, or has ignored a stop, for over 5 minutes",
        "SELECT v.id FROM vmm v JOIN instance i ON i.id = v.instance_id
         WHERE v.time_deleted IS NULL AND v.time_state_updated < now() - INTERVAL '5 minutes' AND i.target_vmm_id IS NULL
             AND (v.state <> 'running' OR (i.intent <> 'running' AND NOT EXISTS (
                 SELECT 1 FROM instance_event e WHERE e.instance_id = i.id AND e.kind = 'stop_requested'
                     AND e.time > now() - INTERVAL '5 minutes')))",
    ),
    (
        "migration_overdue",
        "the migration should have been given up over a minute ago",
        "SELECT id FROM migration WHERE time_finished IS NULL AND time_deadline < now() - INTERVAL '1 minute'",
    ),
    (
        "volume_overdue",
        "the volume has been creating for a day, or its sled has for 5 minutes not fenced or removed it",
        "SELECT v.id FROM volume v WHERE v.time_deleted IS NULL AND (
             (v.state = 'creating' AND v.time_created < now() - INTERVAL '24 hours')
             OR (v.time_modified < now() - INTERVAL '5 minutes'
                 AND (v.doomed OR (v.state = 'ready' AND v.applied_generation < v.generation))
                 AND NOT EXISTS (SELECT 1 FROM volume c WHERE c.source_id = v.id AND c.state = 'creating' AND c.time_deleted IS NULL)))",
    ),
    (
        "quorum_overdue",
        "the rack has been changing its secret for over 5 minutes",
        "SELECT rack_id AS id FROM quorum_epoch WHERE state = 'in_progress' AND time_created < now() - INTERVAL '5 minutes'",
    ),
    (
        "quorum_alarm",
        "the sled has raised a trust quorum alarm, which `musher rack quorum` shows",
        "SELECT s.id FROM sled s JOIN quorum_sled q ON q.sled_id = s.id
         WHERE NOT s.expunged AND jsonb_array_length(q.report -> 'status' -> 'alarms') > 0",
    ),
    (
        "saga_stuck",
        "the saga can be neither finished nor undone, and its instance is still half-made",
        "SELECT s.id FROM saga s JOIN instance i ON i.id = s.subject_id
         LEFT JOIN vmm v ON v.id = i.active_vmm_id
         WHERE s.state = 'stuck' AND (i.state = 'creating'
             OR (v.state = 'creating' AND v.time_created <= s.time_updated))",
    ),
];

#[derive(QueryableByName)]
struct Offender {
    #[diesel(sql_type = sql_types::Uuid)]
    id: Uuid,
}

impl DataStore {
    /// Finds where the tables contradict each other: up to 100 violations of each rule.
    pub async fn check(&self) -> Result<Vec<Violation>, Error> {
        let mut violations = Vec::new();
        for (kind, message, sql) in RULES {
            let query = format!("{sql} LIMIT 100");
            let offenders: Vec<Offender> = self
                .statement(async |conn| Ok(diesel::sql_query(&query).load(conn).await?))
                .await?;
            violations.extend(offenders.into_iter().map(|offender| Violation {
                kind: (*kind).to_owned(),
                object_id: offender.id,
                message: (*message).to_owned(),
            }));
        }
        Ok(violations)
    }
}
