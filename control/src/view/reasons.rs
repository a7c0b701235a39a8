//! Drop reasons and link states in plain words.

/// Each line is a reason and its meaning.
const DROPS: &str = include_str!("drop_reasons.txt");

/// What a `reason` of `slimwire_drops_total` or `slimwire_port_kernel_drops_total` means. It is empty for a reason of
/// a later release.
pub fn explain_drop(reason: &str) -> &'static str {
    DROPS
        .lines()
        .find_map(|line| line.strip_prefix(reason)?.strip_prefix(' '))
        .unwrap_or_default()
        .trim_start()
}

/// Why a link is in a state other than `up`, and what to do about it.
pub fn explain_state(state: &str) -> Option<&'static str> {
    Some(match state {
        "no_answer" => {
            "The far end does not answer, or the line is not open. Check that the far end runs, and that no firewall \
             blocks the link."
        }
        "no_route" => "The kernel has no route to the peer. Add one.",
        "no_local_address" => "This host lacks the link's local address, which is normal on a standby hub.",
        "peer_not_adjacent" => {
            "The peer is behind another router, so no route can name it as a gateway. Give the link an interface \
             and route to that, or use prefixes. With encapsulation = \"ethernet\", the peer must be on one of this \
             host's Ethernet segments: use \"ip\" or \"udp\" instead."
        }
        "disabled" => "The link has enabled = false, so its traffic takes the plain routes.",
        "elsewhere" => "Another group of hubs serves the link.",
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use slimwire_links::DropReason;
    use strum::VariantArray;

    use super::*;

    #[test]
    fn every_drop_reason_is_explained() {
        let reasons = DropReason::VARIANTS.iter().map(<&str>::from);
        let unexplained: Vec<_> = reasons.filter(|reason| explain_drop(reason).is_empty()).collect();
        assert!(unexplained.is_empty(), "add these to drop_reasons.txt: {unexplained:?}");
    }
}
