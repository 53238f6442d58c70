-- The oldest schema that can be upgraded: dbinit.sql at version 1. Tests upgrade it and compare.

BEGIN;

CREATE TABLE silo (
    id UUID PRIMARY KEY,
    name TEXT NOT NULL UNIQUE,
    time_created TIMESTAMPTZ NOT NULL DEFAULT now()
);

CREATE TABLE silo_quota (
    silo_id UUID PRIMARY KEY,
    cpus INT8 NOT NULL CHECK (cpus >= 0),
    memory_bytes INT8 NOT NULL CHECK (memory_bytes >= 0),
    storage_bytes INT8 NOT NULL CHECK (storage_bytes >= 0),
    used_storage_bytes INT8 NOT NULL DEFAULT 0 CHECK (used_storage_bytes >= 0)
);

CREATE TABLE quota_shard (
    silo_id UUID NOT NULL,
    shard INT4 NOT NULL,
    used_cpus INT8 NOT NULL DEFAULT 0 CHECK (used_cpus >= 0),
    used_memory_bytes INT8 NOT NULL DEFAULT 0 CHECK (used_memory_bytes >= 0),
    spare_cpus INT8 NOT NULL DEFAULT 0,
    spare_memory_bytes INT8 NOT NULL DEFAULT 0,
    PRIMARY KEY (silo_id, shard)
);

CREATE TABLE silo_user (
    id UUID PRIMARY KEY,
    silo_id UUID NOT NULL,
    name TEXT NOT NULL,
    password_hash TEXT,
    time_created TIMESTAMPTZ NOT NULL DEFAULT now(),
    time_modified TIMESTAMPTZ NOT NULL DEFAULT now(),
    UNIQUE (silo_id, name)
);

CREATE TABLE access_token (
    id UUID PRIMARY KEY,
    token_hash BYTEA NOT NULL UNIQUE,
    user_id UUID NOT NULL,
    is_session BOOL NOT NULL,
    time_created TIMESTAMPTZ NOT NULL DEFAULT now(),
    time_expires TIMESTAMPTZ
);

CREATE INDEX access_token_by_user ON access_token (user_id, id);

CREATE TABLE device_request (
    id BYTEA PRIMARY KEY,
    user_code TEXT NOT NULL UNIQUE,
    client_id UUID NOT NULL,
    token_secs INT8,
    user_id UUID,
    time_expires TIMESTAMPTZ NOT NULL
);

CREATE TABLE throttle (
    id BYTEA PRIMARY KEY,
    attempts INT4 NOT NULL,
    time_expires TIMESTAMPTZ NOT NULL
);

CREATE TYPE role_name AS ENUM ('viewer', 'limited_collaborator', 'collaborator', 'admin');

CREATE TABLE role_assignment (
    id UUID PRIMARY KEY,
    resource_id UUID NOT NULL,
    user_id UUID NOT NULL,
    role role_name NOT NULL,
    UNIQUE (resource_id, user_id)
);

CREATE INDEX role_assignment_by_user ON role_assignment (user_id);

CREATE TABLE audit_entry (
    id UUID PRIMARY KEY,
    time TIMESTAMPTZ NOT NULL DEFAULT now(),
    user_id UUID,
    user_name TEXT,
    address TEXT NOT NULL,
    operation TEXT NOT NULL,
    path TEXT NOT NULL,
    object TEXT,
    outcome TEXT
);

CREATE INDEX audit_entry_by_time ON audit_entry (time, id);

CREATE TABLE ssh_key (
    id UUID PRIMARY KEY,
    user_id UUID NOT NULL,
    name TEXT NOT NULL,
    description TEXT NOT NULL,
    public_key TEXT NOT NULL,
    time_created TIMESTAMPTZ NOT NULL DEFAULT now(),
    UNIQUE (user_id, name)
);

CREATE TABLE project (
    id UUID PRIMARY KEY,
    silo_id UUID NOT NULL,
    name TEXT NOT NULL,
    description TEXT NOT NULL,
    time_created TIMESTAMPTZ NOT NULL DEFAULT now(),
    time_modified TIMESTAMPTZ NOT NULL DEFAULT now(),
    time_deleted TIMESTAMPTZ
);

CREATE UNIQUE INDEX project_by_name ON project (silo_id, name) WHERE time_deleted IS NULL;

CREATE TABLE rack (
    id UUID PRIMARY KEY,
    time_created TIMESTAMPTZ NOT NULL DEFAULT now(),
    time_modified TIMESTAMPTZ NOT NULL DEFAULT now()
);

CREATE TYPE provision_policy AS ENUM ('provisionable', 'non_provisionable');

CREATE TYPE sled_contact AS ENUM ('answering', 'erroring', 'unreachable');

CREATE TABLE sled (
    id UUID PRIMARY KEY,
    rack_id UUID NOT NULL,
    address TEXT NOT NULL,
    peer_address TEXT NOT NULL,
    serial TEXT NOT NULL,
    part TEXT NOT NULL,
    revision INT8 NOT NULL,
    cpus INT8 NOT NULL CHECK (cpus >= 0),
    memory_bytes INT8 NOT NULL CHECK (memory_bytes >= 0),
    time_registered TIMESTAMPTZ NOT NULL DEFAULT now(),
    reserved_cpus INT8 NOT NULL DEFAULT 0 CHECK (reserved_cpus >= 0),
    reserved_memory_bytes INT8 NOT NULL DEFAULT 0 CHECK (reserved_memory_bytes >= 0),
    provision_policy provision_policy NOT NULL DEFAULT 'provisionable',
    draining BOOL NOT NULL DEFAULT false,
    expunged BOOL NOT NULL DEFAULT false,
    contact sled_contact NOT NULL DEFAULT 'answering',
    time_start_failed TIMESTAMPTZ,
    storage_generation INT8 NOT NULL DEFAULT 1,
    wanted_key_epoch INT8 NOT NULL DEFAULT 1,
    key_epoch INT8,
    locked_cause TEXT,
    storage_errors TEXT[] NOT NULL DEFAULT '{}',
    clock_set BOOL NOT NULL DEFAULT false,
    time_created TIMESTAMPTZ NOT NULL DEFAULT now(),
    time_modified TIMESTAMPTZ NOT NULL DEFAULT now()
);

CREATE INDEX sled_by_rack ON sled (rack_id);

CREATE TABLE authority (
    singleton BOOL PRIMARY KEY CHECK (singleton),
    certificate BYTEA NOT NULL,
    private_key TEXT NOT NULL
);

CREATE TABLE join_token (
    id BYTEA PRIMARY KEY,
    rack_id UUID,
    user_id UUID,
    sled_id UUID,
    time_expires TIMESTAMPTZ NOT NULL
);

CREATE TABLE sled_credential (
    sled_id UUID PRIMARY KEY,
    token_hash BYTEA NOT NULL UNIQUE,
    public_key BYTEA NOT NULL
);

CREATE TYPE quorum_state AS ENUM ('in_progress', 'committed', 'aborted');

CREATE TABLE quorum_epoch (
    id UUID PRIMARY KEY,
    rack_id UUID NOT NULL,
    epoch INT8 NOT NULL,
    last_committed INT8,
    coordinator_id UUID NOT NULL,
    members UUID[] NOT NULL,
    threshold INT4 NOT NULL,
    reason TEXT NOT NULL,
    state quorum_state NOT NULL DEFAULT 'in_progress',
    prepared UUID[] NOT NULL DEFAULT '{}',
    acknowledged UUID[] NOT NULL DEFAULT '{}',
    time_created TIMESTAMPTZ NOT NULL DEFAULT now(),
    time_ended TIMESTAMPTZ,
    UNIQUE (rack_id, epoch)
);

CREATE UNIQUE INDEX quorum_epoch_open ON quorum_epoch (rack_id) WHERE state = 'in_progress';

CREATE TABLE quorum_sled (
    sled_id UUID PRIMARY KEY,
    held_out BOOL NOT NULL DEFAULT false,
    report JSONB,
    silence TEXT
);

CREATE TABLE time_plan (
    singleton BOOL PRIMARY KEY CHECK (singleton),
    generation INT8 NOT NULL DEFAULT 1,
    upstreams TEXT[] NOT NULL DEFAULT '{}',
    boundary_ids UUID[] NOT NULL DEFAULT '{}',
    boundary_addresses TEXT[] NOT NULL DEFAULT '{}',
    client_addresses TEXT[] NOT NULL DEFAULT '{}'
);

CREATE TABLE sled_time (
    sled_id UUID PRIMARY KEY,
    report JSONB,
    silence TEXT,
    skew_millis INT8
);

CREATE TABLE pool (
    id UUID PRIMARY KEY,
    sled_id UUID NOT NULL,
    name TEXT NOT NULL,
    vendor TEXT NOT NULL,
    model TEXT NOT NULL,
    serial TEXT NOT NULL,
    backend TEXT NOT NULL,
    enforces_properties BOOL NOT NULL,
    path TEXT NOT NULL,
    size_bytes INT8 NOT NULL,
    fault TEXT,
    expunged BOOL NOT NULL DEFAULT false,
    time_created TIMESTAMPTZ NOT NULL DEFAULT now(),
    time_modified TIMESTAMPTZ NOT NULL DEFAULT now()
);

CREATE INDEX pool_by_sled ON pool (sled_id, id);

CREATE TYPE dataset_kind AS ENUM ('disks', 'images', 'general');

CREATE TYPE compression AS ENUM ('off', 'on', 'gzip', 'lz4', 'zstd');

CREATE TABLE dataset (
    id UUID PRIMARY KEY,
    pool_id UUID NOT NULL,

    name TEXT NOT NULL,
    kind dataset_kind NOT NULL,
    quota_bytes INT8 CHECK (quota_bytes > 0),
    reservation_bytes INT8 CHECK (reservation_bytes > 0),
    compression compression NOT NULL,
    destroy BOOL NOT NULL DEFAULT false,
    time_created TIMESTAMPTZ NOT NULL DEFAULT now(),
    time_modified TIMESTAMPTZ NOT NULL DEFAULT now(),

    allotted_bytes INT8 NOT NULL DEFAULT 0 CHECK (allotted_bytes >= 0),

    reported BOOL NOT NULL DEFAULT false,
    ready BOOL NOT NULL DEFAULT false,
    drift TEXT[] NOT NULL DEFAULT '{}',
    key_epoch INT8,

    UNIQUE (pool_id, name)
);

CREATE TYPE volume_state AS ENUM ('creating', 'ready', 'faulted');

CREATE TYPE volume_access AS ENUM ('closed', 'read_only', 'read_write');

CREATE TABLE volume (
    id UUID PRIMARY KEY,
    silo_id UUID NOT NULL,
    sled_id UUID NOT NULL,
    dataset_id UUID NOT NULL,
    size_bytes INT8 NOT NULL,
    block_size INT8 NOT NULL,
    is_snapshot BOOL NOT NULL,
    source_id UUID,
    state volume_state NOT NULL DEFAULT 'creating',
    fault TEXT,
    generation INT8 NOT NULL DEFAULT 1,
    access volume_access NOT NULL DEFAULT 'closed',
    applied_generation INT8 NOT NULL DEFAULT 0,
    doomed BOOL NOT NULL DEFAULT false,
    time_created TIMESTAMPTZ NOT NULL DEFAULT now(),
    time_modified TIMESTAMPTZ NOT NULL DEFAULT now(),
    time_deleted TIMESTAMPTZ
);

CREATE INDEX volume_by_sled ON volume (sled_id, dataset_id) WHERE time_deleted IS NULL;
CREATE INDEX volume_being_copied ON volume (source_id)
    WHERE state = 'creating' AND time_deleted IS NULL;
CREATE INDEX volume_doomed ON volume (sled_id) WHERE doomed AND time_deleted IS NULL;
CREATE INDEX volume_unsettled ON volume (sled_id)
    WHERE state = 'creating' OR applied_generation < generation;

CREATE TYPE import_state AS ENUM ('ready', 'writing');

CREATE TABLE disk (
    id UUID PRIMARY KEY,
    project_id UUID NOT NULL,
    name TEXT NOT NULL,
    description TEXT NOT NULL,
    read_only BOOL NOT NULL,
    image_id UUID,
    snapshot_id UUID,
    import_state import_state,
    instance_id UUID,
    slot INT4 CHECK (slot BETWEEN 0 AND 11),
    made_with_instance BOOL NOT NULL DEFAULT false,
    time_created TIMESTAMPTZ NOT NULL DEFAULT now(),
    time_modified TIMESTAMPTZ NOT NULL DEFAULT now(),
    time_deleted TIMESTAMPTZ,

    CONSTRAINT disk_slot_iff_attached CHECK ((instance_id IS NULL) = (slot IS NULL))
);

CREATE UNIQUE INDEX disk_by_name ON disk (project_id, name) WHERE time_deleted IS NULL;
CREATE INDEX disk_by_id ON disk (project_id, id) WHERE time_deleted IS NULL;
CREATE UNIQUE INDEX disk_by_instance ON disk (instance_id, slot) WHERE instance_id IS NOT NULL;

CREATE TABLE snapshot (
    id UUID PRIMARY KEY,
    project_id UUID NOT NULL,
    name TEXT NOT NULL,
    description TEXT NOT NULL,
    disk_id UUID NOT NULL,
    time_created TIMESTAMPTZ NOT NULL DEFAULT now(),
    time_deleted TIMESTAMPTZ
);

CREATE UNIQUE INDEX snapshot_by_name ON snapshot (project_id, name) WHERE time_deleted IS NULL;
CREATE INDEX snapshot_by_id ON snapshot (project_id, id) WHERE time_deleted IS NULL;

CREATE TABLE image (
    id UUID PRIMARY KEY,
    owner_id UUID NOT NULL,
    name TEXT NOT NULL,
    description TEXT NOT NULL,
    os TEXT NOT NULL,
    version TEXT NOT NULL,
    volume_id UUID NOT NULL,
    time_created TIMESTAMPTZ NOT NULL DEFAULT now(),
    time_deleted TIMESTAMPTZ
);

CREATE UNIQUE INDEX image_by_name ON image (owner_id, name) WHERE time_deleted IS NULL;
CREATE INDEX image_by_volume ON image (volume_id) WHERE time_deleted IS NULL;

CREATE TABLE network (
    id UUID PRIMARY KEY,
    subnet INT8 NOT NULL,
    prefix_length INT4 NOT NULL,
    gateway INT8 NOT NULL,
    first_address INT8 NOT NULL,
    last_address INT8 NOT NULL,
    dns_servers INT8[] NOT NULL
);

CREATE TABLE network_interface (
    id UUID PRIMARY KEY,
    instance_id UUID NOT NULL UNIQUE,
    name TEXT NOT NULL,
    description TEXT NOT NULL,
    mac INT8 NOT NULL UNIQUE,
    address INT8 NOT NULL UNIQUE,
    time_created TIMESTAMPTZ NOT NULL DEFAULT now()
);

CREATE TYPE instance_state AS ENUM ('creating', 'no_vmm', 'vmm', 'failed', 'destroyed');

CREATE TYPE instance_intent AS ENUM ('running', 'stopped', 'killed');

CREATE TYPE auto_restart_policy AS ENUM ('never', 'best_effort');

CREATE TABLE instance (
    id UUID PRIMARY KEY,
    project_id UUID NOT NULL,
    name TEXT NOT NULL,
    description TEXT NOT NULL,
    hostname TEXT NOT NULL,
    ncpus INT8 NOT NULL,
    memory_bytes INT8 NOT NULL,
    user_data BYTEA NOT NULL,
    ssh_key_ids UUID[] NOT NULL DEFAULT '{}',
    boot_disk_id UUID,
    auto_restart_policy auto_restart_policy,
    time_created TIMESTAMPTZ NOT NULL DEFAULT now(),
    time_modified TIMESTAMPTZ NOT NULL DEFAULT now(),
    time_deleted TIMESTAMPTZ,

    generation INT8 NOT NULL DEFAULT 1,
    state instance_state NOT NULL DEFAULT 'creating',
    intent instance_intent NOT NULL DEFAULT 'stopped',
    time_state_updated TIMESTAMPTZ NOT NULL DEFAULT now(),
    active_vmm_id UUID,
    target_vmm_id UUID,
    restart_count INT4 NOT NULL DEFAULT 0,
    time_last_auto_restarted TIMESTAMPTZ,
    time_restart_due TIMESTAMPTZ,

    CONSTRAINT instance_vmm_iff_linked CHECK ((state = 'vmm') = (active_vmm_id IS NOT NULL)),
    CONSTRAINT instance_deleted_iff_destroyed
        CHECK ((state = 'destroyed') = (time_deleted IS NOT NULL))
);

CREATE UNIQUE INDEX instance_by_name ON instance (project_id, name) WHERE time_deleted IS NULL;
CREATE INDEX instance_by_id ON instance (project_id, id) WHERE time_deleted IS NULL;
CREATE INDEX instance_awaiting_restart ON instance (time_restart_due)
    WHERE time_restart_due IS NOT NULL;
CREATE INDEX instance_being_migrated ON instance (id) WHERE target_vmm_id IS NOT NULL;
CREATE INDEX instance_being_stopped ON instance (active_vmm_id)
    WHERE active_vmm_id IS NOT NULL AND intent <> 'running';
CREATE INDEX instance_being_created ON instance (id) WHERE state = 'creating';

CREATE TYPE vmm_state AS ENUM (
    'creating', 'starting', 'running', 'rebooting', 'migrating', 'stopping', 'stopped',
    'failed', 'destroyed', 'saga_unwound', 'retired'
);

CREATE TABLE vmm (
    id UUID PRIMARY KEY,
    instance_id UUID NOT NULL,
    sled_id UUID NOT NULL,
    generation INT8 NOT NULL DEFAULT 0,
    state vmm_state NOT NULL DEFAULT 'creating',
    time_state_updated TIMESTAMPTZ NOT NULL DEFAULT now(),
    reason TEXT,
    stop_ordered BOOL NOT NULL DEFAULT false,
    lost_before_stop BOOL NOT NULL DEFAULT false,
    expunged BOOL NOT NULL DEFAULT false,
    time_held_until TIMESTAMPTZ,
    migration_number INT8,
    unwind_to instance_state NOT NULL,
    unwind_restart_count INT4 NOT NULL DEFAULT 0,
    unwind_restart_due TIMESTAMPTZ,
    time_created TIMESTAMPTZ NOT NULL DEFAULT now(),
    time_deleted TIMESTAMPTZ
);

CREATE INDEX vmm_by_sled ON vmm (sled_id, instance_id) WHERE time_deleted IS NULL;
CREATE INDEX vmm_by_state ON vmm (state, id) WHERE time_deleted IS NULL;
CREATE INDEX vmm_by_instance ON vmm (instance_id, time_created);

CREATE TYPE migration_state AS ENUM ('pending', 'in_progress', 'completed', 'failed');

CREATE TABLE migration (
    id UUID PRIMARY KEY,
    instance_id UUID NOT NULL,
    number INT8 NOT NULL,
    source_vmm_id UUID NOT NULL,
    source_sled_id UUID NOT NULL,
    source_state migration_state NOT NULL DEFAULT 'pending',
    source_generation INT8 NOT NULL DEFAULT 0,
    source_reason TEXT,
    time_source_updated TIMESTAMPTZ NOT NULL DEFAULT now(),
    target_state migration_state NOT NULL DEFAULT 'pending',
    target_generation INT8 NOT NULL DEFAULT 0,
    target_address TEXT,
    time_created TIMESTAMPTZ NOT NULL DEFAULT now(),
    time_deadline TIMESTAMPTZ NOT NULL,
    time_finished TIMESTAMPTZ,
    UNIQUE (instance_id, number)
);

CREATE INDEX migration_by_source ON migration (source_sled_id, time_finished);

CREATE TABLE reservation (
    vmm_id UUID PRIMARY KEY,
    sled_id UUID NOT NULL,
    silo_id UUID,
    shard INT4 NOT NULL,
    cpus INT8 NOT NULL,
    memory_bytes INT8 NOT NULL
);

CREATE TABLE instance_event (
    id UUID PRIMARY KEY,
    instance_id UUID NOT NULL,
    time TIMESTAMPTZ NOT NULL DEFAULT clock_timestamp(),
    kind TEXT NOT NULL,
    message TEXT NOT NULL
);

CREATE INDEX instance_event_by_time ON instance_event (instance_id, time, id);

CREATE TABLE nexus_lease (
    nexus_id UUID PRIMARY KEY,
    internal_address TEXT,
    time_expires TIMESTAMPTZ NOT NULL
);

CREATE TYPE saga_state AS ENUM ('running', 'unwinding', 'done', 'stuck');

CREATE TABLE saga (
    id UUID PRIMARY KEY,
    name TEXT NOT NULL,
    subject_id UUID NOT NULL,
    params JSONB NOT NULL,
    steps JSONB NOT NULL,
    owner_id UUID NOT NULL,
    request_id UUID,
    generation INT8 NOT NULL DEFAULT 1,
    state saga_state NOT NULL DEFAULT 'running',
    log JSONB NOT NULL DEFAULT '[]',
    steps_done INT4 NOT NULL DEFAULT 0,
    error TEXT,
    time_created TIMESTAMPTZ NOT NULL DEFAULT now(),
    time_updated TIMESTAMPTZ NOT NULL DEFAULT now()
);

CREATE INDEX saga_by_state ON saga (state, time_created, id);
CREATE INDEX saga_by_subject ON saga (subject_id, time_created);

CREATE TABLE idempotency_key (
    id BYTEA PRIMARY KEY,
    request_hash BYTEA NOT NULL,
    object_id UUID NOT NULL,
    answer JSONB,
    time_created TIMESTAMPTZ NOT NULL DEFAULT now()
);

CREATE INDEX access_token_expiring ON access_token (time_expires) WHERE time_expires IS NOT NULL;
CREATE INDEX idempotency_key_by_age ON idempotency_key (time_created);
CREATE INDEX saga_done ON saga (time_updated) WHERE state = 'done';
CREATE INDEX instance_event_by_age ON instance_event (time);
CREATE INDEX migration_finished ON migration (time_finished) WHERE time_finished IS NOT NULL;
CREATE INDEX disk_deleted ON disk (time_deleted) WHERE time_deleted IS NOT NULL;
CREATE INDEX image_deleted ON image (time_deleted) WHERE time_deleted IS NOT NULL;
CREATE INDEX instance_deleted ON instance (time_deleted) WHERE time_deleted IS NOT NULL;
CREATE INDEX project_deleted ON project (time_deleted) WHERE time_deleted IS NOT NULL;
CREATE INDEX snapshot_deleted ON snapshot (time_deleted) WHERE time_deleted IS NOT NULL;
CREATE INDEX vmm_deleted ON vmm (time_deleted) WHERE time_deleted IS NOT NULL;
CREATE INDEX volume_deleted ON volume (time_deleted) WHERE time_deleted IS NOT NULL;

INSERT INTO silo (id, name) VALUES ('6d757368-6572-4000-8000-000000000001', 'default');

INSERT INTO silo_quota (silo_id, cpus, memory_bytes, storage_bytes)
VALUES ('6d757368-6572-4000-8000-000000000001', 1000000, 4503599627370496, 4503599627370496);

INSERT INTO quota_shard (silo_id, shard, spare_cpus, spare_memory_bytes)
SELECT silo_id, shard, 15625, 70368744177664 FROM silo_quota, generate_series(0, 63) AS shards (shard);

INSERT INTO silo_user (id, silo_id, name)
VALUES ('6d757368-6572-4000-8000-000000000002', '6d757368-6572-4000-8000-000000000001', 'admin');

INSERT INTO role_assignment (id, resource_id, user_id, role)
VALUES ('6d757368-6572-4000-8000-000000000004', '6d757368-6572-4000-8000-000000000001',
    '6d757368-6572-4000-8000-000000000002', 'admin');

INSERT INTO time_plan (singleton) VALUES (true);

INSERT INTO network (id, subnet, prefix_length, gateway, first_address, last_address, dns_servers)
VALUES ('6d757368-6572-4000-8000-000000000003', 181403648, 14, 181403649, 181403664, 181665789, '{}');

CREATE TABLE db_metadata (
    singleton BOOL PRIMARY KEY CHECK (singleton),
    version INT8 NOT NULL,
    steps_done INT8 NOT NULL
);

INSERT INTO db_metadata (singleton, version, steps_done) VALUES (true, 1, 0);

COMMIT;
