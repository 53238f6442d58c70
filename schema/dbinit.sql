-- Musher's schema, at its latest version. To set up an empty database:
--
--     psql -f dbinit.sql DATABASE_URL      or      musher schema init --database-url DATABASE_URL
--
-- Conventions:
--   * Times come from the database's clock, so that Nexuses need not agree on the time.
--   * A deleted object gets a time_deleted, and keeps its row until that is pruned. Names are
--     unique among the living.
--   * A transaction locks rows in this order, which rules out deadlock between Nexuses:
--     saga, project, instance (which covers its VMMs, migrations and events), network, disk,
--     silo_quota, quota_shard, volume, rack, sled. Only a start takes its own volumes last.
--   * Only SQL that CockroachDB documents too; docs/database.md lists what that rules out.

BEGIN;

--
-- Tenants and credentials
--

CREATE TABLE silo (
    id UUID PRIMARY KEY,
    name TEXT NOT NULL UNIQUE,
    time_created TIMESTAMPTZ NOT NULL DEFAULT now()
);

-- What a silo may use, and the sum over its volumes.
-- The lock of this row also covers which of the silo's volumes exist and are in use.
CREATE TABLE silo_quota (
    silo_id UUID PRIMARY KEY,
    cpus INT8 NOT NULL CHECK (cpus >= 0),
    memory_bytes INT8 NOT NULL CHECK (memory_bytes >= 0),
    storage_bytes INT8 NOT NULL CHECK (storage_bytes >= 0),
    used_storage_bytes INT8 NOT NULL DEFAULT 0 CHECK (used_storage_bytes >= 0)
);

-- A part of a silo's quota for VMMs, so that starts and stops do not queue for one row.
CREATE TABLE quota_shard (
    silo_id UUID NOT NULL,
    shard INT4 NOT NULL,
    -- The sums over its reservations.
    used_cpus INT8 NOT NULL DEFAULT 0 CHECK (used_cpus >= 0),
    used_memory_bytes INT8 NOT NULL DEFAULT 0 CHECK (used_memory_bytes >= 0),
    -- What it may give out without a look at the others. Below zero while the silo is over quota.
    spare_cpus INT8 NOT NULL DEFAULT 0,
    spare_memory_bytes INT8 NOT NULL DEFAULT 0,
    PRIMARY KEY (silo_id, shard)
);

CREATE TABLE silo_user (
    id UUID PRIMARY KEY,
    silo_id UUID NOT NULL,
    name TEXT NOT NULL,
    -- Argon2id, as a PHC string. NULL if they cannot log in.
    password_hash TEXT,
    time_created TIMESTAMPTZ NOT NULL DEFAULT now(),
    time_modified TIMESTAMPTZ NOT NULL DEFAULT now(),
    UNIQUE (silo_id, name)
);

-- Only a token's SHA-256 digest is kept, so a copy of the database grants no access.
CREATE TABLE access_token (
    id UUID PRIMARY KEY,
    token_hash BYTEA NOT NULL UNIQUE,
    user_id UUID NOT NULL,
    -- It is presented as a cookie, and not as a bearer token.
    is_session BOOL NOT NULL,
    time_created TIMESTAMPTZ NOT NULL DEFAULT now(),
    time_expires TIMESTAMPTZ
);

CREATE INDEX access_token_by_user ON access_token (user_id, id);

-- A client that is waiting for a token. The row goes when it has been given one.
CREATE TABLE device_request (
    -- The SHA-256 digest of the device code.
    id BYTEA PRIMARY KEY,
    user_code TEXT NOT NULL UNIQUE,
    client_id UUID NOT NULL,
    -- How long the token is to last.
    token_secs INT8,
    -- Who has confirmed the code.
    user_id UUID,
    time_expires TIMESTAMPTZ NOT NULL
);

-- Recent attempts to log in, by the digest of what they are counted under.
CREATE TABLE throttle (
    id BYTEA PRIMARY KEY,
    attempts INT4 NOT NULL,
    time_expires TIMESTAMPTZ NOT NULL
);

-- From least to greatest.
CREATE TYPE role_name AS ENUM ('viewer', 'limited_collaborator', 'collaborator', 'admin');

CREATE TABLE role_assignment (
    id UUID PRIMARY KEY,
    -- A project or, for a role in the fleet, the silo.
    resource_id UUID NOT NULL,
    user_id UUID NOT NULL,
    role role_name NOT NULL,
    UNIQUE (resource_id, user_id)
);

CREATE INDEX role_assignment_by_user ON role_assignment (user_id);

-- A call that could change something. The row is written before the call acts.
CREATE TABLE audit_entry (
    id UUID PRIMARY KEY,
    time TIMESTAMPTZ NOT NULL DEFAULT now(),
    user_id UUID,
    -- As it was then: the user may be deleted.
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

--
-- Hardware
--

CREATE TABLE rack (
    id UUID PRIMARY KEY,
    time_created TIMESTAMPTZ NOT NULL DEFAULT now(),
    time_modified TIMESTAMPTZ NOT NULL DEFAULT now()
);

CREATE TYPE provision_policy AS ENUM ('provisionable', 'non_provisionable');

-- How the latest call to a sled went. Placement prefers the first, and passes over the last.
CREATE TYPE sled_contact AS ENUM ('answering', 'erroring', 'unreachable');

CREATE TABLE sled (
    id UUID PRIMARY KEY,
    rack_id UUID NOT NULL,
    -- What the agent said when it last registered.
    address TEXT NOT NULL,
    peer_address TEXT NOT NULL,
    serial TEXT NOT NULL,
    part TEXT NOT NULL,
    revision INT8 NOT NULL,
    cpus INT8 NOT NULL CHECK (cpus >= 0),
    memory_bytes INT8 NOT NULL CHECK (memory_bytes >= 0),
    time_registered TIMESTAMPTZ NOT NULL DEFAULT now(),
    -- The sums over this sled's reservations.
    reserved_cpus INT8 NOT NULL DEFAULT 0 CHECK (reserved_cpus >= 0),
    reserved_memory_bytes INT8 NOT NULL DEFAULT 0 CHECK (reserved_memory_bytes >= 0),
    provision_policy provision_policy NOT NULL DEFAULT 'provisionable',
    -- Its instances are being migrated away.
    draining BOOL NOT NULL DEFAULT false,
    -- An operator has said that it is gone for good.
    expunged BOOL NOT NULL DEFAULT false,
    contact sled_contact NOT NULL DEFAULT 'answering',
    -- When it last failed to register a VMM. A good listing does not clear this.
    time_start_failed TIMESTAMPTZ,
    -- Raised by every change to the sled's wanted storage: wanted_key_epoch and its datasets.
    storage_generation INT8 NOT NULL DEFAULT 1,
    wanted_key_epoch INT8 NOT NULL DEFAULT 1,
    -- What it last reported: the epoch of its keys or, while it is locked, the cause.
    key_epoch INT8,
    locked_cause TEXT,
    storage_errors TEXT[] NOT NULL DEFAULT '{}',
    -- Its clock is fit for new work.
    clock_set BOOL NOT NULL DEFAULT false,
    time_created TIMESTAMPTZ NOT NULL DEFAULT now(),
    time_modified TIMESTAMPTZ NOT NULL DEFAULT now()
);

CREATE INDEX sled_by_rack ON sled (rack_id);

-- The deployment's certificate authority. Whoever can read this row can pose as any of its parts.
CREATE TABLE authority (
    singleton BOOL PRIMARY KEY CHECK (singleton),
    -- In DER.
    certificate BYTEA NOT NULL,
    -- In PEM.
    private_key TEXT NOT NULL
);

CREATE TABLE join_token (
    -- The SHA-256 digest of its secret.
    id BYTEA PRIMARY KEY,
    -- The rack to join, if the operator chose one.
    rack_id UUID,
    -- Who made it, unless that was done directly in the database.
    user_id UUID,
    -- The sled that has used it.
    sled_id UUID,
    time_expires TIMESTAMPTZ NOT NULL
);

CREATE TABLE sled_credential (
    sled_id UUID PRIMARY KEY,
    -- The SHA-256 digest of the bearer token with which it calls Nexus.
    token_hash BYTEA NOT NULL UNIQUE,
    -- What its certificates certify.
    public_key BYTEA NOT NULL
);

--
-- The trust quorum. docs/trust-quorum.md explains it. A rack's row lock covers its rows here. No
-- secret or share is ever stored.
--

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
    -- The members that have said that they store their share, and that they have committed.
    prepared UUID[] NOT NULL DEFAULT '{}',
    acknowledged UUID[] NOT NULL DEFAULT '{}',
    time_created TIMESTAMPTZ NOT NULL DEFAULT now(),
    -- When it was committed or aborted.
    time_ended TIMESTAMPTZ,
    UNIQUE (rack_id, epoch)
);

CREATE UNIQUE INDEX quorum_epoch_open ON quorum_epoch (rack_id) WHERE state = 'in_progress';

CREATE TABLE quorum_sled (
    sled_id UUID PRIMARY KEY,
    -- An operator aborted its addition.
    held_out BOOL NOT NULL DEFAULT false,
    -- Its latest answer, and why it has given none since.
    report JSONB,
    silence TEXT
);

--
-- Time. docs/time.md explains it.
--

CREATE TABLE time_plan (
    singleton BOOL PRIMARY KEY CHECK (singleton),
    -- Raised by every change to the rest.
    generation INT8 NOT NULL DEFAULT 1,
    upstreams TEXT[] NOT NULL DEFAULT '{}',
    boundary_ids UUID[] NOT NULL DEFAULT '{}',
    -- The IP addresses of those sleds, and of all that are in service.
    boundary_addresses TEXT[] NOT NULL DEFAULT '{}',
    client_addresses TEXT[] NOT NULL DEFAULT '{}'
);

CREATE TABLE sled_time (
    sled_id UUID PRIMARY KEY,
    -- Its latest answer, and why it has given none since.
    report JSONB,
    silence TEXT,
    -- How far its clock was ahead of Nexus's, if that was beyond doubt and too far.
    skew_millis INT8
);

--
-- Storage. docs/storage.md explains it. A sled's row lock covers its pools and datasets.
--

-- A pool and the physical disk that holds it, as its sled last reported them.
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

-- A row stays until its sled reports the dataset destroyed.
CREATE TABLE dataset (
    id UUID PRIMARY KEY,
    pool_id UUID NOT NULL,

    -- What is wanted. The name is that within the pool.
    name TEXT NOT NULL,
    kind dataset_kind NOT NULL,
    quota_bytes INT8 CHECK (quota_bytes > 0),
    reservation_bytes INT8 CHECK (reservation_bytes > 0),
    compression compression NOT NULL,
    destroy BOOL NOT NULL DEFAULT false,
    time_created TIMESTAMPTZ NOT NULL DEFAULT now(),
    time_modified TIMESTAMPTZ NOT NULL DEFAULT now(),

    -- The sum of the sizes of its volumes.
    allotted_bytes INT8 NOT NULL DEFAULT 0 CHECK (allotted_bytes >= 0),

    -- What its sled last reported. 'reported' is false from a change, or a start of the agent,
    -- until the next report.
    reported BOOL NOT NULL DEFAULT false,
    ready BOOL NOT NULL DEFAULT false,
    drift TEXT[] NOT NULL DEFAULT '{}',
    key_epoch INT8,

    UNIQUE (pool_id, name)
);

--
-- Disks, snapshots and images. docs/disks.md explains them.
--

CREATE TYPE volume_state AS ENUM ('creating', 'ready', 'faulted');

CREATE TYPE volume_access AS ENUM ('closed', 'read_only', 'read_write');

-- One file on a sled. It has the ID of the disk or snapshot that it was made for, and is deleted
-- once its sled has removed the file.
CREATE TABLE volume (
    id UUID PRIMARY KEY,
    silo_id UUID NOT NULL,
    sled_id UUID NOT NULL,
    dataset_id UUID NOT NULL,
    size_bytes INT8 NOT NULL,
    block_size INT8 NOT NULL,
    is_snapshot BOOL NOT NULL,
    -- The volume that it is a copy of.
    source_id UUID,
    state volume_state NOT NULL DEFAULT 'creating',
    fault TEXT,
    -- Raised by each grant or withdrawal of access, which cuts off the earlier holder.
    generation INT8 NOT NULL DEFAULT 1,
    access volume_access NOT NULL DEFAULT 'closed',
    -- The generation that its sled last reported to be in force.
    applied_generation INT8 NOT NULL DEFAULT 0,
    -- Nothing refers to it any more. It is charged to its dataset still, but not to the quota.
    doomed BOOL NOT NULL DEFAULT false,
    time_created TIMESTAMPTZ NOT NULL DEFAULT now(),
    -- When its sled was last given something to do.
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
    -- Set until its import is finalized.
    import_state import_state,
    -- The instance that it is attached to, and its place there.
    instance_id UUID,
    slot INT4 CHECK (slot BETWEEN 0 AND 11),
    -- It was created together with that instance, and goes too if that is undone.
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

-- An image shares the volume of the snapshot that it was made from.
CREATE TABLE image (
    id UUID PRIMARY KEY,
    -- Its project or, if every project may use it, its silo.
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

--
-- The guests' network. Addresses are IPv4, as numbers.
--

CREATE TABLE network (
    id UUID PRIMARY KEY,
    subnet INT8 NOT NULL,
    prefix_length INT4 NOT NULL,
    gateway INT8 NOT NULL,
    first_address INT8 NOT NULL,
    last_address INT8 NOT NULL,
    dns_servers INT8[] NOT NULL
);

-- The row goes when its instance is deleted, which frees its addresses.
CREATE TABLE network_interface (
    id UUID PRIMARY KEY,
    instance_id UUID NOT NULL UNIQUE,
    name TEXT NOT NULL,
    description TEXT NOT NULL,
    mac INT8 NOT NULL UNIQUE,
    address INT8 NOT NULL UNIQUE,
    time_created TIMESTAMPTZ NOT NULL DEFAULT now()
);

--
-- Instances. docs/instances.md explains the states.
--

CREATE TYPE instance_state AS ENUM ('creating', 'no_vmm', 'vmm', 'failed', 'destroyed');

-- What the user last asked for. 'killed' is 'stopped' without asking the guest first.
CREATE TYPE instance_intent AS ENUM ('running', 'stopped', 'killed');

CREATE TYPE auto_restart_policy AS ENUM ('never', 'best_effort');

-- These rows belong to Nexus.
CREATE TABLE instance (
    id UUID PRIMARY KEY,
    project_id UUID NOT NULL,
    name TEXT NOT NULL,
    description TEXT NOT NULL,
    hostname TEXT NOT NULL,
    ncpus INT8 NOT NULL,
    memory_bytes INT8 NOT NULL,
    user_data BYTEA NOT NULL,
    -- The SSH keys that its guest is given, as far as they still exist.
    ssh_key_ids UUID[] NOT NULL DEFAULT '{}',
    boot_disk_id UUID,
    -- NULL means the default, best_effort.
    auto_restart_policy auto_restart_policy,
    time_created TIMESTAMPTZ NOT NULL DEFAULT now(),
    time_modified TIMESTAMPTZ NOT NULL DEFAULT now(),
    time_deleted TIMESTAMPTZ,

    -- The run state. Every change to the columns below, and every stop, raises the generation.
    generation INT8 NOT NULL DEFAULT 1,
    state instance_state NOT NULL DEFAULT 'creating',
    intent instance_intent NOT NULL DEFAULT 'stopped',
    time_state_updated TIMESTAMPTZ NOT NULL DEFAULT now(),
    active_vmm_id UUID,
    -- The VMM that the instance is moving to.
    target_vmm_id UUID,
    -- Automatic starts since the instance last ran steadily. This sets the back-off.
    restart_count INT4 NOT NULL DEFAULT 0,
    time_last_auto_restarted TIMESTAMPTZ,
    -- Set while the instance has no VMM but should have one.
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

-- One incarnation of an instance. The row belongs to the sled that runs it: Nexus itself writes
-- only 'creating', 'saga_unwound', 'failed', and 'retired' for the paused loser of a migration.
-- It is deleted once nothing of the VMM is left.
CREATE TABLE vmm (
    id UUID PRIMARY KEY,
    instance_id UUID NOT NULL,
    sled_id UUID NOT NULL,
    -- The generation of the sled's latest report; 0 before the first.
    generation INT8 NOT NULL DEFAULT 0,
    state vmm_state NOT NULL DEFAULT 'creating',
    time_state_updated TIMESTAMPTZ NOT NULL DEFAULT now(),
    -- Why it failed or stopped.
    reason TEXT,
    -- It stopped because Nexus said so, not because the guest powered off.
    stop_ordered BOOL NOT NULL DEFAULT false,
    -- A stop request found it already lost, which is a failure and not a stop.
    lost_before_stop BOOL NOT NULL DEFAULT false,
    -- It failed because its sled was expunged, which is no fault of its guest's.
    expunged BOOL NOT NULL DEFAULT false,
    -- Until when it stays linked, because its expunged sled may still be running it.
    time_held_until TIMESTAMPTZ,
    -- The latest migration that its sled has reported it to have a part in.
    migration_number INT8,
    -- What the instance goes back to if this VMM's start is undone.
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

-- A live migration. It has its target VMM's ID. Each side's columns belong to that side's sled, and
-- change only with a report of a higher generation.
CREATE TABLE migration (
    id UUID PRIMARY KEY,
    instance_id UUID NOT NULL,
    -- The instance's generation when it began. By this a sled tells a late order from a new one.
    number INT8 NOT NULL,
    source_vmm_id UUID NOT NULL,
    source_sled_id UUID NOT NULL,
    source_state migration_state NOT NULL DEFAULT 'pending',
    source_generation INT8 NOT NULL DEFAULT 0,
    source_reason TEXT,
    time_source_updated TIMESTAMPTZ NOT NULL DEFAULT now(),
    target_state migration_state NOT NULL DEFAULT 'pending',
    target_generation INT8 NOT NULL DEFAULT 0,
    -- Where the target listens.
    target_address TEXT,
    time_created TIMESTAMPTZ NOT NULL DEFAULT now(),
    time_deadline TIMESTAMPTZ NOT NULL,
    time_finished TIMESTAMPTZ,
    UNIQUE (instance_id, number)
);

CREATE INDEX migration_by_source ON migration (source_sled_id, time_finished);

-- What a VMM holds of its sled's capacity and its silo's quota. Deleting the row gives both back.
CREATE TABLE reservation (
    vmm_id UUID PRIMARY KEY,
    sled_id UUID NOT NULL,
    -- NULL for a migration's target, which is not charged to the quota until it takes over.
    silo_id UUID,
    shard INT4 NOT NULL,
    cpus INT8 NOT NULL,
    memory_bytes INT8 NOT NULL
);

-- An instance's history, for its user.
CREATE TABLE instance_event (
    id UUID PRIMARY KEY,
    instance_id UUID NOT NULL,
    -- Not now(): a transaction may have begun before one whose lock it then waited for.
    time TIMESTAMPTZ NOT NULL DEFAULT clock_timestamp(),
    kind TEXT NOT NULL,
    message TEXT NOT NULL
);

CREATE INDEX instance_event_by_time ON instance_event (instance_id, time, id);

--
-- Sagas
--

-- A Nexus keeps its sagas for as long as it renews its lease.
CREATE TABLE nexus_lease (
    nexus_id UUID PRIMARY KEY,
    -- Where agents reach it.
    internal_address TEXT,
    time_expires TIMESTAMPTZ NOT NULL
);

-- 'stuck' flags a saga that can be neither finished nor undone.
CREATE TYPE saga_state AS ENUM ('running', 'unwinding', 'done', 'stuck');

CREATE TABLE saga (
    id UUID PRIMARY KEY,
    name TEXT NOT NULL,
    -- The object that it works on.
    subject_id UUID NOT NULL,
    params JSONB NOT NULL,
    -- The names of its steps, so that a later version notices if it would read the log otherwise.
    steps JSONB NOT NULL,
    owner_id UUID NOT NULL,
    -- The request that began it, unless a background task did.
    request_id UUID,
    -- Raised by each adoption. A saga's writes are conditional on it, which fences a former owner.
    generation INT8 NOT NULL DEFAULT 1,
    state saga_state NOT NULL DEFAULT 'running',
    -- steno's node events, in order. Sagas are short, so the log is rewritten whole.
    log JSONB NOT NULL DEFAULT '[]',
    steps_done INT4 NOT NULL DEFAULT 0,
    error TEXT,
    time_created TIMESTAMPTZ NOT NULL DEFAULT now(),
    time_updated TIMESTAMPTZ NOT NULL DEFAULT now()
);

CREATE INDEX saga_by_state ON saga (state, time_created, id);
CREATE INDEX saga_by_subject ON saga (subject_id, time_created);

-- A creating call's Idempotency-Key.
CREATE TABLE idempotency_key (
    -- The SHA-256 digest of the user's ID and the key.
    id BYTEA PRIMARY KEY,
    request_hash BYTEA NOT NULL,
    -- The ID that the object has, or will have.
    object_id UUID NOT NULL,
    answer JSONB,
    time_created TIMESTAMPTZ NOT NULL DEFAULT now()
);

--
-- For the pruner.
--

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

--
-- Built-in rows: the one silo, with a quota far above any rack, its administrator, and the
-- network 10.208.0.0/14.
--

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

--
-- The version. It comes last, so that a database that has one is complete.
--

CREATE TABLE db_metadata (
    singleton BOOL PRIMARY KEY CHECK (singleton),
    version INT8 NOT NULL,
    -- How many steps of the migration to version + 1 are done. Nexus runs only when this is 0.
    steps_done INT8 NOT NULL
);

INSERT INTO db_metadata (singleton, version, steps_done) VALUES (true, 1, 0);

COMMIT;
