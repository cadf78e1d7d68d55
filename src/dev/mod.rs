//! Local mode: a state folder that supplies the certificate, the token issuer and fake providers.

mod certificate;
mod error;
mod exports;
mod fake;
mod folder;
mod issuer;
mod profile;
mod signing;
mod trust;

use std::path::Path;
use std::sync::Arc;

pub use error::DevError;
pub use exports::Shell;
pub use fake::Fleet;
pub use folder::reset;
pub use profile::Profile;

use crate::arm::ArmPath;
use crate::config::auth::{Issuer, KeySource, TENANT_PLACEHOLDER};
use crate::config::subscriptions::Assignment;
use crate::config::tls::KeyPair;
use crate::config::value::HttpUrl;
use crate::config::{Config, StoreUrl};
use crate::pipeline::OpenRoutes;
use certificate::Authority;
use folder::{Access, Folder, Lock};
use issuer::{GRAPH_PATH, TokenIssuer};
use signing::SigningKey;

/// SDKs ask for tokens with these audiences whatever their endpoint is.
const AZURE_AUDIENCES: [&str; 2] = ["https://management.azure.com/", "https://management.core.windows.net/"];

/// Keeps the fakes running and the state folder locked.
pub struct Local {
    pub profile: Arc<Profile>,
    issuer: Arc<TokenIssuer>,
    authority: Authority,
    fakes: Fleet,
    /// Last, so that the fakes have closed their files when it is released.
    _lock: Lock,
}

/// Opens the state folder and completes `config` from it. The public URL must be known by now.
pub fn prepare(config: &mut Config, state_dir: &Path) -> Result<Local, DevError> {
    let folder = Folder::at(state_dir)?;
    let lock = folder.claim()?;
    let authority = Authority::open(&folder)?;
    trust::ensure_system_bundle(&folder)?;
    let key = SigningKey::open(&folder)?;
    folder.write(folder::JWKS, &key.key_set().to_string(), Access::Public)?;
    let profile = Arc::new(Profile::of(config, &folder)?);
    // A shell that ran `armgate env` before a reset still names this folder.
    profile.azure_cli_folder()?;
    let issuer = Arc::new(TokenIssuer::new(Arc::clone(&profile), key));
    let mut local = Local { profile, issuer, authority, fakes: Fleet::start()?, _lock: lock };
    local.apply(config)?;
    Ok(local)
}

impl Local {
    /// It follows every later [`Self::apply`].
    pub fn issuer(&self) -> Arc<dyn OpenRoutes> {
        self.issuer.clone()
    }

    /// Completes a freshly loaded `config`. A fake that it still declares keeps its address.
    pub fn apply(&mut self, config: &mut Config) -> Result<(), DevError> {
        let folder = &self.profile.folder;
        let profile = Profile::of(config, folder)?;
        if config.server.tls.is_none() && !config.server.plain_http {
            config.server.tls = Some(KeyPair::new(self.authority.issue(&config.server)?, None));
        }
        trust_issuer(config, &profile)?;
        config.store.get_or_insert_with(|| StoreUrl::Sqlite(folder.path(folder::STORE)));

        let root = ArmPath::from_id("/").map_err(DevError::failed("name the root scope"))?;
        config.role_assignments.extend(config.dev.principals.iter().filter_map(|principal| {
            let role = principal.role.clone()?;
            Some(Assignment { principal: principal.object_id.to_string(), role, scope: root.clone() })
        }));

        let cloud = fake::Cloud { suffixes: config.server.host_suffixes.clone(), tenant: profile.tenant };
        self.fakes.apply(&mut config.registry, &cloud, &folder.subfolder(folder::FAKES)?)?;
        profile.save()?;
        self.profile = Arc::new(profile);
        self.issuer.publish(Arc::clone(&self.profile), self.fakes.principals());
        Ok(())
    }
}

/// Ours come before any that the file adds, since discovery sends clients to the first.
fn trust_issuer(config: &mut Config, profile: &Profile) -> Result<(), DevError> {
    let (auth, keys) = (&mut config.auth, KeySource::File(profile.folder.path(folder::JWKS)));
    let name = profile.issuer(TENANT_PLACEHOLDER);
    auth.issuers
        .insert(0, Issuer { name, tenant: None, is_tenant_written: false, keys, token_file: None, roots: None });

    let scheme = config.server.public_url.as_ref().map_or("https", |url| url.scheme());
    auth.audiences.insert(0, profile.audience());
    auth.audiences.extend(config.server.alias_hosts.iter().map(|alias| format!("{scheme}://{alias}/")));
    auth.audiences.extend(AZURE_AUDIENCES.map(str::to_owned));

    let graph = HttpUrl::try_from([&profile.endpoint, GRAPH_PATH].concat());
    auth.graph_url.get_or_insert(graph.map_err(DevError::failed("name the Graph endpoint"))?);
    Ok(())
}

#[cfg(test)]
mod tests;
