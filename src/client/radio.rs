//! `slimwire radio`

use slimwire_control::Client;
use slimwire_control::view::radio::RadioNetwork;

use super::cells::one_line;
use super::daemon::Daemon;
use super::output::Output;
use crate::table::Table;
use crate::units::counted;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    daemon: Daemon,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Show a link's radios, DODAG and keys.
    Show { link: String },
    /// Start a global repair, in which every RPL node chooses its parent anew.
    Repair { link: String },
    /// Forget a node with its addresses, routes and frame counters.
    Forget { link: String, mac: String },
}

pub(crate) fn radio(args: &Args) -> anyhow::Result<()> {
    let client = args.daemon.client()?;
    let send = |method, link, rest: &str| {
        client.send(method, &format!("links/{}/{rest}", Client::escape(link)), None)
    };
    match &args.action {
        Action::Show { link } => args.output.show(|| send("GET", link, "radio"), describe),
        Action::Repair { link } => {
            args.output.done(&send("POST", link, "radio/repair")?, "started a global repair")
        }
        Action::Forget { link, mac } => {
            let answer = send("DELETE", link, &format!("nodes/{}", Client::escape(mac)))?;
            args.output.done(&answer, &format!("forgot {mac}"))
        }
    }
}

fn describe(network: RadioNetwork) -> String {
    let rpl = network.dodag.map_or("off".to_owned(), |it| {
        let routes = counted(it.routes as u64, "route");
        format!(
            "{} with {}, instance {}, DODAG {}, version {}, {routes}",
            it.mode, it.objective, it.instance, it.id, it.version
        )
    });
    let security = network.security.map_or("off".to_owned(), |it| {
        let error = it.error.map(|error| format!("\n{}", one_line(&error))).unwrap_or_default();
        format!(
            "level {}, key indexes {:?}, frame counter {}{error}",
            it.level, it.key_indexes, it.frame_counter
        )
    });
    let summary = format!("address: {}\nRPL: {rpl}\nsecurity: {security}\n", network.mac);
    if network.radios.is_empty() {
        return summary;
    }
    let mut table = Table::new(["radio", "state", "firmware", "last error"]);
    for radio in network.radios {
        let [firmware, error] =
            [radio.firmware, radio.last_error].map(|text| one_line(text.as_deref().unwrap_or("-")));
        table.row([radio.name, radio.state, firmware, error]);
    }
    format!("{summary}\n{table}")
}
