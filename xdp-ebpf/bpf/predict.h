// Header prediction: the commonest frame, read at fixed offsets. It never refuses one. Whatever it
// does not recognise takes the general path, and a test holds the two to the same verdict.
#pragma once

#include "cookie.h"

#define IPV4_WITHOUT_OPTIONS 0x45

// An untagged IPv4 segment on the first device and to the host's first address, for a port on which
// we listen at all addresses, while there are no prefix lists.
static __always_inline bool is_predicted(const struct xdp_md *ctx, const struct settings *current,
					 bool *syn)
{
	const struct ethhdr *ethernet = (void *)(long)ctx->data;
	const struct iphdr *ip = (void *)(ethernet + 1);
	const struct segment *segment = (void *)(ip + 1);

	if ((void *)(segment + 1) > (void *)(long)ctx->data_end ||
	    ethernet->h_proto != bpf_htons(ETH_P_IP) || *(const __u8 *)ip != IPV4_WITHOUT_OPTIONS ||
	    ip->protocol != IPPROTO_TCP ||
	    ip->frag_off & bpf_htons(IPV4_MORE_FRAGMENTS | IPV4_OFFSET_MASK) ||
	    bpf_ntohs(ip->tot_len) < sizeof(*ip) + sizeof(*segment))
		return false;
	const struct device *device = current->devices;
	const struct first_addresses *ours = current->first_addresses;

	if (device->ifindex != ctx->ingress_ifindex || device->mac_vlan != untagged_mac_vlan(ethernet) ||
	    !ours->count || ours->address[0].word[3] != ip->daddr ||
	    current->unlisted_source != VERDICT_NONE)
		return false;
	__u8 flags = port_flags(segment->destination_port);

	*syn = is_syn(segment);
	return flags == ROLE_LISTENER || (flags & ~PORT_IPV6_LISTENER) == PORT_IPV4_LISTENER;
}
