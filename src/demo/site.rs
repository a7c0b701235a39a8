//! One of the demo's two sites, on either kind of network.

use std::io;
use std::sync::Arc;

use anyhow::Result;
use slimwire_control::{Config, Control};
use slimwire_dataplane::Dataplane;

use super::namespace::{Namespace, on_own_thread};

/// The hosts' end of a LAN.
pub(super) trait Cable {
    /// A packet for which there is no room is dropped, and so shows as lost.
    fn send(&mut self, packet: &[u8]);

    /// Gives `each` the IP packets that have arrived, without waiting.
    fn receive(&mut self, each: &mut dyn FnMut(&[u8])) -> io::Result<()>;
}

/// One router, still without links, and the way onto its LAN.
pub(super) struct Site {
    pub(super) dataplane: Arc<Dataplane>,
    pub(super) lan: Box<dyn Cable>,
    pub(super) namespace: Option<Namespace>,
}

impl Site {
    /// Gives the router its links, and serves its API.
    pub(super) fn control(&self, config: &str) -> Result<Control> {
        let (config, dataplane, namespace) =
            (Config::parse(config)?, self.dataplane.clone(), &self.namespace);
        // By then the API's socket is bound, on the user's host. Every later socket must be the router's.
        let move_in = |_: &_| {
            namespace.iter().for_each(|router| router.join().expect("it was entered before"));
            Ok(dataplane)
        };
        Ok(on_own_thread(|| Control::start(config, move_in))?)
    }
}
