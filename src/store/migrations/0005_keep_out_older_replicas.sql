-- A replica of an older format that is still running would enforce no policy and keep no activity log. Without these
-- columns it can look up no subscription and no tenant, and claim no job.
ALTER TABLE subscription_tags RENAME COLUMN doc TO tags;
ALTER TABLE subscriptions RENAME COLUMN tenant TO tenant_id;
ALTER TABLE jobs RENAME COLUMN failures TO failed_steps;
