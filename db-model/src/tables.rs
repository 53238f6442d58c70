//! Diesel's view of `dbinit.sql`. A test checks that the two agree.

diesel::table! {
    silo (id) {
        id -> Uuid,
        name -> Text,
        time_created -> Timestamptz,
    }
}

diesel::table! {
    silo_quota (silo_id) {
        silo_id -> Uuid,
        cpus -> Int8,
        memory_bytes -> Int8,
        storage_bytes -> Int8,
        used_storage_bytes -> Int8,
    }
}

diesel::table! {
    quota_shard (silo_id, shard) {
        silo_id -> Uuid,
        shard -> Int4,
        used_cpus -> Int8,
        used_memory_bytes -> Int8,
        spare_cpus -> Int8,
        spare_memory_bytes -> Int8,
    }
}

diesel::table! {
    silo_user (id) {
        id -> Uuid,
        silo_id -> Uuid,
        name -> Text,
        password_hash -> Nullable<Text>,
        time_created -> Timestamptz,
        time_modified -> Timestamptz,
    }
}

diesel::table! {
    access_token (id) {
        id -> Uuid,
        token_hash -> Bytea,
        user_id -> Uuid,
        is_session -> Bool,
        time_created -> Timestamptz,
        time_expires -> Nullable<Timestamptz>,
    }
}

diesel::table! {
    device_request (id) {
        id -> Bytea,
        user_code -> Text,
        client_id -> Uuid,
        token_secs -> Nullable<Int8>,
        user_id -> Nullable<Uuid>,
        time_expires -> Timestamptz,
    }
}

diesel::table! {
    throttle (id) {
        id -> Bytea,
        attempts -> Int4,
        time_expires -> Timestamptz,
    }
}

diesel::table! {
    role_assignment (id) {
        id -> Uuid,
        resource_id -> Uuid,
        user_id -> Uuid,
        role -> crate::enums::RoleNameType,
    }
}

diesel::table! {
    audit_entry (id) {
        id -> Uuid,
        time -> Timestamptz,
        user_id -> Nullable<Uuid>,
        user_name -> Nullable<Text>,
        address -> Text,
        operation -> Text,
        path -> Text,
        object -> Nullable<Text>,
        outcome -> Nullable<Text>,
    }
}

diesel::table! {
    ssh_key (id) {
        id -> Uuid,
        user_id -> Uuid,
        name -> Text,
        description -> Text,
        public_key -> Text,
        time_created -> Timestamptz,
    }
}

diesel::table! {
    project (id) {
        id -> Uuid,
        silo_id -> Uuid,
        name -> Text,
        description -> Text,
        time_created -> Timestamptz,
        time_modified -> Timestamptz,
        time_deleted -> Nullable<Timestamptz>,
    }
}

diesel::table! {
    rack (id) {
        id -> Uuid,
        time_created -> Timestamptz,
        time_modified -> Timestamptz,
    }
}

diesel::table! {
    sled (id) {
        id -> Uuid,
        rack_id -> Uuid,
        address -> Text,
        peer_address -> Text,
        serial -> Text,
        part -> Text,
        revision -> Int8,
        cpus -> Int8,
        memory_bytes -> Int8,
        time_registered -> Timestamptz,
        reserved_cpus -> Int8,
        reserved_memory_bytes -> Int8,
        provision_policy -> crate::enums::ProvisionPolicyType,
        draining -> Bool,
        expunged -> Bool,
        contact -> crate::enums::SledContactType,
        time_start_failed -> Nullable<Timestamptz>,
        storage_generation -> Int8,
        wanted_key_epoch -> Int8,
        key_epoch -> Nullable<Int8>,
        locked_cause -> Nullable<Text>,
        storage_errors -> Array<Text>,
        clock_set -> Bool,
        time_created -> Timestamptz,
        time_modified -> Timestamptz,
    }
}

diesel::table! {
    authority (singleton) {
        singleton -> Bool,
        certificate -> Bytea,
        private_key -> Text,
    }
}

diesel::table! {
    join_token (id) {
        id -> Bytea,
        rack_id -> Nullable<Uuid>,
        user_id -> Nullable<Uuid>,
        sled_id -> Nullable<Uuid>,
        time_expires -> Timestamptz,
    }
}

diesel::table! {
    sled_credential (sled_id) {
        sled_id -> Uuid,
        token_hash -> Bytea,
        public_key -> Bytea,
    }
}

diesel::table! {
    quorum_epoch (id) {
        id -> Uuid,
        rack_id -> Uuid,
        epoch -> Int8,
        last_committed -> Nullable<Int8>,
        coordinator_id -> Uuid,
        members -> Array<Uuid>,
        threshold -> Int4,
        reason -> Text,
        state -> crate::enums::QuorumStateType,
        prepared -> Array<Uuid>,
        acknowledged -> Array<Uuid>,
        time_created -> Timestamptz,
        time_ended -> Nullable<Timestamptz>,
    }
}

diesel::table! {
    quorum_sled (sled_id) {
        sled_id -> Uuid,
        held_out -> Bool,
        report -> Nullable<Jsonb>,
        silence -> Nullable<Text>,
    }
}

diesel::table! {
    time_plan (singleton) {
        singleton -> Bool,
        generation -> Int8,
        upstreams -> Array<Text>,
        boundary_ids -> Array<Uuid>,
        boundary_addresses -> Array<Text>,
        client_addresses -> Array<Text>,
    }
}

diesel::table! {
    sled_time (sled_id) {
        sled_id -> Uuid,
        report -> Nullable<Jsonb>,
        silence -> Nullable<Text>,
        skew_millis -> Nullable<Int8>,
    }
}

diesel::table! {
    pool (id) {
        id -> Uuid,
        sled_id -> Uuid,
        name -> Text,
        vendor -> Text,
        model -> Text,
        serial -> Text,
        backend -> Text,
        enforces_properties -> Bool,
        path -> Text,
        size_bytes -> Int8,
        fault -> Nullable<Text>,
        expunged -> Bool,
        time_created -> Timestamptz,
        time_modified -> Timestamptz,
    }
}

diesel::table! {
    dataset (id) {
        id -> Uuid,
        pool_id -> Uuid,
        name -> Text,
        kind -> crate::enums::DatasetKindType,
        quota_bytes -> Nullable<Int8>,
        reservation_bytes -> Nullable<Int8>,
        compression -> crate::enums::CompressionType,
        destroy -> Bool,
        time_created -> Timestamptz,
        time_modified -> Timestamptz,
        allotted_bytes -> Int8,
        reported -> Bool,
        ready -> Bool,
        drift -> Array<Text>,
        key_epoch -> Nullable<Int8>,
    }
}

diesel::table! {
    volume (id) {
        id -> Uuid,
        silo_id -> Uuid,
        sled_id -> Uuid,
        dataset_id -> Uuid,
        size_bytes -> Int8,
        block_size -> Int8,
        is_snapshot -> Bool,
        source_id -> Nullable<Uuid>,
        state -> crate::enums::VolumeStateType,
        fault -> Nullable<Text>,
        generation -> Int8,
        access -> crate::enums::VolumeAccessType,
        applied_generation -> Int8,
        doomed -> Bool,
        time_created -> Timestamptz,
        time_modified -> Timestamptz,
        time_deleted -> Nullable<Timestamptz>,
    }
}

diesel::table! {
    disk (id) {
        id -> Uuid,
        project_id -> Uuid,
        name -> Text,
        description -> Text,
        read_only -> Bool,
        image_id -> Nullable<Uuid>,
        snapshot_id -> Nullable<Uuid>,
        import_state -> Nullable<crate::enums::ImportStateType>,
        instance_id -> Nullable<Uuid>,
        slot -> Nullable<Int4>,
        made_with_instance -> Bool,
        time_created -> Timestamptz,
        time_modified -> Timestamptz,
        time_deleted -> Nullable<Timestamptz>,
    }
}

diesel::table! {
    snapshot (id) {
        id -> Uuid,
        project_id -> Uuid,
        name -> Text,
        description -> Text,
        disk_id -> Uuid,
        time_created -> Timestamptz,
        time_deleted -> Nullable<Timestamptz>,
    }
}

diesel::table! {
    image (id) {
        id -> Uuid,
        owner_id -> Uuid,
        name -> Text,
        description -> Text,
        os -> Text,
        version -> Text,
        volume_id -> Uuid,
        time_created -> Timestamptz,
        time_deleted -> Nullable<Timestamptz>,
    }
}

diesel::table! {
    network (id) {
        id -> Uuid,
        subnet -> Int8,
        prefix_length -> Int4,
        gateway -> Int8,
        first_address -> Int8,
        last_address -> Int8,
        dns_servers -> Array<Int8>,
    }
}

diesel::table! {
    network_interface (id) {
        id -> Uuid,
        instance_id -> Uuid,
        name -> Text,
        description -> Text,
        mac -> Int8,
        address -> Int8,
        time_created -> Timestamptz,
    }
}

diesel::table! {
    instance (id) {
        id -> Uuid,
        project_id -> Uuid,
        name -> Text,
        description -> Text,
        hostname -> Text,
        ncpus -> Int8,
        memory_bytes -> Int8,
        user_data -> Bytea,
        ssh_key_ids -> Array<Uuid>,
        boot_disk_id -> Nullable<Uuid>,
        auto_restart_policy -> Nullable<crate::enums::AutoRestartPolicyType>,
        time_created -> Timestamptz,
        time_modified -> Timestamptz,
        time_deleted -> Nullable<Timestamptz>,
        generation -> Int8,
        state -> crate::enums::InstanceStateType,
        intent -> crate::enums::InstanceIntentType,
        time_state_updated -> Timestamptz,
        active_vmm_id -> Nullable<Uuid>,
        target_vmm_id -> Nullable<Uuid>,
        restart_count -> Int4,
        time_last_auto_restarted -> Nullable<Timestamptz>,
        time_restart_due -> Nullable<Timestamptz>,
    }
}

diesel::table! {
    vmm (id) {
        id -> Uuid,
        instance_id -> Uuid,
        sled_id -> Uuid,
        generation -> Int8,
        state -> crate::enums::VmmStateType,
        time_state_updated -> Timestamptz,
        reason -> Nullable<Text>,
        stop_ordered -> Bool,
        lost_before_stop -> Bool,
        expunged -> Bool,
        time_held_until -> Nullable<Timestamptz>,
        migration_number -> Nullable<Int8>,
        unwind_to -> crate::enums::InstanceStateType,
        unwind_restart_count -> Int4,
        unwind_restart_due -> Nullable<Timestamptz>,
        time_created -> Timestamptz,
        time_deleted -> Nullable<Timestamptz>,
    }
}

diesel::table! {
    migration (id) {
        id -> Uuid,
        instance_id -> Uuid,
        number -> Int8,
        source_vmm_id -> Uuid,
        source_sled_id -> Uuid,
        source_state -> crate::enums::MigrationStateType,
        source_generation -> Int8,
        source_reason -> Nullable<Text>,
        time_source_updated -> Timestamptz,
        target_state -> crate::enums::MigrationStateType,
        target_generation -> Int8,
        target_address -> Nullable<Text>,
        time_created -> Timestamptz,
        time_deadline -> Timestamptz,
        time_finished -> Nullable<Timestamptz>,
    }
}

diesel::table! {
    reservation (vmm_id) {
        vmm_id -> Uuid,
        sled_id -> Uuid,
        silo_id -> Nullable<Uuid>,
        shard -> Int4,
        cpus -> Int8,
        memory_bytes -> Int8,
    }
}

diesel::table! {
    instance_event (id) {
        id -> Uuid,
        instance_id -> Uuid,
        time -> Timestamptz,
        kind -> Text,
        message -> Text,
    }
}

diesel::table! {
    nexus_lease (nexus_id) {
        nexus_id -> Uuid,
        internal_address -> Nullable<Text>,
        time_expires -> Timestamptz,
    }
}

diesel::table! {
    saga (id) {
        id -> Uuid,
        name -> Text,
        subject_id -> Uuid,
        params -> Jsonb,
        steps -> Jsonb,
        owner_id -> Uuid,
        request_id -> Nullable<Uuid>,
        generation -> Int8,
        state -> crate::enums::SagaStateType,
        log -> Jsonb,
        steps_done -> Int4,
        error -> Nullable<Text>,
        time_created -> Timestamptz,
        time_updated -> Timestamptz,
    }
}

diesel::table! {
    idempotency_key (id) {
        id -> Bytea,
        request_hash -> Bytea,
        object_id -> Uuid,
        answer -> Nullable<Jsonb>,
        time_created -> Timestamptz,
    }
}

diesel::allow_tables_to_appear_in_same_query!(
    sled_credential,
    access_token,
    dataset,
    disk,
    image,
    instance,
    migration,
    network,
    network_interface,
    nexus_lease,
    pool,
    project,
    quorum_sled,
    sled_time,
    role_assignment,
    saga,
    silo,
    silo_user,
    sled,
    snapshot,
    vmm,
    volume,
);
