//! The link's radios. Each has a queue of plain packets and a [`Transceiver`](transceiver::Transceiver), which moves single frames.

mod interface;
mod serial;
mod slip;
mod spinel;
mod transceiver;
mod zep;

use std::collections::{BTreeMap, BTreeSet};
use std::net::{Ipv6Addr, SocketAddr};

use slimwire_codecs::Time;
use slimwire_codecs::lowpan::mac::{Address, Frame};
use slimwire_codecs::packet::Ip;

pub(super) use self::interface::{Delivery, Encoder};
use self::interface::{Driver, Interface};
use self::serial::{Protocol, SerialRadio};
use self::transceiver::Status;
pub(super) use self::transceiver::{Reception, Report};
pub(super) use self::zep::Conversation;
use self::zep::Zep;
use super::builder::IcmpBuilder;
use super::call::Call;
use super::info::RadioInfo;
use super::network::Capabilities;
use super::settings::{Attachment, Settings};
use crate::{Datagram, DropReason, Gauge, Setup, stream};

/// Beyond this many, the gateway that has been silent longest is forgotten until it speaks again.
const MAX_GATEWAYS: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum RadioId {
    /// An index into `Settings::radios`.
    Configured(u8),
    /// A ZEP gateway, which is known from its datagrams.
    Gateway(SocketAddr),
}

impl RadioId {
    pub(super) fn name(self, settings: &Settings) -> String {
        match self {
            Self::Configured(index) => settings.radios[usize::from(index)].to_string(),
            Self::Gateway(address) => address.to_string(),
        }
    }

    pub(super) fn from_name(name: &str, settings: &Settings) -> Option<Self> {
        let configured = || settings.radios.iter().position(|radio| radio.to_string() == name);
        name.parse()
            .ok()
            .map(Self::Gateway)
            .or_else(|| configured().map(|index| Self::Configured(index as u8)))
    }
}

pub(super) struct Radios {
    interfaces: BTreeMap<RadioId, Interface>,
    /// How many of them are configured. Those come first.
    configured: usize,
    schedule: Schedule,
    random: fastrand::Rng,
}

/// When each radio that has something to send can send it.
#[derive(Default)]
struct Schedule(BTreeSet<(Time, RadioId)>);

impl Schedule {
    fn update(&mut self, id: RadioId, interface: &mut Interface) {
        self.0.remove(&(interface.scheduled, id));
        interface.scheduled = interface.next_transmission();
        if interface.scheduled != Time::NEVER {
            self.0.insert((interface.scheduled, id));
        }
    }
}

impl Radios {
    pub(super) fn new(settings: &Settings, driver: Option<&dyn stream::Driver>, setup: &Setup) -> Self {
        let mut random = fastrand::Rng::with_seed(setup.seed);
        let open = |(radio, index): (&Attachment, u8)| {
            let serial = |device, protocol: Box<dyn Protocol>| {
                let stream = driver.map(|driver| driver.open(device, setup));
                Driver::Serial(Box::new(SerialRadio::new(
                    setup.name.clone(),
                    radio.to_string(),
                    stream,
                    protocol,
                )))
            };
            let driver = match radio {
                Attachment::Spinel(device) => serial(device, Box::<spinel::Spinel>::default()),
                Attachment::Slip(device) => serial(device, Box::<slip::SlipRadio>::default()),
                Attachment::Zep(server) => Driver::Zep(Zep::client_of(*server)),
            };
            (RadioId::Configured(index), Interface::new(driver, &mut random))
        };
        let interfaces = settings.radios.iter().zip(0..).map(open).collect();
        Self { interfaces, configured: settings.radios.len(), schedule: Schedule::default(), random }
    }

    /// The MAC address that a radio sends from.
    pub(super) fn mac(&self, id: RadioId, settings: &Settings) -> Address {
        self.interfaces.get(&id).map_or(settings.mac, |interface| interface.mac(settings))
    }

    pub(super) fn fixed_macs(&self) -> Vec<Address> {
        self.interfaces.values().take(self.configured).filter_map(|it| it.driver.fixed_mac()).collect()
    }

    /// How many configured radios are not ready.
    pub(super) fn down(&self) -> usize {
        self.interfaces.values().take(self.configured).filter(|it| it.driver.ready_at().is_none()).count()
    }

    /// Takes a ZEP datagram. Returns its radio, whether that is new, and the frame that it holds.
    pub(super) fn receive_zep(
        &mut self,
        call: &Call,
        settings: &Settings,
        arrival: Ip,
    ) -> Result<(RadioId, bool, Option<Reception>), DropReason> {
        let datagram = Datagram::open(arrival).filter(Datagram::is_intact).ok_or(DropReason::BadUdp)?;
        let (conversation, reception) = zep::parse(&datagram)?;
        let server = settings.radios.iter().position(|radio| *radio == Attachment::Zep(datagram.source));
        let id = server.map_or(RadioId::Gateway(datagram.source), |index| RadioId::Configured(index as u8));
        let is_new = !self.interfaces.contains_key(&id);
        if is_new {
            // A ZEP server's host is not thereby a gateway.
            let is_server_host =
                settings.zep_hosts().skip(settings.gateways.len()).any(|it| it == datagram.source.ip());
            if is_server_host && !settings.gateways.contains(&datagram.source.ip()) {
                return Err(DropReason::ForeignFrame);
            }
            self.add_gateway(call, conversation);
        }
        if let Some(interface) = self.interfaces.get_mut(&id)
            && let Driver::Zep(zep) = &mut interface.driver
        {
            zep.note(call.now, conversation, reception.as_ref());
            self.schedule.update(id, interface);
        }
        Ok((id, is_new, reception))
    }

    /// Adds a gateway, unless it is known.
    pub(super) fn add_gateway(&mut self, call: &Call, conversation: Conversation) {
        if self.interfaces.len() - self.configured >= MAX_GATEWAYS {
            let idlest =
                self.gateways().min_by_key(|(interface, zep)| (interface.has_work(), zep.last_heard));
            let idlest = idlest.map(|(_, zep)| zep.conversation);
            self.remove_gateways(call, |other| Some(other) == idlest);
        }
        let gateway = || Interface::new(Driver::Zep(Zep::gateway(call.now, conversation)), &mut self.random);
        self.interfaces.entry(RadioId::Gateway(conversation.remote)).or_insert_with(gateway);
    }

    pub(super) fn conversations(&self) -> impl Iterator<Item = Conversation> {
        self.gateways().map(|(_, zep)| zep.conversation)
    }

    fn gateways(&self) -> impl Iterator<Item = (&Interface, &Zep)> {
        self.interfaces.values().skip(self.configured).filter_map(|interface| match &interface.driver {
            Driver::Zep(zep) => Some((interface, zep)),
            Driver::Serial(_) => None,
        })
    }

    fn remove_gateways(&mut self, call: &Call, is_gone: impl Fn(Conversation) -> bool) {
        let is_gone = |id: &RadioId, interface: &mut Interface| matches!((id, &interface.driver), (RadioId::Gateway(_), Driver::Zep(zep)) if is_gone(zep.conversation));
        for (id, mut interface) in self.interfaces.extract_if(.., is_gone) {
            interface.discard(call, DropReason::UnknownGateway);
            self.schedule.update(id, &mut interface);
        }
    }

    pub(super) fn acknowledge(&mut self, call: &mut Call, settings: &Settings, id: RadioId, frame: &Frame) {
        if let Some(interface) = self.interfaces.get_mut(&id) {
            interface.driver.acknowledge(call, settings, frame);
        }
    }

    /// Queues a packet for one radio, whose air time is shared fairly among `owner`s.
    pub(super) fn enqueue(
        &mut self,
        call: &Call,
        id: RadioId,
        owner: Address,
        delivery: Delivery,
        packet: &[u8],
    ) {
        match self.interfaces.get_mut(&id) {
            None => call.dropped(DropReason::UnknownGateway),
            Some(interface) if interface.driver.ready_at().is_none() => call.dropped(DropReason::RadioDown),
            Some(interface) => {
                interface.push(call, owner, delivery, packet);
                self.schedule.update(id, interface);
            }
        }
    }

    /// Queues a link-local message for every radio that is up. `build` is given the MAC address of each.
    pub(super) fn send_through_all(
        &mut self,
        call: &Call,
        settings: &Settings,
        (destination, group): (Address, Ipv6Addr),
        build: impl Fn(Address) -> IcmpBuilder,
    ) {
        let delivery = Delivery { destination, forwarder: None, capabilities: Capabilities::default() };
        for (&id, interface) in self.interfaces.iter_mut().filter(|(_, it)| it.driver.ready_at().is_some()) {
            let own = interface.mac(settings);
            interface.push(call, Address::BROADCAST, delivery, build(own).finish(own.link_local(), group));
            self.schedule.update(id, interface);
        }
    }

    /// Polls the configured radios. Gateways need no polling, since their datagrams come to the lane.
    pub(super) fn poll(
        &mut self,
        call: &mut Call,
        settings: &Settings,
        reports: &mut Vec<(RadioId, Report)>,
    ) {
        for (&id, interface) in self.interfaces.iter_mut().take(self.configured) {
            interface.poll(call, settings, |report| reports.push((id, report)));
            self.schedule.update(id, interface);
        }
    }

    /// Gives a frame to each radio that is ready for one.
    pub(super) fn transmit(&mut self, call: &mut Call, encoder: &mut Encoder) {
        while let Some(&(due, id)) = self.schedule.0.first()
            && due <= call.now
            && encoder.is_ready()
            && let Some(interface) = self.interfaces.get_mut(&id)
        {
            interface.transmit(call, encoder);
            self.schedule.update(id, interface);
        }
    }

    pub(super) fn deadline(&self, can_transmit: bool) -> Time {
        let transmission =
            self.schedule.0.first().filter(|_| can_transmit).map_or(Time::NEVER, |&(due, _)| due);
        self.interfaces
            .values()
            .take(self.configured)
            .map(|it| it.driver.deadline())
            .fold(transmission, Time::min)
    }

    /// Frees the memory that a burst took, and reports the gauges.
    pub(super) fn tidy(&mut self, call: &Call) {
        let queued: usize = self.interfaces.values_mut().map(Interface::tidy).sum();
        let counters = call.out.counters();
        counters.set_gauge(Gauge::Gateways, (self.interfaces.len() - self.configured) as u64);
        counters.set_gauge(Gauge::QueuedBytes, queued as u64);
        if self.configured > 0 {
            counters.set_gauge(Gauge::RadiosDown, self.down() as u64);
        }
    }

    pub(super) fn reconfigure(&mut self, call: &mut Call, old: &Settings, new: &Settings) {
        self.remove_gateways(call, |conversation| !conversation.is_allowed_by(new));
        if (old.channel, old.tx_power, old.port) != (new.channel, new.tx_power, new.port) {
            self.interfaces
                .values_mut()
                .take(self.configured)
                .for_each(|it| it.driver.reconfigure(call, new));
        }
    }

    pub(super) fn close(&mut self, call: &Call) {
        self.interfaces.values_mut().for_each(|interface| interface.discard(call, DropReason::LinkDown));
        self.schedule.0.clear();
    }

    /// Describes the configured radios.
    pub(super) fn info(&self, settings: &Settings) -> Vec<RadioInfo> {
        let describe = |(id, interface): (&RadioId, &Interface)| {
            let Status { state, last_error, firmware } = interface.driver.status();
            RadioInfo { name: id.name(settings), mac: interface.mac(settings), state, last_error, firmware }
        };
        self.interfaces.iter().take(self.configured).map(describe).collect()
    }
}
