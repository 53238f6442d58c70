//! The client of Nexus's internal API.

progenitor::generate_api!(
    spec = "openapi/internal.json",
    replace = {
        Error = crate::client::ErrorBody,
        SledRegistration = crate::internal::SledRegistration,
        VmmReport = crate::vmm::VmmReport,
    },
);
