-- A key is an id in folded case, so everything beneath a scope is one range of keys.
-- A doc is JSON. The other columns repeat what queries need of it.

CREATE TABLE settings (
    name  TEXT PRIMARY KEY,
    value TEXT NOT NULL
);

CREATE TABLE subscriptions (
    id     TEXT PRIMARY KEY,
    tenant TEXT NOT NULL,
    doc    TEXT NOT NULL
);
CREATE INDEX subscriptions_by_tenant ON subscriptions (tenant, id);

CREATE TABLE subscription_tags (
    id  TEXT PRIMARY KEY,
    doc TEXT NOT NULL
);

-- Predefined tags, by folded name.
CREATE TABLE tag_names (
    subscription TEXT NOT NULL,
    name         TEXT NOT NULL,
    doc          TEXT NOT NULL,
    PRIMARY KEY (subscription, name)
);

CREATE TABLE resource_groups (
    key TEXT PRIMARY KEY,
    doc TEXT NOT NULL
);

CREATE TABLE resources (
    key      TEXT PRIMARY KEY,
    type     TEXT NOT NULL,
    location TEXT NOT NULL,
    doc      TEXT NOT NULL
);
CREATE INDEX resources_by_type ON resources (type, location, key);

-- Role assignments and locks. The role is '{tenant}/{role id}', or '' for a lock.
CREATE TABLE attachments (
    key  TEXT PRIMARY KEY,
    role TEXT NOT NULL,
    doc  TEXT NOT NULL
);
CREATE INDEX attachments_by_role ON attachments (role, key);

CREATE TABLE custom_roles (
    tenant TEXT NOT NULL,
    id     TEXT NOT NULL,
    doc    TEXT NOT NULL,
    PRIMARY KEY (tenant, id)
);

CREATE TABLE jobs (
    id       TEXT PRIMARY KEY,
    kind     TEXT NOT NULL,
    subject  TEXT NOT NULL,
    due_at   BIGINT NOT NULL,
    fence    BIGINT NOT NULL,
    failures BIGINT NOT NULL,
    doc      TEXT NOT NULL
);
CREATE INDEX jobs_by_due ON jobs (due_at);
CREATE INDEX jobs_by_subject ON jobs (subject);

-- Polling links, operations and long continuation tokens.
CREATE TABLE expiring (
    key        TEXT PRIMARY KEY,
    expires_at BIGINT NOT NULL,
    doc        TEXT NOT NULL
);
CREATE INDEX expiring_by_time ON expiring (expires_at);
