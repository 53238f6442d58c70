//! The client of an agent.

progenitor::generate_api!(
    spec = "openapi/sled.json",
    replace = {
        Error = crate::client::ErrorBody,
        Hostname = musher_common::Hostname,
        ListedVmm = crate::vmm::ListedVmm,
        VmmOrder = crate::vmm::VmmOrder,
        VmmReport = crate::vmm::VmmReport,
        VmmSpec = crate::vmm::VmmSpec,
    },
);
