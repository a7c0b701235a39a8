//! The static, dynamic and irregular chains (RFC 5225 §6.5): an item for each header, from the outermost.

use super::reference::{Control, Header, Layout, PartialHeader};
use super::{csrc, ip_items, transport_items};
use crate::rohc::headers::extension::{Extension, Reach};
use crate::rohc::headers::{Builder, Kind, Network};
use crate::rohc::wire::{Reader, Writer, well_formed};
use crate::rohc::{Error, Profile, lsb};

impl Header<'_> {
    pub(crate) fn write_static_chain(self, out: &mut Writer<'_>) {
        self.layout.network.write_static(self.bytes, out, ip_items::write_static);
        transport_items::write_static(self, out);
    }
}

/// Starts a header in `out`. After the innermost IP header, only `trailing` extensions are in the chain.
pub(super) fn read_static<'a>(
    profile: Profile,
    trailing: fn(Extension) -> bool,
    reader: &mut Reader<'_>,
    out: &'a mut [u8],
) -> Result<PartialHeader<'a>, Error> {
    let mut builder = Builder::new(out);
    let network = Network::read_static(reader, &mut builder, ip_items::read_static, trailing)?;
    let layout = Layout { profile, network, csrc_count: 0 };
    well_formed(layout.follows_protocol())?;
    transport_items::read_static(profile, reader, &mut builder)?;
    debug_assert_eq!(builder.len(), layout.len());
    Ok(PartialHeader { out, layout, control: Control::default(), csrc_indexes: None })
}

pub(super) fn write_dynamic(
    header: Header<'_>,
    control: &Control,
    csrcs: Option<&csrc::Sender>,
    out: &mut Writer<'_>,
) {
    for (kind, item) in header.layout.network.items(header.bytes) {
        match kind {
            Kind::Extension(extension) => extension.write_dynamic(item, out),
            _ => ip_items::write_dynamic(item, kind, is_endpoint(header.layout, kind), control, out),
        }
    }
    transport_items::write_dynamic(header, control, csrcs, out);
}

pub(super) fn read_dynamic(partial: &mut PartialHeader<'_>, reader: &mut Reader<'_>) -> Result<(), Error> {
    partial.control = Control::default();
    for (kind, item) in partial.layout.network.items_mut(partial.out) {
        match kind {
            Kind::Extension(extension) => extension.read_dynamic(item, reader)?,
            _ => ip_items::read_dynamic(
                item,
                kind,
                is_endpoint(partial.layout, kind),
                &mut partial.control,
                reader,
            )?,
        }
    }
    transport_items::read_dynamic(partial, reader)
}

#[inline(always)]
pub(super) fn write_irregular(
    header: Header<'_>,
    control: &Control,
    outer_ip_flag: bool,
    reach: Reach,
    out: &mut Writer<'_>,
) {
    if header.layout.network.is_plain(header.bytes) {
        ip_items::write_irregular(header.bytes, Kind::Innermost, control, outer_ip_flag, out);
    } else {
        write_network_items(header, control, outer_ip_flag, reach, out);
    }
    transport_items::write_irregular(header, control, out);
}

#[inline(never)]
fn write_network_items(
    header: Header<'_>,
    control: &Control,
    outer_ip_flag: bool,
    reach: Reach,
    out: &mut Writer<'_>,
) {
    for (kind, item) in header.layout.network.items(header.bytes) {
        match kind {
            Kind::Extension(extension) => extension.write_irregular(item, reach, out),
            _ => ip_items::write_irregular(item, kind, control, outer_ip_flag, out),
        }
    }
}

#[inline]
pub(super) fn read_irregular(
    partial: &mut PartialHeader<'_>,
    outer_ip_flag: bool,
    reader: &mut Reader<'_>,
) -> Result<(), Error> {
    for (kind, item) in partial.layout.network.items_mut(partial.out) {
        match kind {
            Kind::Extension(extension) => extension.read_irregular(item, lsb::quarter, reader)?,
            _ => ip_items::read_irregular(item, kind, &partial.control, outer_ip_flag, reader)?,
        }
    }
    transport_items::read_irregular(partial, reader)
}

fn is_endpoint(layout: Layout, kind: Kind) -> bool {
    layout.profile == Profile::Ip && kind == Kind::Innermost
}
