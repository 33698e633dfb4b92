// What the program shares with its loader. src/layout.rs and src/counters.rs mirror this file;
// the loader refuses a map whose sizes differ, and the tests exercise every field.
#pragma once

#include <linux/bpf.h>
#include <stdbool.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

// In network order. IPv4 is held v4-mapped.
struct address {
	__u32 word[4];
};

enum counter {
	COUNT_PASSED,
	COUNT_REDIRECTED,
	COUNT_ICMP_REDIRECTED,
	COUNT_SYNS,
	COUNT_COOKIES_SENT,
	COUNT_DROPPED_NO_SOCKET,
	COUNT_DROPPED_FRAGMENT,
	COUNT_DROPPED_DENIED,
	COUNT_DROPPED_BAD_SYN,
	COUNT_DROPPED_OVERLOAD,
	COUNTERS,
};

enum role {
	ROLE_NONE,
	ROLE_OUTGOING,
	ROLE_LISTENER,
};

// A port's byte: its role on all local addresses, whether `endpoints` names it, whether it has a
// listener on all IPv4 ones or on all IPv6 ones, and whether the kernel may have connections on it.
#define PORT_ROLE_MASK 3
#define PORT_HAS_ENDPOINTS 4
#define PORT_IPV4_LISTENER 8
#define PORT_IPV6_LISTENER 16
#define PORT_HAS_KERNEL_CONNECTIONS 32
#define PORTS_PER_BLOCK 64

struct port_block {
	__u8 port[PORTS_PER_BLOCK];
};

struct endpoint {
	struct address address;
	__u32 port;
};

enum verdict {
	VERDICT_NONE,
	VERDICT_ALLOW,
	VERDICT_DENY,
};

struct prefix {
	__u32 bits; // counts those of `is_ipv6` too
	__u32 is_ipv6;
	struct address address;
};

enum cookies {
	COOKIES_OFF,
	COOKIES_ON,
	COOKIES_IN_BURSTS,
};

#define MAX_DEVICES 16
#define MAX_QUEUES 1024

// A `mac_vlan` is what a frame is addressed to: a MAC address and then a VLAN ID, as on the wire.
struct device {
	__u64 mac_vlan;
	__u64 own_mac_vlan; // a bond may have clients send to a member's own address
	__u32 ifindex;	   // zero while the slot is free
	__u32 counts_frames;
};

#define FIRST_ADDRESSES 4

// A few of the map `addresses`. Most hosts have no more, and are spared its hash.
struct first_addresses {
	struct address address[FIRST_ADDRESSES];
	__u8 count;
	__u8 padding[7];
};

// A field that changes while it is in use is a single byte, so that it cannot be seen half written.
struct settings {
	__u8 unlisted_source; // enum verdict; VERDICT_NONE while there are no lists
	__u8 cookies; // enum cookies
	__u8 cookie_slot; // the epoch's lowest bit
	__u8 route_slot;
	__u16 routes[2]; // how many each slot of `reply_routes` has
	struct device devices[MAX_DEVICES];
	struct first_addresses first_addresses[2]; // IPv4, then IPv6
};

struct cookie_epoch {
	__u64 key[2];
	__u64 timestamp_key[2];
	__u64 unix_time_at_boot; // nanoseconds, to be added to the monotonic clock
	__u32 mtu;
	__u8 accept_unfinished_checksums;
	__u8 has_md5_peers;
	__u8 hop_limits[2]; // IPv4, then IPv6
};

#define MAX_ROUTES 512
#define MAX_ROUTES_LOG2 9

enum hop {
	HOP_SENDER,
	HOP_GATEWAY,
	HOP_ON_LINK,
	HOP_UNKNOWN,
};

// An address as a number, for comparing.
struct number {
	__u64 high;
	__u64 low;
};

// Holds for a range of our addresses, and for clients from `remote` up to the next route's.
struct reply_route {
	struct number first_local;
	struct number last_local;
	struct number remote;
	__u16 gateway[3];
	__u16 mss; // zero for what the link allows
	__u64 hop; // enum hop
};

// On a cache line of its own, since each queue has its own CPU.
struct queue_counter {
	__u64 frames;
	__u64 padding[7];
};

// A queue's worker keeps writing both numbers, and the program adds each SYN that it admits.
struct syn_admission {
	__u32 waiting; // frames in the receive ring
	__u32 limit;   // zero until a worker has set it
	__u64 padding[7];
};

struct datagram {
	struct address source;
	struct address destination;
	__u32 id;
};

#define MAP(name, kind, key_type, value_type, entries, flags) \
	struct {                                              \
		__uint(type, BPF_MAP_TYPE_##kind);            \
		__uint(key_size, sizeof(key_type));           \
		__uint(value_size, sizeof(value_type));       \
		__uint(max_entries, entries);                 \
		__uint(map_flags, flags);                     \
	} name SEC(".maps")

// These three by a device's slot and then by queue.
MAP(sockets, XSKMAP, __u32, __u32, MAX_DEVICES * MAX_QUEUES, 0);
MAP(not_redirected, ARRAY, __u32, struct queue_counter, MAX_DEVICES * MAX_QUEUES, 0);
MAP(syn_admission, ARRAY, __u32, struct syn_admission, MAX_DEVICES * MAX_QUEUES, BPF_F_MMAPABLE);
MAP(counters, PERCPU_ARRAY, __u32, __u64, COUNTERS, 0);
MAP(settings, ARRAY, __u32, struct settings, 1, 0);
// Consulted first, so that the kernel's traffic costs one array read and no hashing.
MAP(ports, ARRAY, __u32, struct port_block, 65536 / PORTS_PER_BLOCK, 0);
MAP(addresses, HASH, struct address, __u8, 65536, BPF_F_NO_PREALLOC);
// The addresses of the macvlans on the interface, such as VRRP's virtual routers.
MAP(virtual_macs, HASH, __u64, __u8, 4096, BPF_F_NO_PREALLOC);
MAP(local_prefixes, LPM_TRIE, struct prefix, __u8, 65536, BPF_F_NO_PREALLOC);
MAP(endpoints, HASH, struct endpoint, __u8, 65536, BPF_F_NO_PREALLOC);
MAP(prefixes, LPM_TRIE, struct prefix, __u8, 1 << 20, BPF_F_NO_PREALLOC);
// The sources that have a TCP-MD5 key.
MAP(md5_peers, LPM_TRIE, struct prefix, __u8, 65536, BPF_F_NO_PREALLOC);
// Two slots: the loader fills the idle one and then switches, so a key is never seen half written.
MAP(cookie_epochs, ARRAY, __u32, struct cookie_epoch, 2, 0);
// Sorted, in two slots that are switched in the same way.
MAP(reply_routes, ARRAY, __u32, struct reply_route, 2 * MAX_ROUTES, 0);
MAP(neighbours, HASH, struct address, __u16[3], 16384, BPF_F_NO_PREALLOC);
// The last client on the link that `neighbours` lacked, for the loader to have resolved.
MAP(missed_neighbour, PERCPU_ARRAY, __u32, struct address, 1, 0);
// When the SYNs that no other segment has followed will have leaked away.
MAP(syn_burst, PERCPU_ARRAY, __u32, __u64, 1, 0);
// When the first fragment of each datagram was dropped.
MAP(fragmented, LRU_HASH, struct datagram, __u64, 1024, 0);

#if EXTENSION
// An extension outlives a process that is killed. So the process keeps an unbound socket here,
// which the kernel takes out when the socket closes. Without it the program passes every frame.
enum owner_key {
	OWNER_ALIVE, // for other processes, which remove the program if this is empty
	OWNER_ENABLED,
	OWNER_KEYS,
};

MAP(owner, XSKMAP, __u32, __u32, OWNER_KEYS, 0);
#endif

static __always_inline __u8 port_flags(__be16 wire_port)
{
	__u32 port = bpf_ntohs(wire_port);
	__u32 index = port / PORTS_PER_BLOCK;
	const struct port_block *block = bpf_map_lookup_elem(&ports, &index);

	return block ? block->port[port % PORTS_PER_BLOCK] : ROLE_NONE;
}

static __always_inline void count(__u32 counter)
{
	__u64 *value = bpf_map_lookup_elem(&counters, &counter);

	if (value)
		*value += 1;
}

static __always_inline int counted(enum counter counter, enum xdp_action action)
{
	count(counter);
	return action;
}
