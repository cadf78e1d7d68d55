-- Positions sort newest first.
CREATE TABLE deployments (
    key      TEXT PRIMARY KEY,
    scope    TEXT NOT NULL,
    position TEXT NOT NULL,
    doc      TEXT NOT NULL
);
CREATE INDEX deployments_by_scope ON deployments (scope, position);
CREATE INDEX deployments_by_position ON deployments (position);

-- What is large or numerous stands apart, so that a step writes only its own operation.
CREATE TABLE deployment_parts (
    key  TEXT NOT NULL,
    part TEXT NOT NULL,
    doc  TEXT NOT NULL,
    PRIMARY KEY (key, part)
);
