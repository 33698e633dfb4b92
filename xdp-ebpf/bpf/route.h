// Where a cookie is sent. The loader asks the kernel beforehand, because bpf_fib_lookup() answers
// only on a device that forwards.
#pragma once

#include "parse.h"

// Without a MAC address, the reply goes to the frame's source.
struct next_hop {
	__u16 mac[3];
	__u16 has_mac;
	__u16 mss;
	__u16 hop_limit; // find_next_hop() leaves this to its caller
};

static __always_inline struct number number_of(const struct address *address)
{
	const __u32 *word = address->word;

	return (struct number){ (__u64)bpf_ntohl(word[0]) << 32 | bpf_ntohl(word[1]),
				(__u64)bpf_ntohl(word[2]) << 32 | bpf_ntohl(word[3]) };
}

static __always_inline bool is_below(const struct number *a, const struct number *b)
{
	return a->high != b->high ? a->high < b->high : a->low < b->low;
}

struct route_key {
	struct number local;
	struct number remote;
};

__noinline int route_starts_by(__u32 index, const struct route_key *key)
{
	__u32 at = index;
	const struct reply_route *route = bpf_map_lookup_elem(&reply_routes, &at);

	if (!route || !key || is_below(&key->local, &route->first_local))
		return false;
	return is_below(&route->last_local, &key->local) || !is_below(&key->remote, &route->remote);
}

// False if only a worker can tell.
__noinline int find_next_hop(const struct packet *syn, __u32 first, __u32 count,
			     struct next_hop *next_hop)
{
	if (!syn || !next_hop)
		return false;
	*next_hop = (struct next_hop){};
	if (!count)
		return true;
	struct route_key key = { number_of(&syn->datagram.destination),
				 number_of(&syn->datagram.source) };
	__u32 found = first;

	for (int i = 0; i < MAX_ROUTES_LOG2 && count > 1; i++) {
		__u32 half = count / 2;

		if (route_starts_by(found + half, &key))
			found += half;
		count -= half;
	}
	const struct reply_route *route = bpf_map_lookup_elem(&reply_routes, &found);

	if (!route || route->hop == HOP_UNKNOWN || is_below(&key.local, &route->first_local) ||
	    is_below(&route->last_local, &key.local))
		return false;
	next_hop->mss = route->mss;
	const __u16 *mac = route->hop == HOP_GATEWAY ? route->gateway : NULL;

	if (route->hop == HOP_ON_LINK) {
		__u32 only = 0;
		// Linux 6.1 takes a key only from the stack.
		struct address client = syn->datagram.source, *missed;

		mac = bpf_map_lookup_elem(&neighbours, &client);
		if (!mac && (missed = bpf_map_lookup_elem(&missed_neighbour, &only)))
			*missed = client;
	}
	if (mac)
		*next_hop = (struct next_hop){ { mac[0], mac[1], mac[2] }, true, route->mss, 0 };
	return true;
}
