//! Debian's FRR, in a namespace.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use tempfile::TempDir;

use crate::lab::*;

/// It is killed when dropped.
pub(super) struct Frr {
    _daemons: Vec<Process>,
    router: Namespace,
    folder: TempDir,
}

impl Frr {
    /// Starts zebra, and each of these daemons with its config.
    pub(super) fn start(router: &Namespace, daemons: &[(&str, &str)]) -> Self {
        let folder = TempDir::new().unwrap();
        // The daemons give up root.
        fs::set_permissions(&folder, fs::Permissions::from_mode(0o777)).unwrap();
        let path = folder.path().display();
        let start = |&(daemon, config): &(&str, &str)| {
            fs::write(folder.path().join(format!("{daemon}.conf")), format!("{config}\n")).unwrap();
            let process = router.spawn(&format!(
                "/usr/lib/frr/{daemon} -P 0 -f {path}/{daemon}.conf -i {path}/{daemon}.pid -z {path}/zserv \
                 --vty_socket {path} > {path}/{daemon}.log 2>&1"
            ));
            wait_for(daemon, || folder.path().join(format!("{daemon}.vty")).exists());
            process
        };
        let daemons = [("zebra", "")].iter().chain(daemons).map(start).collect();
        Self { _daemons: daemons, router: router.clone(), folder }
    }

    /// Runs lines of vtysh, and returns what it printed.
    #[track_caller]
    pub(super) fn vtysh(&self, lines: &[&str]) -> String {
        let commands: String = lines.iter().map(|line| format!(" -c '{line}'")).collect();
        self.router.sh(&format!("vtysh --vty_socket {:?}{commands}", self.folder.path()))
    }
}
