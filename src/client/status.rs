//! `slimwire status`

use std::time::Instant;

use slimwire_control::view::{Status, Worker};
use slimwire_dataplane::RouterStatus;

use super::cells::{age, drops_table, traffic_table};
use super::daemon::Daemon;
use super::output::Output;
use crate::table::Table;
use crate::units::{count, counted};

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    daemon: Daemon,
}

pub(crate) fn status(args: &Args) -> anyhow::Result<()> {
    let client = args.daemon.client()?;
    let mut earlier = None;
    let render = |status: Status| {
        let text = render(&status, earlier.as_ref());
        earlier = Some((Instant::now(), status.workers));
        text
    };
    args.output.show(|| client.send("GET", "status", None), render)
}

fn render(status: &Status, earlier: Option<&(Instant, Vec<Worker>)>) -> String {
    let mut ports = Table::new(["port", "mode", ">queues", ">frames in", ">frames out", ">kernel drops"]);
    for port in &status.ports {
        let [queues, rx, tx, drops] =
            [port.queues as u64, port.rx_frames, port.tx_frames, port.kernel_drops].map(count);
        ports.row([port.name.clone(), port.mode.clone(), queues, rx, tx, drops]);
    }
    let mut workers = Table::new(["worker", ">core", ">packets", ">load", ">queued"]);
    for (number, worker) in status.workers.iter().enumerate() {
        // With --watch the load is since the previous refresh, and otherwise since the start.
        let before =
            earlier.and_then(|(then, workers)| Some((then.elapsed(), workers.get(number)?.busy_seconds)));
        let load = match before.filter(|&(_, busy)| busy <= worker.busy_seconds) {
            Some((elapsed, busy)) => (worker.busy_seconds - busy) / elapsed.as_secs_f64(),
            None => worker.busy_seconds / (status.uptime_seconds + 1) as f64,
        };
        let core = worker.core.map_or_else(|| "-".to_owned(), |core| core.to_string());
        let load = format!("{:.0}%", 100.0 * load.min(1.0));
        workers.row([number.to_string(), core, count(worker.packets), load, count(worker.queued as u64)]);
    }
    let stale = "the last reload was refused, so the file is not what runs; `slimwire reload` says why";
    let bypassed = status.bypassed_firewall.as_deref().map(RouterStatus::bypass_warning);
    let troubles = [
        bypassed.as_deref(),
        status.reload_failed.then_some(stale),
        status.store_trouble.as_deref(),
        status.usage_error.as_deref(),
    ];
    let troubles: String = troubles.into_iter().flatten().map(|line| format!("{line}\n")).collect();
    let path = status
        .kernel_path
        .as_ref()
        .map_or("fast path".into(), |reason| format!("kernel path, since {reason}"));
    let reasons =
        status.ports.iter().filter_map(|port| Some(format!("{}: {}\n", port.name, port.reason.as_ref()?)));
    let reasons: String = reasons.collect();
    let foreign =
        status.latest_foreign_frame.as_ref().map(|it| it.describe("foreign_frame")).unwrap_or_default();
    format!(
        "slimwire {}, running for {}; {} of {} up\nlinks take the {path}\n{troubles}\n{}\n{ports}{reasons}\n{workers}{}{foreign}",
        status.version,
        age(status.uptime_seconds as f64),
        count(status.links_up as u64),
        counted(status.links as u64, "link"),
        traffic_table(status.tx, status.rx),
        drops_table(&status.drops),
    )
}
