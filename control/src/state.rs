//! The folder for the daemon's persistent state.

use std::path::PathBuf;

/// systemd sets the variable from the unit's `StateDirectory`.
pub(crate) fn folder() -> PathBuf {
    std::env::var_os("STATE_DIRECTORY").unwrap_or("/var/lib/slimwire".into()).into()
}
