// SPDX-License-Identifier: MIT OR GPL-2.0-only
//
// The kernel path. A link's packets are taken as they leave the WAN interface, after routing, the firewall and NAT,
// and go to our TAP device. Restored packets are written to that device, and enter the kernel as if they had arrived
// on the WAN interface. tc.rs mirrors the structures.

#include "steering.h"

#include <linux/if_packet.h>
#include <linux/pkt_cls.h>

// Lets other programs and filters see the packet.
#define PASS TC_ACT_UNSPEC

enum action { TAKEN, RECEIVE, TRANSMIT };

// On the TAP device, this stands in place of the destination MAC address. Segmentation copies it to each segment.
struct label {
	__u8 locally_administered;
	__u8 action;
	__u32 link;
} __attribute__((packed));

// Where a link meets the kernel.
struct hook {
	__u32 interface;
	// In the order of an Ethernet header that arrives there.
	__u8 own_mac[ETH_ALEN];
	__u8 gateway_mac[ETH_ALEN];
	// The IP version of the router's own packets that the link takes, or zero for both.
	__u32 own_version;
};

// The operator's route for a prefix that we route to the slow path.
struct fallback {
	__u32 interface;
	struct bpf_redir_neigh gateway;
};

HASH(__u32, struct hook) hooks SEC(".maps");
TRIE(struct fallback) fallbacks SEC(".maps");

static __always_inline int read_destination(struct __sk_buff *skb, __u32 ip_start, struct key *key)
{
	key->prefix_bits = WHOLE_KEY_BITS;
	if (skb->protocol == bpf_htons(ETH_P_IP)) {
		key->version = 4;
		return !bpf_skb_load_bytes(skb, ip_start + __builtin_offsetof(struct iphdr, daddr), key->address, 4);
	}
	key->version = 6;
	return skb->protocol == bpf_htons(ETH_P_IPV6) &&
	       !bpf_skb_load_bytes(skb, ip_start + __builtin_offsetof(struct ipv6hdr, daddr), key->address, 16);
}

// Puts an Ethernet header in front of a bare IP packet.
static __always_inline int add_ethernet_header(struct __sk_buff *skb)
{
	__be16 ethertype = skb->protocol;
	return !bpf_skb_change_head(skb, ETH_HLEN, 0) &&
	       !bpf_skb_store_bytes(skb, __builtin_offsetof(struct ethhdr, h_proto), &ethertype, sizeof(ethertype), 0);
}

// Without MAC addresses to go by, the routing table must name the next hop.
static __always_inline int find_gateway(struct __sk_buff *skb, struct key *to, struct gateway *gateway)
{
	struct bpf_fib_lookup route = {
		.family = to->version == 4 ? AF_INET : AF_INET6,
		.ifindex = skb->ifindex,
		// So that the packet's length is not checked.
		.tot_len = 1,
	};
	__builtin_memcpy(route.ipv6_dst, to->address, 16);
	long result = bpf_fib_lookup(skb, &route, sizeof(route), BPF_FIB_LOOKUP_OUTPUT);
	__builtin_memcpy(gateway->address, route.ipv6_dst, 16);
	return result == BPF_FIB_LKUP_RET_SUCCESS || result == BPF_FIB_LKUP_RET_NO_NEIGH;
}

static __always_inline int take(struct __sk_buff *skb, int is_ethernet)
{
	struct devices *own = single_value(&devices);
	struct key to = {};
	// A tagged frame is a VLAN's, on its way through the NIC beneath.
	if (!own || skb->ingress_ifindex == own->tap || skb->vlan_present)
		return PASS;
	if (!read_destination(skb, is_ethernet ? ETH_HLEN : 0, &to))
		return PASS;
	struct destination *destination = bpf_map_lookup_elem(&destinations, &to);
	if (destination && destination->kind != TO_PREFIX)
		return PASS;

	struct ethhdr ethernet = {};
	struct gateway gateway = { .interface = skb->ifindex };
	if (is_ethernet && bpf_skb_load_bytes(skb, 0, &ethernet, ETH_HLEN))
		return PASS;
	__builtin_memcpy(gateway.address, ethernet.h_dest, ETH_ALEN);
	__u32 *link = link_by_prefix(destination, &gateway);
	if (!link && (is_ethernet || find_gateway(skb, &to, &gateway)))
		link = link_by_gateway(&gateway);
	if (!link)
		return PASS;

	struct label label = { .locally_administered = 2, .action = TAKEN, .link = *link };
	struct hook *hook = bpf_map_lookup_elem(&hooks, link);
	// A frame from another MAC address is a macvlan's or a bridge's.
	if (!hook || !is_same_mac(ethernet.h_source, hook->own_mac) || !is_alive())
		return PASS;
	if (!skb->ingress_ifindex && hook->own_version && hook->own_version != to.version)
		return PASS;
	if ((!is_ethernet && !add_ethernet_header(skb)) || bpf_skb_store_bytes(skb, 0, &label, sizeof(label), 0))
		return TC_ACT_SHOT;
	return bpf_redirect(own->tap, 0);
}

// On the way out of an Ethernet WAN interface.
SEC("classifier")
int slimwire_ether(struct __sk_buff *skb)
{
	return take(skb, 1);
}

// On the way out of any other, such as PPP or WireGuard.
SEC("classifier")
int slimwire_ip(struct __sk_buff *skb)
{
	return take(skb, 0);
}

// On the way in from the TAP device.
SEC("classifier")
int slimwire_inject(struct __sk_buff *skb)
{
	struct label label;
	if (bpf_skb_load_bytes(skb, 0, &label, sizeof(label)))
		return TC_ACT_SHOT;
	__u32 link = label.link;
	struct hook *hook = bpf_map_lookup_elem(&hooks, &link);
	if (!hook || bpf_skb_store_bytes(skb, 0, hook->own_mac, 2 * ETH_ALEN, 0))
		return TC_ACT_SHOT;
	bpf_skb_change_type(skb, PACKET_HOST);
	if (label.action == TRANSMIT)
		return bpf_redirect_neigh(hook->interface, 0, 0, 0);
	return bpf_redirect(hook->interface, BPF_F_INGRESS);
}

// On the way out of the slow path's device. Our routes cannot expire, so when the heartbeat stops, this sends their
// packets by the operator's route.
SEC("classifier")
int slimwire_rescue(struct __sk_buff *skb)
{
	struct key to = {};
	if (is_alive() || !read_destination(skb, 0, &to))
		return PASS;
	struct fallback *fallback = bpf_map_lookup_elem(&fallbacks, &to);
	if (!fallback || !add_ethernet_header(skb))
		return TC_ACT_SHOT;
	struct bpf_redir_neigh gateway = fallback->gateway;
	if (!gateway.nh_family) {
		gateway.nh_family = to.version == 4 ? AF_INET : AF_INET6;
		__builtin_memcpy(gateway.ipv6_nh, to.address, 16);
	}
	return bpf_redirect_neigh(fallback->interface, &gateway, sizeof(gateway), 0);
}
