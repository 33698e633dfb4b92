// Sends TCP for Shunt's addresses and ports to the AF_XDP socket of the queue that it arrived on,
// and everything else to the kernel.
//
// It is compiled once for each value of two macros:
//   MULTI_BUFFER  A frame may be split anywhere across several buffers (Linux 5.18).
//   EXTENSION     It runs beside other programs, in a dispatcher (dispatcher.c).

#include "cookie.h"
#include "predict.h"

#define ICMP_HEADER_LENGTH 8
#define ICMP_UNREACHABLE 3
#define ICMP_TIME_EXCEEDED 11
#define ICMP_PARAMETER_PROBLEM 12
#define ICMPV6_UNREACHABLE 1
#define ICMPV6_PARAMETER_PROBLEM 4
// Fragments travel together, and IPv4 soon gives their ID to another datagram.
#define FRAGMENT_MEMORY_NS 1000000000
// Fewer than any receive ring holds. They leak away at 10,000 a second.
#define BURST_SYNS 1000
#define NS_PER_SYN 100000

static __always_inline int pass(void)
{
	return counted(COUNT_PASSED, XDP_PASS);
}

// With no socket the frame is dropped: the kernel would answer it with a reset.
static __always_inline int redirect(__u32 socket, enum counter counter)
{
	int action = bpf_redirect_map(&sockets, socket, XDP_DROP);

	return counted(action == XDP_REDIRECT ? counter : COUNT_DROPPED_NO_SOCKET, action);
}

// As `ip route add local` makes a whole prefix.
__noinline int is_in_local_prefix(const struct address *address)
{
	if (!address)
		return false;
	struct prefix key = { 32 + 128, !is_mapped(address), *address };

	return bpf_map_lookup_elem(&local_prefixes, &key) != NULL;
}

static __always_inline bool is_local(const struct first_addresses *first,
				     const struct address *address)
{
#pragma unroll
	for (int i = 0; i < FIRST_ADDRESSES; i++) {
		if (first && i < first->count && same_address(&first->address[i], address))
			return true;
	}
	return bpf_map_lookup_elem(&addresses, address) || is_in_local_prefix(address);
}

// `first` may be NULL.
static __always_inline enum role role_of(const struct address *address, __be16 wire_port,
					 const struct first_addresses *first)
{
	__u8 flags = port_flags(wire_port);

	if (flags & PORT_HAS_ENDPOINTS) {
		struct endpoint endpoint = { *address, bpf_ntohs(wire_port) };
		const __u8 *role = bpf_map_lookup_elem(&endpoints, &endpoint);

		if (role)
			return *role;
	}
	__u8 of_family = is_mapped(address) ? PORT_IPV4_LISTENER : PORT_IPV6_LISTENER;
	enum role role = flags & of_family ? ROLE_LISTENER : flags & PORT_ROLE_MASK;

	return role != ROLE_NONE && is_local(first, address) ? role : ROLE_NONE;
}

static __always_inline bool is_denied(const struct packet *packet, enum verdict unlisted)
{
	if (unlisted == VERDICT_NONE)
		return false;
	struct prefix source = { 32 + 128, packet->is_ipv6, packet->datagram.source };
	const __u8 *listed = bpf_map_lookup_elem(&prefixes, &source);

	return (listed ? *listed : unlisted) == VERDICT_DENY;
}

// Only a first fragment has ports. A later one is ours if its first was; one that overtakes its
// first goes to the kernel, which can never complete it.
static __always_inline int steer_fragment(struct xdp_md *ctx, const struct packet *packet)
{
	__u64 now = bpf_ktime_get_ns();

	if (packet->fragment == LATER_FRAGMENT) {
		const __u64 *first_seen = bpf_map_lookup_elem(&fragmented, &packet->datagram);

		if (!first_seen || *first_seen + FRAGMENT_MEMORY_NS < now)
			return pass();
	} else {
		const __be16 *port = bytes_at(ctx, packet->transport, 2 * sizeof(*port));

		if (!port || role_of(&packet->datagram.destination, port[1], NULL) == ROLE_NONE)
			return pass();
		bpf_map_update_elem(&fragmented, &packet->datagram, &now, BPF_ANY);
	}
	return counted(COUNT_DROPPED_FRAGMENT, XDP_DROP);
}

// A flood fills a ring long before user space can notice it. Real clients follow each SYN with
// other segments, so a run of SYNs alone is answered here.
static __always_inline bool is_in_burst(bool syn)
{
	__u32 only = 0;
	__u64 *empty_at = bpf_map_lookup_elem(&syn_burst, &only);

	if (!empty_at)
		return false;
	if (!syn) {
		if (*empty_at > NS_PER_SYN)
			*empty_at -= NS_PER_SYN;
		return false;
	}
	__u64 now = bpf_ktime_get_ns();

	if (*empty_at > now + (__u64)BURST_SYNS * NS_PER_SYN)
		return true;
	*empty_at = (*empty_at > now ? *empty_at : now) + NS_PER_SYN;
	return false;
}

// Call for every segment to a listener, since burst detection counts them all.
static __always_inline bool wants_cookie(const struct settings *current, bool syn)
{
	return current->cookies == COOKIES_IN_BURSTS ? is_in_burst(syn) :
						       current->cookies == COOKIES_ON;
}

// The rest of a ring is kept for the connections that are open.
static __always_inline int redirect_syn(__u32 socket)
{
	__u32 key = socket;
	struct syn_admission *ring = bpf_map_lookup_elem(&syn_admission, &key);

	if (ring && ring->limit) {
		if (ring->waiting >= ring->limit)
			return counted(COUNT_DROPPED_OVERLOAD, XDP_DROP);
		ring->waiting++;
	}
	return redirect(socket, COUNT_REDIRECTED);
}

// The kernel accepted it before we took the port. Our own later connection may have the addresses
// of one that is in TIME-WAIT.
__noinline int is_kernel_connection(struct xdp_md *ctx, const struct packet *packet,
				    __be16 source_port, __be16 destination_port)
{
	if (!packet)
		return false;
	const struct datagram *datagram = &packet->datagram;
	struct bpf_sock_tuple tuple = {};
	struct bpf_sock *socket;

	if (packet->is_ipv6) {
		__builtin_memcpy(tuple.ipv6.saddr, &datagram->source, sizeof(tuple.ipv6.saddr));
		__builtin_memcpy(tuple.ipv6.daddr, &datagram->destination, sizeof(tuple.ipv6.daddr));
		tuple.ipv6.sport = source_port;
		tuple.ipv6.dport = destination_port;
		socket = bpf_skc_lookup_tcp(ctx, &tuple, sizeof(tuple.ipv6), BPF_F_CURRENT_NETNS, 0);
	} else {
		tuple.ipv4.saddr = datagram->source.word[3];
		tuple.ipv4.daddr = datagram->destination.word[3];
		tuple.ipv4.sport = source_port;
		tuple.ipv4.dport = destination_port;
		socket = bpf_skc_lookup_tcp(ctx, &tuple, sizeof(tuple.ipv4), BPF_F_CURRENT_NETNS, 0);
	}
	if (!socket)
		return false;
	__u32 state = socket->state;

	bpf_sk_release(socket);
	return state != BPF_TCP_LISTEN && state != BPF_TCP_TIME_WAIT;
}

static __always_inline int steer_tcp(struct xdp_md *ctx, const struct packet *packet,
				     const struct settings *current, __u32 socket)
{
	const struct segment *segment = bytes_at(ctx, packet->transport, sizeof(*segment));

	if (!segment || packet->transport + sizeof(*segment) > packet->end)
		return pass();
	enum role role = role_of(&packet->datagram.destination, segment->destination_port,
				 &current->first_addresses[packet->is_ipv6 & 1]);

	if (role == ROLE_NONE)
		return pass();
	if (role == ROLE_LISTENER) {
		if (is_denied(packet, current->unlisted_source))
			return counted(COUNT_DROPPED_DENIED, XDP_DROP);
		bool syn = is_syn(segment);

		if (port_flags(segment->destination_port) & PORT_HAS_KERNEL_CONNECTIONS &&
		    is_kernel_connection(ctx, packet, segment->source_port, segment->destination_port))
			return pass();
		bool cookie = wants_cookie(current, syn);

		if (syn)
			count(COUNT_SYNS);
		if (syn && cookie) {
			bool slot = current->route_slot;
			int action = answer_syn(ctx, packet, current->cookie_slot, slot * MAX_ROUTES,
						slot ? current->routes[1] : current->routes[0]);

			if (action != XDP_REDIRECT)
				return action;
		}
		if (syn)
			return redirect_syn(socket);
	}
	return redirect(socket, COUNT_REDIRECTED);
}

static __always_inline bool is_icmp_error(const struct packet *packet, __u8 type)
{
	if (packet->is_ipv6)
		return type >= ICMPV6_UNREACHABLE && type <= ICMPV6_PARAMETER_PROBLEM;
	return type == ICMP_UNREACHABLE || type == ICMP_TIME_EXCEEDED ||
	       type == ICMP_PARAMETER_PROBLEM;
}

// An error is ours if it quotes a segment that we could have sent. The worker validates the rest.
__noinline int steer_icmp(struct xdp_md *ctx, const struct packet *packet, __u32 socket)
{
	if (!packet)
		return pass();
	const __u8 *type = bytes_at(ctx, packet->transport, ICMP_HEADER_LENGTH);

	if (!type || !is_icmp_error(packet, *type))
		return pass();
	struct packet quoted = {};
	__u32 offset = packet->transport + ICMP_HEADER_LENGTH;

	if (!(packet->is_ipv6 ? parse_ipv6(ctx, offset, &quoted) : parse_ipv4(ctx, offset, &quoted)))
		return pass();
	// The ports and the sequence number: all that RFC 792 promises.
	const __be16 *port = bytes_at(ctx, quoted.transport, 8);

	if (!port || quoted.protocol != IPPROTO_TCP || quoted.fragment == LATER_FRAGMENT ||
	    !same_address(&quoted.datagram.source, &packet->datagram.destination) ||
	    role_of(&quoted.datagram.source, port[0], NULL) == ROLE_NONE)
		return pass();
	return redirect(socket, COUNT_ICMP_REDIRECTED);
}

__noinline int is_virtual_mac(__u64 mac_vlan)
{
	return bpf_map_lookup_elem(&virtual_macs, &mac_vlan) != NULL;
}

// Until the loader names a device, every frame is for the first slot.
static __always_inline bool is_addressed_to(const struct device *device, __u64 mac_vlan)
{
	return mac_vlan == device->mac_vlan || mac_vlan == device->own_mac_vlan || !device->ifindex ||
	       is_virtual_mac(mac_vlan);
}

static __always_inline int steer_on(struct xdp_md *ctx, const struct settings *current,
				    const struct device *device, __u32 socket)
{
	struct packet packet = {};
	__u64 mac_vlan;

	if (!parse_frame(ctx, &packet, &mac_vlan) || !is_addressed_to(device, mac_vlan))
		return pass();
	if (packet.protocol == IPPROTO_TCP)
		return packet.fragment == WHOLE ? steer_tcp(ctx, &packet, current, socket) :
						  steer_fragment(ctx, &packet);
	if (packet.protocol == (packet.is_ipv6 ? IPPROTO_ICMPV6 : IPPROTO_ICMP) &&
	    packet.fragment == WHOLE)
		return steer_icmp(ctx, &packet, socket);
	return pass();
}

// MAX_DEVICES for a device that has no slot.
__noinline __u32 find_slot(__u32 ifindex)
{
	__u32 only = 0;
	const struct settings *current = bpf_map_lookup_elem(&settings, &only);
	bool any = false;

	if (!current)
		return MAX_DEVICES;
#pragma unroll
	for (int slot = 0; slot < MAX_DEVICES; slot++) {
		if (current->devices[slot].ifindex == ifindex)
			return slot;
		any |= current->devices[slot].ifindex != 0;
	}
	return any ? MAX_DEVICES : 0;
}

// A worker counts the frames that it gets. The others show too that its queue has not stalled.
static __always_inline int counted_on_queue(const struct device *device, __u32 socket, int action)
{
	if (action != XDP_REDIRECT && device->counts_frames) {
		struct queue_counter *queue = bpf_map_lookup_elem(&not_redirected, &socket);

		if (queue)
			queue->frames++;
	}
	return action;
}

static __always_inline int steer(struct xdp_md *ctx)
{
	__u32 only = 0;
	const struct settings *current = bpf_map_lookup_elem(&settings, &only);

	if (!current)
		return pass();
	const struct device *device = current->devices;
	__u32 socket = ctx->rx_queue_index;
	bool syn;

	if (is_predicted(ctx, current, &syn)) {
		if (!syn) {
			wants_cookie(current, false);
			return redirect(socket, COUNT_REDIRECTED);
		}
		// A SYN that needs a cookie has changed nothing, and takes the general path.
		if (!wants_cookie(current, true)) {
			count(COUNT_SYNS);
			return counted_on_queue(device, socket, redirect_syn(socket));
		}
	}
	if (device->ifindex != ctx->ingress_ifindex) {
		__u64 slot = find_slot(ctx->ingress_ifindex);

		opaque(slot);
		// A VF can get the program before it has a slot. It has no socket either, so our frames
		// on it are dropped, where the kernel would reset their connections.
		if (slot < MAX_DEVICES)
			device += slot;
		socket += slot * MAX_QUEUES;
	}
	return counted_on_queue(device, socket, steer_on(ctx, current, device, socket));
}

// An extension takes its support for several buffers from the dispatcher.
#if MULTI_BUFFER && !EXTENSION
SEC("xdp.frags")
#else
SEC("xdp")
#endif
int shunt(struct xdp_md *ctx)
{
#if EXTENSION
	__u32 key = OWNER_ENABLED;

	if (!bpf_map_lookup_elem(&owner, &key))
		return XDP_PASS;
#endif
	return steer(ctx);
}

// The kernel's name for a permissive licence that is compatible with its own.
char licence[] SEC("license") = "Dual MIT/GPL";
