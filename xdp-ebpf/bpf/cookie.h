// Turns a SYN into a SYN-ACK that carries a cookie, in place. The workers validate the cookie, so
// it must be bit for bit the one that shunt_tcp::cookie makes.
#pragma once

#include "route.h"
#include "siphash.h"
#include "syn.h"

#define FLAG_FIN 0x01
#define FLAG_SYN 0x02
#define FLAG_RST 0x04
#define FLAG_ACK 0x10
#define COOKIE_MAC_BITS 23
// Odd, so that it can be undone. It spreads one client's cookies over all sequence numbers.
#define COOKIE_SPREAD 0x9e3779b1u
#define OUR_WINDOW 65535
#define OUR_WINDOW_SCALE 7
#define MAX_REPLY_OPTION_WORDS 5

// A TCP header with the flags as one byte.
struct segment {
	__be16 source_port;
	__be16 destination_port;
	__be32 sequence;
	__be32 acknowledgment;
	__u8 data_offset;
	__u8 flags;
	__be16 window;
	__u16 checksum;
	__be16 urgent;
};

struct reply {
	struct segment header;
	__be32 options[MAX_REPLY_OPTION_WORDS];
};

static __always_inline bool is_syn(const struct segment *segment)
{
	return (segment->flags & (FLAG_SYN | FLAG_ACK | FLAG_RST)) == FLAG_SYN;
}

static __always_inline __u32 encode_syn_options(const struct syn_options *offered)
{
	__u16 mss = offered->mss;
	__u32 mss_index = (mss >= 536) + (mss >= 1200) + (mss >= 1300) + (mss >= 1400) +
			  (mss >= 1440) + (mss >= 1460) + (mss >= 8960);

	return mss_index | offered->window_scale << 3 | offered->sack_permitted << 7;
}

struct cookie_input {
	struct address local;
	struct address remote;
	__be16 local_port;
	__be16 remote_port;
	__be32 client_sequence;
	__u64 options;
};

static __always_inline __u32 make_cookie(const struct packet *packet, const struct segment *syn,
					 __u32 options, const __u64 key[2], __u32 slot)
{
	struct cookie_input input = {
		.local = packet->datagram.destination,
		.remote = packet->datagram.source,
		.local_port = syn->destination_port,
		.remote_port = syn->source_port,
		.client_sequence = syn->sequence,
		.options = little_endian(options),
	};
	__u32 mac = siphash(key, (const __u64 *)&input, sizeof(input) / 8);
	__u32 word = slot << 31 | options << COOKIE_MAC_BITS | (mac & ((1 << COOKIE_MAC_BITS) - 1));

	return word * COOKIE_SPREAD;
}

// A millisecond behind, so that it is never ahead of a worker's, which rounds twice.
__noinline __u32 make_timestamp(const struct packet *packet, const struct cookie_epoch *epoch)
{
	if (!packet || !epoch)
		return 0;
	struct address pair[2] __attribute__((aligned(8))) = { packet->datagram.destination,
							       packet->datagram.source };
	__u64 unix_millis = (bpf_ktime_get_ns() + epoch->unix_time_at_boot) / 1000000;

	return unix_millis - 1 + siphash(epoch->timestamp_key, (const __u64 *)pair, sizeof(pair) / 8);
}

// Answers only what was offered, and returns the number of words written.
static __always_inline __u32 write_options(struct reply *reply, const struct syn_options *offered,
					   __u16 mss, __u32 timestamp)
{
	const __u32 two_nops = OPTION_NOP << 8 | OPTION_NOP;
	const __u32 sack_permitted = OPTION_SACK_PERMITTED << 8 | 2;
	__be32 *next = reply->options;

	*next++ = bpf_htonl(OPTION_MSS << 24 | 4 << 16 | mss);
	if (offered->has_timestamp) {
		__u32 before = offered->sack_permitted ? sack_permitted : two_nops;

		*next++ = bpf_htonl(before << 16 | OPTION_TIMESTAMPS << 8 | 10);
		*next++ = bpf_htonl(timestamp);
		*next++ = offered->timestamp;
	} else if (offered->sack_permitted) {
		*next++ = bpf_htonl(two_nops << 16 | sack_permitted);
	}
	if (offered->window_scale != NO_WINDOW_SCALE)
		*next++ = bpf_htonl(OPTION_NOP << 24 | OPTION_WINDOW_SCALE << 16 | 3 << 8 |
				    OUR_WINDOW_SCALE);
	return next - reply->options;
}

static __always_inline bool write_ip_header(struct xdp_md *ctx, const struct packet *syn,
					    __u16 segment_length, __u8 hop_limit)
{
	if (syn->is_ipv6) {
		struct ipv6hdr *ip = bytes_at(ctx, syn->network, sizeof(*ip));

		if (!ip)
			return false;
		*(__be32 *)ip = bpf_htonl(6 << 28);
		ip->payload_len = bpf_htons(segment_length);
		ip->nexthdr = IPPROTO_TCP;
		ip->hop_limit = hop_limit;
		*(struct address *)&ip->saddr = syn->datagram.destination;
		*(struct address *)&ip->daddr = syn->datagram.source;
		return write_back(ctx, syn->network, sizeof(*ip));
	}
	struct iphdr *ip = bytes_at(ctx, syn->network, sizeof(*ip));

	if (!ip)
		return false;
	*ip = (struct iphdr){
		.version = 4,
		.ihl = sizeof(*ip) / 4,
		.tot_len = bpf_htons(sizeof(*ip) + segment_length),
		.frag_off = bpf_htons(IPV4_DONT_FRAGMENT),
		.ttl = hop_limit,
		.protocol = IPPROTO_TCP,
		.saddr = syn->datagram.destination.word[3],
		.daddr = syn->datagram.source.word[3],
	};
	ip->check = ~fold(sum_words(ip, sizeof(*ip) / 4));
	return write_back(ctx, syn->network, sizeof(*ip));
}

static __always_inline __u32 ip_header_length(const struct packet *packet)
{
	return packet->is_ipv6 ? sizeof(struct ipv6hdr) : sizeof(struct iphdr);
}

static __always_inline bool write_macs(struct xdp_md *ctx, const struct next_hop *next_hop)
{
	__u16 *macs = bytes_at(ctx, 0, 2 * ETH_ALEN);

	if (!macs)
		return false;
#pragma unroll
	for (int i = 0; i < ETH_ALEN / 2; i++) {
		__u16 ours = macs[i];

		macs[i] = next_hop->has_mac ? next_hop->mac[i] : macs[i + ETH_ALEN / 2];
		macs[i + ETH_ALEN / 2] = ours;
	}
	return write_back(ctx, 0, 2 * ETH_ALEN);
}

static __always_inline bool write_segment(struct xdp_md *ctx, __u32 offset,
					  const struct reply *reply, __u32 length)
{
	// Every copy has a constant size, as the verifier demands. Most clients offer every option.
	if (length == sizeof(*reply))
		return write_bytes(ctx, offset, reply, sizeof(*reply));
#pragma unroll
	for (__u32 at = 0; at < sizeof(*reply) - 4; at += 4) {
		if (at < length && !write_bytes(ctx, offset + at, (const __u32 *)reply + at / 4, 4))
			return false;
	}
	return true;
}

// Overwrites the SYN with `reply`. Its VLAN tag stays; its IP options and data go. Returns as
// answer_syn() does.
__noinline int write_reply(struct xdp_md *ctx, const struct packet *syn, const struct reply *reply,
			   const struct next_hop *next_hop)
{
	if (!syn || !reply || !next_hop)
		return XDP_REDIRECT;
	__u32 offset = syn->network + ip_header_length(syn);
	__u32 length = reply->header.data_offset >> 2;

	if (!fit_frame(ctx, offset + length))
		return XDP_REDIRECT;
	if (!write_macs(ctx, next_hop) || !write_ip_header(ctx, syn, length, next_hop->hop_limit) ||
	    !write_segment(ctx, offset, reply, length))
		return counted(COUNT_DROPPED_BAD_SYN, XDP_DROP);
	return counted(COUNT_COOKIES_SENT, XDP_TX);
}

enum syn_check {
	SYN_GOOD,
	SYN_BAD,
	SYN_FOR_WORKER,
};

__noinline int check_syn(struct xdp_md *ctx, const struct packet *packet, int accept_unfinished)
{
	if (!packet)
		return SYN_BAD;
	const struct ethhdr *ethernet = bytes_at(ctx, 0, sizeof(*ethernet));
	const struct segment *syn = bytes_at(ctx, packet->transport, sizeof(*syn));

	if (!ethernet || !syn || (ethernet->h_dest[0] | ethernet->h_source[0]) & 1)
		return SYN_BAD;
	__u32 length = packet->end - packet->transport;
	__u32 header_length = (syn->data_offset >> 4) * 4;
	__u16 checksum = syn->checksum;

	if (header_length < sizeof(*syn) || header_length > length || syn->flags & FLAG_FIN ||
	    !syn->source_port || !has_unicast_source(packet))
		return SYN_BAD;
	if (length > MAX_SYN_LENGTH)
		return SYN_FOR_WORKER;
	if (!packet->is_ipv6 &&
	    sum_bytes(ctx, packet->network, packet->transport - packet->network) != 0xffff)
		return SYN_BAD;
	int sum = sum_bytes(ctx, packet->transport, length);
	__u64 pseudo_header = pseudo_header_sum(packet, length);

	if (sum < 0)
		return SYN_BAD;
	if (accept_unfinished && checksum == fold(pseudo_header))
		return SYN_GOOD;
	return fold(pseudo_header + sum) == 0xffff ? SYN_GOOD : SYN_BAD;
}

// Only a worker has the key that checks such a peer's SYN and signs the answer.
__noinline int is_from_md5_peer(const struct packet *packet)
{
	if (!packet)
		return false;
	struct prefix source = { 32 + 128, packet->is_ipv6, packet->datagram.source };

	return bpf_map_lookup_elem(&md5_peers, &source) != NULL;
}

// XDP_TX or XDP_DROP; or XDP_REDIRECT, with the frame untouched, if a worker must answer.
__noinline int answer_syn(struct xdp_md *ctx, const struct packet *packet, __u32 slot,
			  __u32 first_route, __u32 routes)
{
	__u32 key = slot;
	const struct cookie_epoch *epoch = bpf_map_lookup_elem(&cookie_epochs, &key);

	if (!packet || !epoch || (epoch->has_md5_peers && is_from_md5_peer(packet)))
		return XDP_REDIRECT;
	enum syn_check check = check_syn(ctx, packet, epoch->accept_unfinished_checksums);

	if (check == SYN_FOR_WORKER)
		return XDP_REDIRECT;
	const struct segment *syn = bytes_at(ctx, packet->transport, sizeof(*syn));

	if (check != SYN_GOOD || !syn)
		return counted(COUNT_DROPPED_BAD_SYN, XDP_DROP);

	struct next_hop next_hop;
	struct syn_options offered;

	if (!find_next_hop(packet, first_route, routes, &next_hop))
		return XDP_REDIRECT;
	next_hop.hop_limit = epoch->hop_limits[packet->is_ipv6 & 1];
	read_syn_options(ctx, packet, (syn->data_offset >> 4) * 4, &offered);
	__u32 cookie = make_cookie(packet, syn, encode_syn_options(&offered), epoch->key, slot);
	struct reply reply = {
		.header = {
			.source_port = syn->destination_port,
			.destination_port = syn->source_port,
			.sequence = bpf_htonl(cookie),
			.acknowledgment = bpf_htonl(bpf_ntohl(syn->sequence) + 1),
			.flags = FLAG_SYN | FLAG_ACK,
			.window = bpf_htons(OUR_WINDOW),
		},
	};
	__u16 link_mss = epoch->mtu - ip_header_length(packet) - sizeof(*syn);
	__u16 mss = next_hop.mss && next_hop.mss < link_mss ? next_hop.mss : link_mss;
	__u32 timestamp = offered.has_timestamp ? make_timestamp(packet, epoch) : 0;
	__u32 words = sizeof(*syn) / 4 + write_options(&reply, &offered, mss, timestamp);

	reply.header.data_offset = words << 4;
	reply.header.checksum =
		~fold(pseudo_header_sum(packet, words * 4) + sum_words(&reply, sizeof(reply) / 4));
	return write_reply(ctx, packet, &reply, &next_hop);
}
