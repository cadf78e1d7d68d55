//! Local mode: a state folder that supplies the certificate, the token issuer and fake providers.

mod certificate;
mod error;
mod exports;
mod fake;
mod folder;
mod profile;
mod signing;
mod trust;

use std::path::Path;

pub use error::DevError;
pub use exports::Shell;
pub use folder::reset;
pub use profile::Profile;

use crate::arm::ArmPath;
use crate::config::auth::{Issuer, KeySource, TENANT_PLACEHOLDER};
use crate::config::subscriptions::Assignment;
use crate::config::{Config, StoreUrl};
use certificate::Authority;
use fake::Fleet;
use folder::{Access, Folder, Lock};
use signing::SigningKey;

/// SDKs ask for tokens with these audiences whatever their endpoint is.
const AZURE_AUDIENCES: [&str; 2] = ["https://management.azure.com/", "https://management.core.windows.net/"];

/// Keeps the fakes running and the state folder locked.
pub struct Local {
    pub profile: Profile,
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
    folder.write(folder::JWKS, &SigningKey::open(&folder)?.key_set().to_string(), Access::Public)?;
    let mut local = Local { profile: Profile::of(config, &folder)?, authority, fakes: Fleet::start()?, _lock: lock };
    local.apply(config)?;
    Ok(local)
}

impl Local {
    /// Completes a freshly loaded `config`. A fake that it still declares keeps its address.
    pub fn apply(&mut self, config: &mut Config) -> Result<(), DevError> {
        let folder = &self.profile.folder;
        let profile = Profile::of(config, folder)?;
        if config.server.tls.is_none() && !config.server.plain_http {
            config.server.tls = Some(self.authority.issue(&config.server)?);
        }
        config.auth.issuers.push(Issuer {
            name: profile.issuer(TENANT_PLACEHOLDER),
            tenant: None,
            keys: KeySource::File(folder.path(folder::JWKS)),
            roots: None,
        });
        config.auth.audiences.push(profile.audience());
        config.auth.audiences.extend(AZURE_AUDIENCES.map(str::to_owned));
        config.store.get_or_insert_with(|| StoreUrl::Sqlite(folder.path(folder::STORE)));

        let root = ArmPath::from_id("/").map_err(DevError::failed("name the root scope"))?;
        config.role_assignments.extend(config.dev.principals.iter().filter_map(|principal| {
            let role = principal.role.clone()?;
            Some(Assignment { principal: principal.object_id.to_string(), role, scope: root.clone() })
        }));

        self.fakes.apply(&mut config.registry, &folder.subfolder(folder::FAKES)?)?;
        profile.save()?;
        self.profile = profile;
        Ok(())
    }
}

#[cfg(test)]
mod tests;
