//! The keys that say which packets a link carries: `prefixes`, `routes` and `interface`.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::link_type::LinkType;
use super::take;
use crate::config::dataplane::check_interface_name;
use crate::config::invalid::Invalid;
use crate::config::reader::Fields;
use crate::config::rules::{distinct, sized};

const MAX_PREFIXES: usize = 4096;

#[derive(Debug, Serialize)]
pub(super) struct Routing {
    routes: Option<Routes>,
    pub(super) interface: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Routes {
    Kernel,
}

impl Routing {
    /// Removes its keys from a link's table, and leaves `prefixes` for the link's type to read.
    pub(super) fn take(fields: &mut Fields) -> Result<Self, Invalid> {
        let routing = Self { routes: take(fields, "routes")?, interface: take(fields, "interface")? };
        if routing.routes.is_some() || routing.interface.is_some() {
            let prefixes = fields.entry("prefixes").or_insert(Value::Null);
            if prefixes.is_null() {
                *prefixes = Value::Array(Vec::new());
            }
        }
        Ok(routing)
    }

    pub(super) fn check(&self, link: &dyn LinkType) -> Result<(), Invalid> {
        let prefixes = link.prefixes();
        if let Some(name) = &self.interface {
            check_interface_name(name).map_err(|fault| fault.under("interface"))?;
        }
        if self.routes.is_some() && !prefixes.is_empty() {
            let fix = "remove `prefixes`, so that the kernel's routes decide, or remove `routes`";
            return Err(Invalid::at("routes", "a link cannot have both `routes` and `prefixes`", fix));
        }
        let has_peer = link.far_end().0 == "peer";
        match (&self.routes, &self.interface) {
            (Some(_), None) if !has_peer => {
                let fix = "give the link an `interface` to route to, or use `prefixes`";
                return Err(Invalid::at("routes", "this link has no peer that a route could lead to", fix));
            }
            // IPComp in transport mode recognises its far end by them.
            _ if link.far_end().0 == "prefixes" => {
                sized("prefixes", prefixes, MAX_PREFIXES, "networks of hosts")?
            }
            (Some(_), _) | (_, Some(_)) if prefixes.is_empty() => {}
            _ => sized("prefixes", prefixes, MAX_PREFIXES, "networks that lie behind the far end")?,
        }
        if let Some(place) =
            prefixes.iter().position(|it| it.0.addr().is_multicast() && it.0.broadcast().is_multicast())
        {
            let cause = format!("{} is multicast, which a link does not take by prefix", prefixes[place]);
            let fix = "remove it, give the link an `interface`, and route multicast to that";
            return Err(Invalid::new(cause, fix).under(place).under("prefixes"));
        }
        distinct("prefixes", prefixes)
    }
}
