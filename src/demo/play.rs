//! The hosts and sensors: they send, and compare every packet that arrives.

use std::net::{IpAddr, Ipv6Addr};
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use slimwire_codecs::Time;
use slimwire_codecs::lowpan::{mac, zep};
use slimwire_codecs::packet::Ip;
use slimwire_dataplane::{self as dataplane, LinkState};
use slimwire_links::Datagram;
use slimwire_links::radio::simulation::{self, Gateway, Reaction};
use slimwire_traffic::check::{Ledger, Report};
use slimwire_traffic::synthetic::{
    Hosts, Logs, Sensor, Snmp, Tcp, TcpRole, Traffic, TunnelKind, Tunnelled, Voice, VoiceCodec,
};

use super::plan::{
    BRANCH, CELL_SITE, GATEWAY, HUB, PAN, POLLED_SITE, POLLING_CONNECTIONS, SENSOR_SERVER, SENSORS,
    SIDE_TRUNKS, SMALL_SITE, SMALL_SITE_CALLS, SNMP_AGENTS, VOLTE_CALLS,
};
use super::savings;
use super::site::Site;
use crate::units::{count, percent_saved};

const FIRST_SENSOR_EUI: u64 = 0x0211_2233_4455_6601;

const TICK: Duration = Duration::from_millis(1);
const BETWEEN_CHORES: Duration = Duration::from_millis(250);
/// For the links to come up, and for packets to arrive on a busy machine.
const PATIENCE: Duration = Duration::from_secs(20);
/// With this many packets under way, the hosts wait, so that a stall of the machine overflows no queue.
const WINDOW: u64 = 200;
/// When nothing has arrived for this long, the packets under way are not waited for.
const SILENCE: Duration = Duration::from_secs(3);

pub(super) struct Outcome {
    pub(super) sent: u64,
    pub(super) lost: u64,
    pub(super) wrong: u64,
    pub(super) repeated: u64,
    /// The sensors' readings, and what 6LoWPAN made of them.
    pub(super) radio: dataplane::Traffic,
}

pub(super) struct Play<'a> {
    /// The branch, then the hub.
    sites: [Site; 2],
    sensors: simulation::Site,
    traffic: Traffic,
    across_trunk: Ledger,
    from_sensors: Ledger,
    radio: dataplane::Traffic,
    given_up: u64,
    last_arrival: Time,
    clock: Instant,
    interrupted: &'a AtomicBool,
}

impl<'a> Play<'a> {
    pub(super) fn new(sites: [Site; 2], calls: usize, interrupted: &'a AtomicBool) -> Self {
        let outbound = Hosts::new(BRANCH.hosts[0], HUB.hosts[0]);
        let voice = Voice { expedited: true, ..Voice::default() };
        let polling = Tcp { role: TcpRole::Polling, timestamps: false, interval: Duration::from_millis(20) };
        let mut traffic = Traffic::new(1);
        traffic.add(calls, outbound, &voice).add(calls, outbound.reversed(), &voice);
        let small_site = SMALL_SITE.outbound();
        traffic.add(SMALL_SITE_CALLS, small_site, &voice).add(
            SMALL_SITE_CALLS,
            small_site.reversed(),
            &voice,
        );
        traffic.add(SNMP_AGENTS, POLLED_SITE.outbound(), &Snmp { interval: Duration::from_millis(50) });
        // GSM's payloads have the 33 bytes of AMR-WB's at 12.65 kbit/s.
        let volte =
            Tunnelled::new(Voice { codec: VoiceCodec::Gsm, ..voice }, TunnelKind::GtpU, CELL_SITE.outbound());
        traffic.add(VOLTE_CALLS, Hosts::EXAMPLE_V6, &volte);
        traffic.add(POLLING_CONNECTIONS, outbound, &polling);
        traffic.add(2, outbound, &Logs { interval: Duration::from_millis(20) });

        let gateway = Gateway::new((GATEWAY, zep::PORT).into(), (BRANCH.lan.addr(), zep::PORT).into(), PAN);
        Self {
            sites,
            sensors: simulation::Site::new(gateway, (FIRST_SENSOR_EUI..).take(SENSORS)),
            traffic,
            across_trunk: Ledger::new(2),
            from_sensors: Ledger::new(1),
            radio: dataplane::Traffic::default(),
            given_up: 0,
            last_arrival: Time::ZERO,
            clock: Instant::now(),
            interrupted,
        }
    }

    /// Without a duration, it runs until it is interrupted.
    pub(super) fn run(mut self, duration: Option<Duration>) -> Result<Outcome> {
        self.await_links()?;
        let addresses: Vec<Ipv6Addr> = self.sensors.registered().collect();
        for address in addresses {
            self.traffic.add(
                1,
                Hosts::new(address.into(), SENSOR_SERVER),
                &Sensor { interval: Duration::from_millis(500) },
            );
        }
        self.send_for(duration)?;
        while self.under_way() > 0 {
            self.tick()?;
        }
        let sum =
            |field: fn(Report) -> u64| field(self.across_trunk.report()) + field(self.from_sensors.report());
        Ok(Outcome {
            sent: sum(|report| report.sent),
            lost: sum(|report| report.lost),
            wrong: sum(|report| report.wrong),
            repeated: sum(|report| report.repeated),
            radio: self.radio,
        })
    }

    /// Waits until both ends of each trunk are up, and every sensor has found the router and registered.
    fn await_links(&mut self) -> Result<()> {
        let is_up = |site: &Site, far| {
            site.dataplane.link_status(far).is_some_and(|link| link.state == LinkState::Up)
        };
        let mut next_solicitation = Time::ZERO;
        while !self.is_interrupted() {
            let has_trunk = is_up(&self.sites[0], HUB.name)
                && is_up(&self.sites[1], BRANCH.name)
                && self.sites.iter().all(|site| SIDE_TRUNKS.iter().all(|side| is_up(site, side.name)));
            if has_trunk && self.sensors.registered().count() == SENSORS {
                break;
            }
            let missing =
                if has_trunk { "the sensors did not register" } else { "the trunk did not come up" };
            ensure!(self.clock.elapsed() < PATIENCE, "{missing}");
            if self.now() >= next_solicitation {
                self.sensors.solicit().iter().for_each(|packet| self.sites[0].lan.send(packet));
                next_solicitation = self.now() + Duration::from_secs(1);
            }
            self.tick()?;
        }
        Ok(())
    }

    fn send_for(&mut self, duration: Option<Duration>) -> Result<()> {
        let (start, end) = (self.now(), duration.map_or(Time::NEVER, |duration| Time::ZERO + duration));
        let (progress, mut next_chores) = (progress_line(duration)?, start);
        while self.traffic.due() < end && !self.is_interrupted() {
            let played = Time::ZERO + self.now().since(start);
            while self.traffic.due() < played.min(end) && self.under_way() < WINDOW {
                self.send_next();
            }
            self.tick()?;
            if self.now() >= next_chores {
                next_chores = self.now() + BETWEEN_CHORES;
                self.do_chores(&progress)?;
            }
        }
        Ok(())
    }

    fn send_next(&mut self) {
        let now = self.now();
        if self.under_way() == 0 {
            self.last_arrival = now;
        }
        let Some(packet) = self.traffic.next_by(Time::NEVER) else { return };
        match Ip::new(packet.bytes).map(Ip::source) {
            Some(IpAddr::V6(_)) => {
                self.from_sensors.sent(now, packet.bytes);
                self.radio.packets += 1;
                self.radio.plain_bytes += packet.bytes.len() as u64;
                for wrapped in self.sensors.send(packet.bytes) {
                    self.radio.wire_bytes += lowpan_len(&wrapped).unwrap_or(0) as u64;
                    self.sites[0].lan.send(&wrapped);
                }
            }
            source => {
                self.across_trunk.sent(now, packet.bytes);
                self.sites[usize::from(source.is_some_and(|source| HUB.hosts.contains(&source)))]
                    .lan
                    .send(packet.bytes);
            }
        }
    }

    /// Sleeps a moment, and then takes what has arrived.
    fn tick(&mut self) -> Result<()> {
        thread::sleep(TICK);
        let (now, mut replies) = (self.now(), Vec::new());
        for site in &mut self.sites {
            site.lan.receive(&mut |packet| {
                self.last_arrival = now;
                match Ip::new(packet).map(Ip::destination) {
                    Some(GATEWAY) => {
                        if let Reaction::Replies(packets) = self.sensors.receive(now, packet) {
                            replies.extend(packets);
                        }
                    }
                    Some(SENSOR_SERVER) => self.from_sensors.arrived(now, packet),
                    _ => self.across_trunk.arrived(now, packet),
                }
            })?;
        }
        replies.iter().for_each(|packet| self.sites[0].lan.send(packet));
        if now.since(self.last_arrival) > SILENCE {
            self.given_up = self.outstanding();
        }
        Ok(())
    }

    fn do_chores(&mut self, progress: &ProgressBar) -> Result<()> {
        self.sites.iter().try_for_each(|site| site.dataplane.health())?;
        // Measured from the last arrival, so that a process that was suspended forgets nothing under way.
        let long_ago = Time::ZERO + self.last_arrival.since(Time::ZERO).saturating_sub(PATIENCE);
        [&mut self.across_trunk, &mut self.from_sensors]
            .into_iter()
            .for_each(|ledger| ledger.forget_before(long_ago));

        let (trunk, report) = (savings::trunk_traffic(&self.sites[0].dataplane), self.across_trunk.report());
        let (checked, saved) = (count(report.arrived), percent_saved(trunk.plain_bytes, trunk.wire_bytes));
        progress.set_position(self.traffic.due().since(Time::ZERO).as_millis() as u64);
        progress.set_message(format!("{checked} packets checked, {} wrong, {saved:.1}% saved", report.wrong));
        Ok(())
    }

    fn outstanding(&self) -> u64 {
        self.across_trunk.outstanding() + self.from_sensors.outstanding()
    }

    fn under_way(&self) -> u64 {
        self.outstanding().saturating_sub(self.given_up)
    }

    fn now(&self) -> Time {
        Time::ZERO + self.clock.elapsed()
    }

    fn is_interrupted(&self) -> bool {
        self.interrupted.load(Ordering::Relaxed)
    }
}

/// The length of the radio frame in a gateway's packet, less the MAC header that any packet would need.
fn lowpan_len(wrapped: &[u8]) -> Option<usize> {
    match zep::Message::parse(Datagram::open(Ip::new(wrapped)?)?.payload) {
        Ok(zep::Message::Data(data)) => Some(mac::Frame::parse(data.frame).ok()?.payload.len()),
        _ => None,
    }
}

/// It shows only on a terminal.
fn progress_line(duration: Option<Duration>) -> Result<ProgressBar> {
    let (line, template) = match duration {
        Some(duration) => (ProgressBar::new(duration.as_millis() as u64), "{bar:20} {elapsed}  {msg}"),
        None => (ProgressBar::new_spinner(), "{spinner} {elapsed}  {msg}; Ctrl-C ends it"),
    };
    Ok(line.with_style(ProgressStyle::with_template(template)?).with_finish(ProgressFinish::AndClear))
}
