//! A context's id as the API spells it, such as `rohc-tx-0-17`.

use slimwire_dataplane::{Codec, ContextId, Direction};
use slimwire_links::Table;

use crate::view::word;

/// Where a radio link keeps its prefix contexts, whose ids are bare numbers.
pub(super) const PREFIX_TABLE: Table = Table { codec: Codec::Lowpan, direction: Direction::Tx };

pub(super) fn text(ContextId { lane, table, id }: ContextId) -> String {
    if (lane, table) == (0, PREFIX_TABLE) {
        return id.to_string();
    }
    format!("{}-{}-{lane}-{id}", word(table.codec), word(table.direction))
}

pub(super) fn parse(text: &str) -> Option<ContextId> {
    match text.split('-').collect::<Vec<_>>()[..] {
        [id] => Some(ContextId { lane: 0, table: PREFIX_TABLE, id: id.parse().ok()? }),
        [codec, direction, lane, id] => {
            let table = Table { codec: codec.parse().ok()?, direction: direction.parse().ok()? };
            Some(ContextId { lane: lane.parse().ok()?, table, id: id.parse().ok()? })
        }
        _ => None,
    }
}
