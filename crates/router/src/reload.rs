//! Taking a new config while the router runs.

use crate::parts::Parts;
use crate::state::blocking;
use crate::{Config, Error, Router};

/// What a reload did.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Reloaded {
    /// One line for each, such as "started service blog".
    pub changes: Vec<String>,
    /// The keys that differ from those in effect, and take effect only at the next start.
    pub needs_restart: Vec<String>,
}

impl Router {
    /// Applies what differs in the client ports, proxies, services, forwards and names. The
    /// connections of all that has not changed go on.
    ///
    /// If the config or anything that it names is bad, nothing changes.
    pub async fn reload(&self, config: Config) -> Result<Reloaded, Error> {
        let parts =
            self.parts.as_ref().ok_or_else(|| Error::new("this router serves no clients"))?;
        let config = blocking(move || config.check_named_files().map(|()| config)).await?;
        let changes = parts.apply(&config).await?;
        let mut reloaded = Reloaded { changes, needs_restart: parts.first.restart_keys(&config) };
        self.apply_bandwidth(parts, &config, &mut reloaded);
        Ok(reloaded)
    }

    /// The one place where a new `bandwidth.limit` takes effect.
    fn apply_bandwidth(&self, parts: &Parts, config: &Config, reloaded: &mut Reloaded) {
        let limit = config.bandwidth_limit();
        if parts.tell_bandwidth(limit) {
            reloaded.changes.push("changed the bandwidth limit".into());
        }
        // The published class is set at the start.
        if limit != parts.first.bandwidth_limit() {
            reloaded.needs_restart.push("bandwidth.limit".into());
        }
    }
}
