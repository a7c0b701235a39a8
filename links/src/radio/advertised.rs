//! The contents of router advertisements, and how they follow a change of settings (RFC 6775 §7.2).

use std::collections::BTreeMap;
use std::net::Ipv6Addr;
use std::time::Duration;

use ipnet::Ipv6Net;
use slimwire_codecs::Time;
use slimwire_codecs::lowpan::mac::Address;
use slimwire_codecs::lowpan::{ContextId, Contexts};

use super::builder::IcmpBuilder;
use super::nd::{kind, option};
use super::settings::{MAX_PREFIXES, MTU, Settings};

/// The lifetime of the router and of contexts. It is the most that RFC 4861 §6.2.1 lets an ordinary host expect.
const LIFETIME: Duration = Duration::from_secs(9000);
// The defaults of RFC 4861 §6.2.1 and RFC 6775 §4.3.
pub(super) const PREFIX_VALID_SECONDS: u32 = 30 * 86_400;
pub(super) const PREFIX_PREFERRED_SECONDS: u32 = 7 * 86_400;
const BORDER_ROUTER_MINUTES: u16 = 10_000;
pub(super) const HOP_LIMIT: u8 = 64;
/// RFC 6775 §6: a border router is preferred to others.
const HIGH_PREFERENCE: u8 = 0b01 << 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Phase {
    /// Decompress-only, until the nodes have had time to learn it.
    Arriving,
    Active,
    /// Decompress-only, until the nodes have had time to stop using it.
    Leaving,
    /// Advertised with no lifetime, so that nodes that slept forget it too.
    Withdrawn,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Context {
    pub prefix: Ipv6Net,
    pub phase: Phase,
    pub created: Time,
    /// If its number once stood for another prefix, the ABRO version in which that changed.
    pub reassigned_in: Option<u32>,
}

pub(crate) struct Advertised {
    pub version: u32,
    pub contexts: BTreeMap<ContextId, Context>,
    withdrawn_prefixes: Vec<Ipv6Addr>,
    /// When to [`step`](Self::step).
    pub due: Time,
}

impl Advertised {
    /// Contexts are active from the start, since none is used towards a node before it has been advertised to it.
    pub(crate) fn new(settings: &Settings, version: u32) -> Self {
        let active =
            |prefix| Context { prefix, phase: Phase::Active, created: Time::ZERO, reassigned_in: None };
        let contexts = settings.contexts.iter().map(|(&id, &prefix)| (id, active(prefix))).collect();
        Self { version, contexts, withdrawn_prefixes: Vec::new(), due: Time::NEVER }
    }

    /// Starts the transition from `old` to `new`. Transitions in progress restart their delay.
    pub(crate) fn change(&mut self, now: Time, old: &Settings, new: &Settings, version: u32) {
        self.version = version;
        for (id, context) in &mut self.contexts {
            context.phase = match (context.phase, new.contexts.get(id) == Some(&context.prefix)) {
                (Phase::Leaving, true) => Phase::Arriving,
                (Phase::Arriving | Phase::Active, false) => Phase::Leaving,
                (phase, _) => phase,
            };
        }
        self.withdrawn_prefixes.splice(..0, old.prefixes.iter().map(Ipv6Net::network));
        self.withdrawn_prefixes.retain(|&old| !new.prefixes.iter().any(|prefix| prefix.network() == old));
        self.withdrawn_prefixes.truncate(MAX_PREFIXES);
        self.introduce(now, new);
    }

    /// Moves every change on by one phase.
    pub(crate) fn step(&mut self, now: Time, settings: &Settings) {
        self.version = self.version.saturating_add(1);
        if !self.is_changing() {
            self.contexts.retain(|_, context| context.phase != Phase::Withdrawn);
            self.withdrawn_prefixes.clear();
        }
        for context in self.contexts.values_mut() {
            context.phase = match context.phase {
                Phase::Arriving | Phase::Active => Phase::Active,
                Phase::Leaving | Phase::Withdrawn => Phase::Withdrawn,
            };
        }
        self.introduce(now, settings);
    }

    /// Adds the configured contexts whose numbers are free, and schedules the next step.
    fn introduce(&mut self, now: Time, settings: &Settings) {
        for (&id, &prefix) in &settings.contexts {
            let before = self.contexts.get(&id);
            if before.is_none_or(|context| context.phase == Phase::Withdrawn) {
                let reassigned_in = before.map(|_| self.version);
                self.contexts
                    .insert(id, Context { prefix, phase: Phase::Arriving, created: now, reassigned_in });
            }
        }
        self.due = if self.is_changing() {
            now + settings.context_delay
        } else if self.has(Phase::Withdrawn) || !self.withdrawn_prefixes.is_empty() {
            now + LIFETIME
        } else {
            Time::NEVER
        };
    }

    fn has(&self, phase: Phase) -> bool {
        self.contexts.values().any(|context| context.phase == phase)
    }

    fn is_changing(&self) -> bool {
        self.has(Phase::Arriving) || self.has(Phase::Leaving)
    }

    pub(crate) fn in_use(&self) -> impl Iterator<Item = (ContextId, &Context)> {
        self.contexts
            .iter()
            .filter(|(_, context)| context.phase != Phase::Withdrawn)
            .map(|(&id, it)| (id, it))
    }

    pub(crate) fn for_codec(&self) -> Contexts {
        let mut contexts = Contexts::default();
        for (id, context) in self.in_use() {
            match context.phase {
                Phase::Active => contexts.insert(id, context.prefix),
                _ => contexts.insert_decompress_only(id, context.prefix),
            }
        }
        contexts
    }

    pub(crate) fn build(&self, settings: &Settings, mac: Address, border_router: Ipv6Addr) -> IcmpBuilder {
        let mut builder = IcmpBuilder::new(kind::ROUTER_ADVERTISEMENT);
        let (lifetime, unspecified_timers) = (LIFETIME.as_secs() as u16, [0; 8]);
        builder.put(&[HOP_LIMIT, HIGH_PREFERENCE]).put(&lifetime.to_be_bytes()).put(&unspecified_timers);
        builder.link_address(option::SOURCE_LINK_ADDRESS, mac);
        builder.option(option::MTU, &[&[0, 0], &(MTU as u32).to_be_bytes()]);
        builder.border_router(border_router, self.version, BORDER_ROUTER_MINUTES);
        for prefix in &settings.prefixes {
            builder.prefix(prefix.network(), PREFIX_VALID_SECONDS, PREFIX_PREFERRED_SECONDS);
        }
        for &prefix in &self.withdrawn_prefixes {
            builder.prefix(prefix, 0, 0);
        }
        for (&id, context) in &self.contexts {
            let minutes = if context.phase == Phase::Withdrawn { 0 } else { lifetime / 60 };
            builder.context(id, context.prefix, context.phase == Phase::Active, minutes);
        }
        builder
    }
}
