//! The text of a config, cut at its table headers, so that a change parses and prints one table, not 10,000.

use toml_edit::{Document, DocumentMut, Item, Table, TomlError};

use super::{Edit, edit};
use crate::config::Section;

pub(super) struct Pieces {
    pieces: Vec<Piece>,
    /// False if some profile or link is not one run of lines under a header. The text is then one piece.
    is_cut: bool,
}

type Owner = Option<(Section, String)>;

/// Whole lines that are TOML by themselves.
struct Piece {
    /// The profile or link that they hold, with the comments above it.
    owner: Owner,
    text: String,
}

/// A piece that replaces the one at `place`, or follows the last.
pub(super) struct Revision {
    place: usize,
    piece: Piece,
}

impl Pieces {
    pub(super) fn new(document: &Document<&str>) -> Self {
        let (text, cuts) = (document.raw(), cuts(document));
        let is_cut = cuts.is_some();
        let mut end = text.len();
        let backwards =
            [(0, None)].into_iter().chain(cuts.into_iter().flatten()).rev().map(|(start, owner)| Piece {
                owner,
                text: text[start..std::mem::replace(&mut end, start)].to_owned(),
            });
        let mut pieces: Vec<_> = backwards.collect();
        pieces.reverse();
        Self { pieces, is_cut }
    }

    pub(super) fn revise(&self, edit: &Edit<'_>) -> Result<Revision, TomlError> {
        let owner = Some((edit.section, edit.name.to_string())).filter(|_| self.is_cut);
        let found = self.pieces.iter().position(|piece| piece.owner == owner);
        let mut document = found.map_or(Ok(DocumentMut::new()), |place| self.pieces[place].text.parse())?;
        edit::apply(&mut document, edit);
        let text = format!("{}{document}", if found.is_none() && edit.fields.is_some() { "\n" } else { "" });
        let piece = Piece { owner: owner.filter(|_| edit.fields.is_some()), text };
        Ok(Revision { place: found.unwrap_or(self.pieces.len()), piece })
    }

    /// The whole text, as it would be with a revision.
    pub(super) fn text_with(&self, Revision { place, piece }: &Revision) -> String {
        let pieces = self.pieces[..*place].iter().chain([piece]).chain(self.pieces.iter().skip(place + 1));
        pieces.map(|piece| piece.text.as_str()).collect()
    }

    pub(super) fn accept(&mut self, Revision { place, piece }: Revision) {
        let replaced = place..self.pieces.len().min(place + 1);
        let is_needed = !(self.is_cut && piece.text.is_empty());
        self.pieces.splice(replaced, is_needed.then_some(piece));
    }
}

/// Where each piece starts, in order, and which table it holds.
fn cuts(document: &Document<&str>) -> Option<Vec<(usize, Owner)>> {
    let mut cuts = Vec::from_iter(document.trailing().span().map(|comments| (comments.start, None)));
    let mut owners = 0;
    for (key, item) in document.iter() {
        cuts.extend(item.as_table().and_then(start).map(|start| (start, None)));
        let Some(section) = [Section::Profiles, Section::Links].into_iter().find(|it| it.key() == key) else {
            continue;
        };
        for (name, item) in item.as_table().filter(|table| !table.is_dotted())? {
            let table = item.as_table()?;
            let subtables = table.iter().filter_map(|(_, item)| Item::as_table(item).and_then(start));
            cuts.extend(
                subtables.chain([start(table)?]).map(|start| (start, Some((section, name.to_owned())))),
            );
            owners += 1;
        }
    }
    cuts.sort_by_key(|&(start, _)| start);
    cuts.dedup_by(|later, earlier| later.1 == earlier.1);
    (cuts.iter().filter(|(_, owner)| owner.is_some()).count() == owners).then_some(cuts)
}

/// Where the comments above a table's header start, if it has a header.
fn start(table: &Table) -> Option<usize> {
    let header = table.span().filter(|_| !table.is_implicit() && !table.is_dotted())?;
    Some(table.decor().prefix().and_then(|comments| comments.span()).unwrap_or(header).start)
}
