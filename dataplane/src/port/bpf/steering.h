// SPDX-License-Identifier: MIT OR GPL-2.0-only
//
// What the XDP and tc programs share: the maps that say which packets belong to a link. Each program has its own
// copy of them, so that either can be loaded on a kernel that lacks the other. maps.rs mirrors the structures.

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/in6.h>
#include <linux/ip.h>
#include <linux/ipv6.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#define AF_INET 2
#define AF_INET6 10
#define ANY_LINK 0xffffffff

#define MAP(map_type, entries, flags, key_type, value_type) \
	struct {                                            \
		__uint(type, map_type);                     \
		__uint(max_entries, entries);               \
		__uint(map_flags, flags);                   \
		__type(key, key_type);                      \
		__type(value, value_type);                  \
	}
#define SINGLE_VALUE(value_type) MAP(BPF_MAP_TYPE_ARRAY, 1, 0, __u32, value_type)
#define HASH(key_type, value_type) MAP(BPF_MAP_TYPE_HASH, 1 << 18, BPF_F_NO_PREALLOC, key_type, value_type)
#define TRIE(value_type) MAP(BPF_MAP_TYPE_LPM_TRIE, 1 << 22, BPF_F_NO_PREALLOC, struct key, value_type)

// The key of every trie. Only an ingress match has a protocol and a port.
struct key {
	__u32 prefix_bits;
	__u8 version;
	__u8 protocol;
	__be16 port;
	__u8 address[16];
};

#define WHOLE_KEY_BITS (8 * (sizeof(struct key) - sizeof(__u32)))

enum destination_kind { TO_KERNEL, TO_THIS_ROUTER, TO_PREFIX, TO_FAR_END };

struct destination {
	__u32 kind;
	__u32 link;
};

// A next hop, and the link whose prefixes are routed through it. With ANY_LINK, every route through it counts.
struct gateway {
	__u32 interface;
	__u32 link;
	// The MAC address. On other links than Ethernet, the IP address with ANY_LINK, and otherwise zero.
	__u8 address[16];
};

struct devices {
	__u32 slow_path;
	__u32 tap;
};

SINGLE_VALUE(__u64) alive_until SEC(".maps");
SINGLE_VALUE(struct devices) devices SEC(".maps");
TRIE(struct destination) destinations SEC(".maps");
HASH(struct gateway, __u32) gateways SEC(".maps");

static __always_inline void *single_value(void *map)
{
	__u32 zero = 0;
	return bpf_map_lookup_elem(map, &zero);
}

// False when the heartbeat has stopped. Packets must then be left to the kernel.
static __always_inline int is_alive(void)
{
	__u64 *deadline = single_value(&alive_until);
	return deadline && bpf_ktime_get_ns() < *deadline;
}

// The link that takes packets for `destination` which the kernel routes through `gateway`.
static __always_inline __u32 *link_by_prefix(struct destination *destination, struct gateway *gateway)
{
	if (!destination || destination->kind != TO_PREFIX)
		return 0;
	gateway->link = destination->link;
	return bpf_map_lookup_elem(&gateways, gateway);
}

// The link that takes everything which the kernel routes through `gateway`.
static __always_inline __u32 *link_by_gateway(struct gateway *gateway)
{
	gateway->link = ANY_LINK;
	return bpf_map_lookup_elem(&gateways, gateway);
}

static __always_inline int is_same_mac(const __u8 *first, const __u8 *second)
{
	__u8 difference = 0;
	for (int i = 0; i < ETH_ALEN; i++)
		difference |= first[i] ^ second[i];
	return !difference;
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
