// SPDX-License-Identifier: MIT OR GPL-2.0-only
//
// The fast path: redirects to AF_XDP what belongs to a link, and passes all else to the kernel. Passing a frame is
// always safe, since the kernel hands a link's packets to us as well. xdp.rs mirrors the structures.

#include "steering.h"

#include <linux/udp.h>

#define MAX_EXTENSION_HEADERS 4
#define IPV4_FRAGMENT_BITS 0x3fff
#define MAX_VLAN_TAGS 2
#define VLAN_ID_BITS 0x0fff
#define MAX_FRAME 1792
#define MAX_SOCKETS (64 * 256)
// The most frames that may wait for a worker. A socket has more than that, so that a NIC in zero-copy mode always
// has some left to receive the kernel's traffic into.
#define MAX_BACKLOG 2048

struct vlan_tag {
	__u16 ethertype;
	__u16 id;
};

struct vlan_header {
	__be16 control;
	__be16 ethertype;
};

// A NIC, or one of its VLANs.
struct interface_key {
	__u32 device;
	struct vlan_tag tags[MAX_VLAN_TAGS];
};

struct interface {
	__u32 index;
	__u32 first_socket;
	__u32 queues;
	__u8 mac[ETH_ALEN];
	// Otherwise only the frames of far ends are taken, and plain packets must pass through the kernel.
	__u16 takes_plain;
};

// Shared with the socket's worker, which writes `released`.
struct backlog {
	__u32 redirected;
	__u32 released;
	__u64 dropped;
	__u8 rest_of_cache_line[48];
};

enum claim { FOR_THIS_ROUTER, IN_TRANSIT };

HASH(struct interface_key, struct interface) interfaces SEC(".maps");
MAP(BPF_MAP_TYPE_XSKMAP, MAX_SOCKETS, 0, __u32, __u32) sockets SEC(".maps");
MAP(BPF_MAP_TYPE_ARRAY, MAX_SOCKETS, BPF_F_MMAPABLE, __u32, struct backlog) backlogs SEC(".maps");
TRIE(__u32) claims SEC(".maps");
// The destinations of outbound IPsec policies.
TRIE(__u32) protected SEC(".maps");

struct packet {
	struct key source;
	struct key destination;
	// The kernel must answer it or read its options.
	__u8 needs_kernel;
	__u8 is_fragment;
};

static __always_inline void read_port(struct packet *packet, struct udphdr *udp, void *end)
{
	if (packet->source.protocol == IPPROTO_UDP && !packet->is_fragment && (void *)(udp + 1) <= end)
		packet->source.port = udp->dest;
}

static __always_inline int read_ipv4(struct packet *packet, struct iphdr *ip, void *end)
{
	if ((void *)(ip + 1) > end || ip->version != 4)
		return 0;
	packet->source.version = packet->destination.version = 4;
	__builtin_memcpy(packet->source.address, &ip->saddr, 4);
	__builtin_memcpy(packet->destination.address, &ip->daddr, 4);
	packet->source.protocol = ip->protocol;
	packet->needs_kernel = ip->ttl <= 1 || ip->ihl != 5;
	packet->is_fragment = (ip->frag_off & bpf_htons(IPV4_FRAGMENT_BITS)) != 0;
	read_port(packet, (void *)ip + ip->ihl * 4, end);
	return 1;
}

static __always_inline int read_ipv6(struct packet *packet, struct ipv6hdr *ip, void *end)
{
	if ((void *)(ip + 1) > end || ip->version != 6)
		return 0;
	packet->source.version = packet->destination.version = 6;
	__builtin_memcpy(packet->source.address, &ip->saddr, 16);
	__builtin_memcpy(packet->destination.address, &ip->daddr, 16);
	packet->needs_kernel = ip->hop_limit <= 1 || ip->nexthdr == IPPROTO_HOPOPTS;

	__u8 next = ip->nexthdr;
	struct ipv6_opt_hdr *header = (void *)(ip + 1);
	for (int i = 0; i < MAX_EXTENSION_HEADERS && (void *)(header + 1) <= end; i++) {
		if (next == IPPROTO_FRAGMENT) {
			packet->is_fragment = 1;
			next = header->nexthdr;
			break;
		}
		if (next != IPPROTO_HOPOPTS && next != IPPROTO_ROUTING && next != IPPROTO_DSTOPTS)
			break;
		next = header->nexthdr;
		header = (void *)header + (header->hdrlen + 1) * 8;
	}
	packet->source.protocol = next;
	read_port(packet, (void *)header, end);
	return 1;
}

// Asks the kernel's own routing table whether it would hand the packet to a link.
static __always_inline int is_routed_to_link(struct xdp_md *context, struct packet *packet,
					     struct destination *destination, __u32 interface)
{
	struct bpf_fib_lookup route = {
		.family = packet->source.version == 4 ? AF_INET : AF_INET6,
		.l4_protocol = packet->source.protocol,
		.ifindex = interface,
	};
	__builtin_memcpy(route.ipv6_src, packet->source.address, 16);
	__builtin_memcpy(route.ipv6_dst, packet->destination.address, 16);
	long result = bpf_fib_lookup(context, &route, sizeof(route), 0);
	struct devices *own = single_value(&devices);
	if (!own || (result != BPF_FIB_LKUP_RET_SUCCESS && result != BPF_FIB_LKUP_RET_NO_NEIGH))
		return 0;
	if (route.ifindex == own->slow_path || (destination && destination->kind == TO_FAR_END))
		return 1;
	if (result != BPF_FIB_LKUP_RET_SUCCESS)
		return 0;

	struct gateway gateway = { .interface = route.ifindex };
	__builtin_memcpy(gateway.address, route.dmac, ETH_ALEN);
	return link_by_prefix(destination, &gateway) || link_by_gateway(&gateway);
}

static __always_inline int belongs_to_link(struct xdp_md *context, struct packet *packet, struct interface *interface)
{
	struct destination *destination = bpf_map_lookup_elem(&destinations, &packet->destination);
	int is_for_this_router = destination && destination->kind == TO_THIS_ROUTER;

	__u32 *claim = bpf_map_lookup_elem(&claims, &packet->source);
	// The kernel reassembles fragments for this router, and passes them on through a socket.
	if (claim && (*claim == IN_TRANSIT || (is_for_this_router && !packet->is_fragment)))
		return 1;

	if (!interface->takes_plain || packet->needs_kernel || is_for_this_router)
		return 0;
	if ((destination && destination->kind == TO_KERNEL) || bpf_map_lookup_elem(&protected, &packet->destination))
		return 0;
	return is_routed_to_link(context, packet, destination, interface->index);
}

static __always_inline int redirect(__u32 socket)
{
	struct backlog *backlog = bpf_map_lookup_elem(&backlogs, &socket);
	if (!backlog)
		return XDP_PASS;
	if ((__s32)(backlog->redirected - backlog->released) >= MAX_BACKLOG) {
		__sync_fetch_and_add(&backlog->dropped, 1);
		return XDP_DROP;
	}
	int action = bpf_redirect_map(&sockets, socket, XDP_PASS);
	if (action == XDP_REDIRECT)
		backlog->redirected++;
	return action;
}

static __always_inline int steer(struct xdp_md *context)
{
	void *end = (void *)(long)context->data_end;
	struct ethhdr *ethernet = (void *)(long)context->data;
	if ((void *)(ethernet + 1) > end || end - (void *)ethernet > MAX_FRAME)
		return XDP_PASS;

	struct interface_key key = { .device = context->ingress_ifindex };
	__u16 ethertype = bpf_ntohs(ethernet->h_proto);
	void *payload = ethernet + 1;
#pragma unroll
	for (int i = 0; i < MAX_VLAN_TAGS; i++) {
		struct vlan_header *vlan = payload;
		if ((ethertype != ETH_P_8021Q && ethertype != ETH_P_8021AD) || (void *)(vlan + 1) > end)
			break;
		key.tags[i].ethertype = ethertype;
		key.tags[i].id = bpf_ntohs(vlan->control) & VLAN_ID_BITS;
		ethertype = bpf_ntohs(vlan->ethertype);
		payload = vlan + 1;
	}

	__u32 queue = context->rx_queue_index;
	struct interface *interface = bpf_map_lookup_elem(&interfaces, &key);
	if (!interface || queue >= interface->queues || !is_same_mac(ethernet->h_dest, interface->mac))
		return XDP_PASS;

	struct packet packet = { .source.prefix_bits = WHOLE_KEY_BITS, .destination.prefix_bits = WHOLE_KEY_BITS };
	int is_ip = 0;
	if (ethertype == ETH_P_IP)
		is_ip = read_ipv4(&packet, payload, end);
	else if (ethertype == ETH_P_IPV6)
		is_ip = read_ipv6(&packet, payload, end);
	if (!is_ip || !belongs_to_link(context, &packet, interface) || !is_alive())
		return XDP_PASS;
	return redirect(interface->first_socket + queue);
}

SEC("xdp")
int slimwire(struct xdp_md *context)
{
	return steer(context);
}

// For an MTU at which the driver spreads a frame over several buffers. Such frames are left to the kernel.
SEC("xdp.frags")
int slimwire_jumbo(struct xdp_md *context)
{
	return bpf_xdp_get_buff_len(context) > MAX_FRAME ? XDP_PASS : steer(context);
}
