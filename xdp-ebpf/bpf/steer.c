// Sends TCP for Shunt's addresses and ports to the AF_XDP socket of the queue that it arrived on,
// and everything else to the kernel.

#include "cookie.h"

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
static __always_inline int redirect(const struct xdp_md *ctx, enum counter counter)
{
	int action = bpf_redirect_map(&sockets, ctx->rx_queue_index, XDP_DROP);

	return counted(action == XDP_REDIRECT ? counter : COUNT_DROPPED_NO_SOCKET, action);
}

static __always_inline enum role role_of(const struct address *address, __be16 wire_port)
{
	__u32 port = bpf_ntohs(wire_port);
	__u32 index = port / PORTS_PER_BLOCK;
	const struct port_block *block = bpf_map_lookup_elem(&ports, &index);

	if (!block)
		return ROLE_NONE;
	__u8 flags = block->port[port % PORTS_PER_BLOCK];

	if (flags & PORT_HAS_ENDPOINTS) {
		struct endpoint endpoint = { *address, port };
		const __u8 *role = bpf_map_lookup_elem(&endpoints, &endpoint);

		if (role)
			return *role;
	}
	if (flags & PORT_ROLE_MASK && bpf_map_lookup_elem(&addresses, address))
		return flags & PORT_ROLE_MASK;
	return ROLE_NONE;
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
static __always_inline int steer_fragment(const struct xdp_md *ctx, const struct packet *packet)
{
	__u64 now = bpf_ktime_get_ns();

	if (packet->fragment == LATER_FRAGMENT) {
		const __u64 *first_seen = bpf_map_lookup_elem(&fragmented, &packet->datagram);

		if (!first_seen || *first_seen + FRAGMENT_MEMORY_NS < now)
			return pass();
	} else {
		const __be16 *port = bytes_at(ctx, packet->transport, 2 * sizeof(*port));

		if (!port || role_of(&packet->datagram.destination, port[1]) == ROLE_NONE)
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

static __always_inline int steer_tcp(struct xdp_md *ctx, const struct packet *packet)
{
	const struct segment *segment = bytes_at(ctx, packet->transport, sizeof(*segment));

	if (!segment || packet->transport + sizeof(*segment) > packet->end)
		return pass();
	enum role role = role_of(&packet->datagram.destination, segment->destination_port);

	if (role == ROLE_NONE)
		return pass();
	__u32 only = 0;
	const struct settings *current = bpf_map_lookup_elem(&settings, &only);

	if (role == ROLE_LISTENER && current) {
		if (is_denied(packet, current->unlisted_source))
			return counted(COUNT_DROPPED_DENIED, XDP_DROP);
		bool syn = is_syn(segment);
		bool answering = current->cookies == COOKIES_IN_BURSTS ? is_in_burst(syn) :
									 current->cookies == COOKIES_ON;

		if (syn) {
			count(COUNT_SYNS);
			int action = answering ? answer_syn(ctx, packet, current->cookie_slot) :
						 XDP_REDIRECT;

			if (action != XDP_REDIRECT)
				return action;
		}
	}
	return redirect(ctx, COUNT_REDIRECTED);
}

static __always_inline bool is_icmp_error(const struct packet *packet, __u8 type)
{
	if (packet->is_ipv6)
		return type >= ICMPV6_UNREACHABLE && type <= ICMPV6_PARAMETER_PROBLEM;
	return type == ICMP_UNREACHABLE || type == ICMP_TIME_EXCEEDED ||
	       type == ICMP_PARAMETER_PROBLEM;
}

// An error is ours if it quotes a segment that we could have sent. The worker validates the rest.
__noinline int steer_icmp(struct xdp_md *ctx, const struct packet *packet)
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
	    role_of(&quoted.datagram.source, port[0]) == ROLE_NONE)
		return pass();
	return redirect(ctx, COUNT_ICMP_REDIRECTED);
}

static __always_inline int steer(struct xdp_md *ctx)
{
	struct packet packet = {};

	if (!parse_frame(ctx, &packet))
		return pass();
	if (packet.protocol == IPPROTO_TCP)
		return packet.fragment == WHOLE ? steer_tcp(ctx, &packet) :
						  steer_fragment(ctx, &packet);
	if (packet.protocol == (packet.is_ipv6 ? IPPROTO_ICMPV6 : IPPROTO_ICMP) &&
	    packet.fragment == WHOLE)
		return steer_icmp(ctx, &packet);
	return pass();
}

SEC("xdp")
int shunt(struct xdp_md *ctx)
{
	return steer(ctx);
}

// The same, for frames that span several buffers. The headers are always in the first.
SEC("xdp.frags")
int shunt_frags(struct xdp_md *ctx)
{
	return steer(ctx);
}

// The kernel's name for a permissive licence that is compatible with its own.
char licence[] SEC("license") = "Dual MIT/GPL";
