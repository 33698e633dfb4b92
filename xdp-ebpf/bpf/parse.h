// Finds the transport header in a frame, or in the packet that an ICMP error quotes.
#pragma once

#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <linux/ipv6.h>
#include <linux/tcp.h>

#include "frame.h"

#define VLAN_TAG_LENGTH 4
#define VLAN_ID_MASK 0xfff
#define IPV4_DONT_FRAGMENT 0x4000
#define IPV4_MORE_FRAGMENTS 0x2000
#define IPV4_OFFSET_MASK 0x1fff
#define IPV6_OFFSET_MASK 0xfff8
#define MAX_EXTENSION_HEADERS 4

enum fragment {
	WHOLE,
	FIRST_FRAGMENT,
	LATER_FRAGMENT,
};

struct packet {
	struct datagram datagram; // `id` is set in fragments only
	__u32 network;		  // offset of the IP header
	__u32 transport;	  // offset of what follows the IP headers
	__u32 end;		  // offset at which the IP header says that the packet ends
	__u8 protocol;
	__u8 is_ipv6;
	__u8 fragment;
};

struct extension_header {
	__u8 next;
	__u8 length;
	__be16 fragment_offset;
	__be32 fragment_id;
};

static __always_inline struct address mapped(__be32 ipv4)
{
	return (struct address){ { 0, 0, bpf_htonl(0xffff), ipv4 } };
}

static __always_inline bool is_mapped(const struct address *address)
{
	return !(address->word[0] | address->word[1]) && address->word[2] == bpf_htonl(0xffff);
}

static __always_inline bool same_address(const struct address *a, const struct address *b)
{
	return !((a->word[0] ^ b->word[0]) | (a->word[1] ^ b->word[1]) | (a->word[2] ^ b->word[2]) |
		 (a->word[3] ^ b->word[3]));
}

static __always_inline bool parse_ipv4(struct xdp_md *ctx, __u32 offset, struct packet *out)
{
	const struct iphdr *ip = bytes_at(ctx, offset, sizeof(*ip));

	if (!ip || ip->version != 4 || ip->ihl < 5)
		return false;
	out->datagram.source = mapped(ip->saddr);
	out->datagram.destination = mapped(ip->daddr);
	out->network = offset;
	out->transport = offset + ip->ihl * 4;
	out->end = offset + bpf_ntohs(ip->tot_len);
	out->protocol = ip->protocol;
	out->is_ipv6 = false;
	out->fragment = WHOLE;
	if (ip->frag_off & bpf_htons(IPV4_MORE_FRAGMENTS | IPV4_OFFSET_MASK)) {
		bool later = ip->frag_off & bpf_htons(IPV4_OFFSET_MASK);

		out->fragment = later ? LATER_FRAGMENT : FIRST_FRAGMENT;
		out->datagram.id = ip->id;
	}
	return true;
}

static __always_inline bool is_extension_header(__u8 protocol)
{
	return protocol == IPPROTO_HOPOPTS || protocol == IPPROTO_ROUTING ||
	       protocol == IPPROTO_FRAGMENT || protocol == IPPROTO_DSTOPTS;
}

// Moves `packet->transport` past the extension headers (RFC 8200 §4). Like the other functions
// that are not static, this is verified once on its own instead of once for each path to it.
__noinline int skip_extension_headers(struct xdp_md *ctx, struct packet *packet)
{
	if (!packet)
		return false;
	// The verifier loses track of a counter of 32 bits that is put on the stack.
	for (__u64 i = 0; i < MAX_EXTENSION_HEADERS && is_extension_header(packet->protocol); i++) {
		opaque(i);
		const struct extension_header *header =
			bytes_at(ctx, packet->transport, sizeof(*header));

		if (!header)
			return false;
		bool is_fragment = packet->protocol == IPPROTO_FRAGMENT;

		packet->protocol = header->next;
		packet->transport += is_fragment ? sizeof(*header) : (header->length + 1u) * 8;
		if (!is_fragment)
			continue;
		packet->datagram.id = header->fragment_id;
		if (header->fragment_offset & bpf_htons(IPV6_OFFSET_MASK)) {
			packet->fragment = LATER_FRAGMENT;
			break;
		}
		packet->fragment = FIRST_FRAGMENT;
	}
	return true;
}

static __always_inline bool parse_ipv6(struct xdp_md *ctx, __u32 offset, struct packet *out)
{
	const struct ipv6hdr *ip = bytes_at(ctx, offset, sizeof(*ip));

	if (!ip || ip->version != 6)
		return false;
	out->datagram.source = *(const struct address *)&ip->saddr;
	out->datagram.destination = *(const struct address *)&ip->daddr;
	// Such addresses would pass for IPv4 in every table.
	if (is_mapped(&out->datagram.source) || is_mapped(&out->datagram.destination))
		return false;
	out->network = offset;
	out->transport = offset + sizeof(*ip);
	out->end = out->transport + bpf_ntohs(ip->payload_len);
	out->protocol = ip->nexthdr;
	out->is_ipv6 = true;
	out->fragment = WHOLE;
	return !is_extension_header(out->protocol) || skip_extension_headers(ctx, out);
}

static __always_inline __u64 untagged_mac_vlan(const void *frame)
{
	return *(const __u64 *)frame & bpf_cpu_to_be64(~0xffffull);
}

static __always_inline bool parse_frame(struct xdp_md *ctx, struct packet *out, __u64 *mac_vlan)
{
	// Any IP packet is longer than a tag, so one check covers both places of the EtherType.
	const __be16 *words = bytes_at(ctx, 0, ETH_HLEN + VLAN_TAG_LENGTH);

	if (!words)
		return false;
	__u32 offset = ETH_HLEN;
	__be16 ether_type = words[ETH_ALEN];

	*mac_vlan = untagged_mac_vlan(words);
	if (ether_type == bpf_htons(ETH_P_8021Q)) {
		*mac_vlan |= bpf_cpu_to_be64(bpf_ntohs(words[ETH_ALEN + 1]) & VLAN_ID_MASK);
		offset += VLAN_TAG_LENGTH;
		ether_type = words[ETH_ALEN + VLAN_TAG_LENGTH / 2];
	}
	if (ether_type == bpf_htons(ETH_P_IP))
		return parse_ipv4(ctx, offset, out);
	return ether_type == bpf_htons(ETH_P_IPV6) && parse_ipv6(ctx, offset, out);
}
