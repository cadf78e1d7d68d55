-- What a filter can find a listed resource or a group by. A term is its subscription's id and a hash.
CREATE TABLE search_terms (
    term TEXT NOT NULL,
    key  TEXT NOT NULL,
    PRIMARY KEY (term, key)
) WITHOUT ROWID;

-- How many things of one type carry one tag, or one tag name, in one subscription. Keys are in the order of the list.
CREATE TABLE tag_counts (
    key   TEXT PRIMARY KEY,
    total BIGINT NOT NULL,
    doc   TEXT NOT NULL
) WITHOUT ROWID;

-- Folded, and '' for all but role assignments.
ALTER TABLE attachments ADD COLUMN principal TEXT NOT NULL DEFAULT '';
CREATE INDEX attachments_by_principal ON attachments (principal, key);
