//! The namespaces that the gateway answers itself.

use super::path::{AUTHORIZATION, FEATURES, MANAGEMENT, RESOURCES};

pub struct BuiltIn {
    pub key: &'static str,
    pub namespace: &'static str,
    /// Any version is accepted. These, newest first, are for clients that look one up.
    pub types: &'static [(&'static str, &'static [&'static str])],
}

const RESOURCE_VERSIONS: &[&str] = &["2025-04-01", "2024-11-01", "2022-09-01", "2021-04-01"];
const FEATURE_VERSIONS: &[&str] = &["2021-07-01"];
const POLICY_VERSIONS: &[&str] = &["2025-03-01", "2023-04-01", "2021-06-01"];
const MANAGEMENT_VERSIONS: &[&str] = &["2023-04-01", "2021-04-01", "2020-05-01"];
const SUBSCRIPTION_VERSIONS: &[&str] = &["2022-12-01", "2021-01-01"];

pub static BUILT_IN: [BuiltIn; 4] = [
    BuiltIn {
        key: RESOURCES,
        namespace: "Microsoft.Resources",
        types: &[
            ("deployments", RESOURCE_VERSIONS),
            ("deployments/operations", RESOURCE_VERSIONS),
            ("providers", RESOURCE_VERSIONS),
            ("resourceGroups", RESOURCE_VERSIONS),
            ("resources", RESOURCE_VERSIONS),
            ("subscriptions", SUBSCRIPTION_VERSIONS),
            ("subscriptions/locations", SUBSCRIPTION_VERSIONS),
            ("subscriptions/resourceGroups", RESOURCE_VERSIONS),
            ("subscriptions/tagNames", RESOURCE_VERSIONS),
            ("tags", RESOURCE_VERSIONS),
            ("tenants", SUBSCRIPTION_VERSIONS),
        ],
    },
    BuiltIn {
        key: AUTHORIZATION,
        namespace: "Microsoft.Authorization",
        types: &[
            ("locks", &["2020-05-01", "2016-09-01"]),
            ("policyAssignments", POLICY_VERSIONS),
            ("policyDefinitions", POLICY_VERSIONS),
            ("policyExemptions", &["2022-07-01-preview"]),
            ("policySetDefinitions", POLICY_VERSIONS),
            ("providerOperations", &["2022-04-01"]),
            ("roleAssignments", &["2022-04-01"]),
            ("roleDefinitions", &["2022-05-01-preview", "2022-04-01"]),
        ],
    },
    BuiltIn {
        key: FEATURES,
        namespace: "Microsoft.Features",
        types: &[
            ("featureProviders", FEATURE_VERSIONS),
            ("featureProviders/subscriptionFeatureRegistrations", FEATURE_VERSIONS),
            ("features", FEATURE_VERSIONS),
            ("providers", FEATURE_VERSIONS),
        ],
    },
    BuiltIn {
        key: MANAGEMENT,
        namespace: "Microsoft.Management",
        types: &[("managementGroups", MANAGEMENT_VERSIONS), ("managementGroups/subscriptions", MANAGEMENT_VERSIONS)],
    },
];
