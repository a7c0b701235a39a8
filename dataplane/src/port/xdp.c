// SPDX-License-Identifier: MIT OR GPL-2.0-only
//
// Redirects to AF_XDP what belongs to a link, and passes all else to the kernel. The kernel routes a link's
// prefixes to the slow path, so passing a frame is always safe. The structures are mirrored in xdp.rs.

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/in6.h>
#include <linux/ip.h>
#include <linux/ipv6.h>
#include <linux/udp.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#define MAX_EXTENSION_HEADERS 4
#define IPV4_FRAGMENT_BITS 0x3fff

struct port {
	__u32 first_socket;
	__u32 queues;
	__u16 max_frame;
	__u8 mac[ETH_ALEN];
};

// One key serves both tries; a destination has no protocol or port.
struct key {
	__u32 prefix_bits;
	__u8 version;
	__u8 protocol;
	__be16 port;
	__u8 address[16];
};

#define WHOLE_KEY_BITS (8 * (sizeof(struct key) - sizeof(__u32)))

enum destination { TO_KERNEL, TO_LINK, TO_THIS_ROUTER };
enum claim { FOR_THIS_ROUTER, IN_TRANSIT };

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, 64);
	__type(key, __u32);
	__type(value, struct port);
} ports SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_XSKMAP);
	__uint(max_entries, 64 * 256);
	__type(key, __u32);
	__type(value, __u32);
} sockets SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_LPM_TRIE);
	__uint(max_entries, 1 << 22);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__type(key, struct key);
	__type(value, __u8);
} destinations SEC(".maps"), claims SEC(".maps");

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

static __always_inline int belongs_to_link(struct packet *packet)
{
	__u8 *destination = bpf_map_lookup_elem(&destinations, &packet->destination);
	if (destination && *destination == TO_LINK && !packet->needs_kernel)
		return 1;

	__u8 *claim = bpf_map_lookup_elem(&claims, &packet->source);
	if (!claim)
		return 0;
	// The kernel reassembles fragments for this router, and passes them on through a socket.
	return *claim == IN_TRANSIT || (destination && *destination == TO_THIS_ROUTER && !packet->is_fragment);
}

static __always_inline int is_addressed_to(struct ethhdr *ethernet, struct port *port)
{
	__u8 difference = 0;
	for (int i = 0; i < ETH_ALEN; i++)
		difference |= ethernet->h_dest[i] ^ port->mac[i];
	return !difference;
}

SEC("xdp")
int slimwire(struct xdp_md *context)
{
	void *end = (void *)(long)context->data_end;
	struct ethhdr *ethernet = (void *)(long)context->data;
	__u32 interface = context->ingress_ifindex;
	__u32 queue = context->rx_queue_index;

	struct port *port = bpf_map_lookup_elem(&ports, &interface);
	if (!port || queue >= port->queues || (void *)(ethernet + 1) > end)
		return XDP_PASS;
	if (end - (void *)ethernet > port->max_frame || !is_addressed_to(ethernet, port))
		return XDP_PASS;

	struct packet packet = { .source.prefix_bits = WHOLE_KEY_BITS, .destination.prefix_bits = WHOLE_KEY_BITS };
	int is_ip = 0;
	if (ethernet->h_proto == bpf_htons(ETH_P_IP))
		is_ip = read_ipv4(&packet, (void *)(ethernet + 1), end);
	else if (ethernet->h_proto == bpf_htons(ETH_P_IPV6))
		is_ip = read_ipv6(&packet, (void *)(ethernet + 1), end);
	if (!is_ip || !belongs_to_link(&packet))
		return XDP_PASS;
	return bpf_redirect_map(&sockets, port->first_socket + queue, XDP_PASS);
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
