-- A key outside any subscription starts with '/tenants/{tenant}', here and in attachments and deployments.

-- Management groups, and the subscriptions that do not lie in the root. A subscription's doc is null.
CREATE TABLE hierarchy (
    key    TEXT PRIMARY KEY,
    parent TEXT NOT NULL,
    doc    TEXT NOT NULL
);

-- Policy definitions and sets. A set's members are digests of their keys. Assignments and exemptions are attachments.
CREATE TABLE policy_definitions (
    key     TEXT PRIMARY KEY,
    tenant  TEXT NOT NULL,
    members TEXT NOT NULL,
    doc     TEXT NOT NULL
);
CREATE INDEX policy_sets ON policy_definitions (tenant) WHERE members <> '';

-- Keys sort by time. The other columns are hashes of what a filter can ask for, with the subscription; 0 is none.
CREATE TABLE activity (
    key            TEXT PRIMARY KEY,
    by_owner       BIGINT NOT NULL,
    by_group       BIGINT NOT NULL,
    by_resource    BIGINT NOT NULL,
    by_provider    BIGINT NOT NULL,
    by_caller      BIGINT NOT NULL,
    by_correlation BIGINT NOT NULL,
    by_status      BIGINT NOT NULL,
    doc            TEXT NOT NULL,
    events         TEXT NOT NULL
);
CREATE INDEX activity_by_owner ON activity (by_owner, key) WHERE by_owner <> 0;
CREATE INDEX activity_by_group ON activity (by_group, key) WHERE by_group <> 0;
CREATE INDEX activity_by_resource ON activity (by_resource, key) WHERE by_resource <> 0;
CREATE INDEX activity_by_provider ON activity (by_provider, key) WHERE by_provider <> 0;
CREATE INDEX activity_by_caller ON activity (by_caller, key) WHERE by_caller <> 0;
CREATE INDEX activity_by_correlation ON activity (by_correlation, key) WHERE by_correlation <> 0;
CREATE INDEX activity_by_status ON activity (by_status, key) WHERE by_status <> 0;
