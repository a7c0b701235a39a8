//! `slimwire profiles`

use slimwire_control::view::{self, ProfileStatus};

use super::tables::{self, Args, setting};
use crate::table::Table;
use crate::units;

pub(crate) fn profiles(args: &Args) -> anyhow::Result<()> {
    tables::run(args, "profile", list, |status, _| {
        format!("used by {}\n", units::counted(status.links as u64, "link"))
    })
}

fn list(profiles: Vec<view::Table<ProfileStatus>>) -> String {
    let mut table = Table::new(["profile", "rohc", "vj", "ipcomp", ">hold", ">max contexts", ">links"]);
    for profile in profiles {
        let [rohc, vj, ipcomp, hold, most] =
            ["rohc", "vj", "ipcomp", "hold", "max_contexts"].map(|key| setting(&profile, key));
        table.row([profile.name, rohc, vj, ipcomp, hold, most, units::count(profile.status.links as u64)]);
    }
    table.to_string()
}
