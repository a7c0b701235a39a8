//! `[dataplane]`: the ports and cores of this host.

use std::collections::BTreeMap;

use serde::Deserialize;
use slimwire_dataplane::{Firewall, Settings, XdpMode};

use super::invalid::Invalid;
use super::rules::distinct;
use super::values::{Name, Rate};
use crate::text::excerpt;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct DataplaneTable {
    ports: Vec<String>,
    #[serde(default)]
    cores: Vec<u16>,
    #[serde(default)]
    port_rates: BTreeMap<String, Rate>,
    #[serde(default)]
    spin: bool,
    tun: Option<String>,
    #[serde(default)]
    firewall: Firewall,
    #[serde(default)]
    xdp: XdpMode,
    #[serde(default)]
    pub(crate) group: Name,
}

impl DataplaneTable {
    pub(super) fn check(&self) -> Result<(), Invalid> {
        for (place, port) in self.ports.iter().enumerate() {
            check_interface_name(port).map_err(|fault| fault.under(place).under("ports"))?;
        }
        for port in self.port_rates.keys() {
            check_interface_name(port).map_err(|fault| fault.under(port.as_str()).under("port_rates"))?;
        }
        let Settings { tun, .. } = self.settings();
        check_interface_name(&tun).map_err(|fault| fault.under("tun"))?;
        if self.ports.contains(&tun) {
            return Err(Invalid::at(
                "tun",
                format!("{tun} is among the ports"),
                "choose a name that is free",
            ));
        }
        distinct("ports", &self.ports)?;
        distinct("cores", &self.cores)
    }

    pub(crate) fn settings(&self) -> Settings {
        Settings {
            ports: self.ports.clone(),
            cores: self.cores.iter().map(|&core| core.into()).collect(),
            port_rates: self.port_rates.iter().map(|(port, rate)| (port.clone(), rate.0)).collect(),
            spin: self.spin,
            tun: self.tun.clone().unwrap_or(Settings::default().tun),
            firewall: self.firewall,
            xdp: self.xdp,
            state_folder: None,
        }
    }
}

pub(super) fn check_interface_name(name: &str) -> Result<(), Invalid> {
    let forbidden = |c: char| c.is_whitespace() || c.is_control() || "/:,%".contains(c);
    if (1..nix::libc::IFNAMSIZ).contains(&name.len())
        && !name.contains(forbidden)
        && !matches!(name, "." | "..")
    {
        return Ok(());
    }
    let fix = "write one name as `ip link` shows it, of at most 15 bytes";
    Err(Invalid::new(format!("\"{}\" cannot be the name of an interface", excerpt(name)), fix))
}
