// Checks a SYN and reads what it offers.
#pragma once

#include "parse.h"

#define OPTION_END 0
#define OPTION_NOP 1
#define OPTION_MSS 2
#define OPTION_WINDOW_SCALE 3
#define OPTION_SACK_PERMITTED 4
#define OPTION_TIMESTAMPS 8
#define MAX_OPTIONS_LENGTH 40
#define MAX_WINDOW_SCALE 14
#define NO_WINDOW_SCALE 15

struct syn_options {
	__u32 cursor; // offset of the next option
	__u32 end;    // offset after the last one
	__be32 timestamp;
	__u16 mss;
	__u8 window_scale;
	__u8 sack_permitted;
	__u8 has_timestamp;
};

static __always_inline __u16 fold(__u64 sum)
{
	sum = (sum & 0xffffffff) + (sum >> 32);
	sum = (sum & 0xffff) + (sum >> 16);
	sum = (sum & 0xffff) + (sum >> 16);
	return (sum & 0xffff) + (sum >> 16);
}

static __always_inline __u64 sum_words(const void *start, const int words)
{
	__u64 sum = 0;

#pragma unroll
	for (int i = 0; i < words; i++)
		sum += ((const __u32 *)start)[i];
	return sum;
}

#if MULTI_BUFFER
// As sum_bytes(), for bytes that are not all in the first buffer.
__noinline int sum_copied_bytes(struct xdp_md *ctx, __u32 offset, __u32 length)
{
	__u64 size = length, sum = 0;
	struct frame_copy *buffer = this_cpus_copy();

	opaque(size);
	if (!buffer || size > MAX_SYN_LENGTH)
		return -1;
	__u8 *copy = buffer->summed;

	// Pads the last word.
	*(__u32 *)(copy + size) = 0;
	// Older verifiers learn that the size is not zero only from a comparison of order.
	size -= 1;
	opaque(size);
	if (size >= MAX_SYN_LENGTH || bpf_xdp_load_bytes(ctx, offset, copy, size + 1))
		return -1;
	for (__u64 word = 0; word < MAX_SYN_LENGTH / 4; word++) {
		opaque(word);
		if (4 * word >= length)
			break;
		sum += ((const __u32 *)copy)[word];
	}
	return fold(sum);
}
#endif

// The folded one's complement sum (RFC 1071) of part of the frame, or -1 if it is not all there.
__noinline int sum_bytes(struct xdp_md *ctx, __u32 offset, __u32 length)
{
	const __u8 *byte = linear_bytes_at(ctx, offset, 0);
	const __u8 *frame_end = (void *)(long)ctx->data_end;
	__u64 sum = 0;

	if (length > MAX_SYN_LENGTH)
		return -1;
#if MULTI_BUFFER
	if (offset + length > linear_length(ctx))
		return sum_copied_bytes(ctx, offset, length);
#endif
	if (!byte)
		return -1;
	// Linux 6.1's verifier cannot see the end of a loop that counts an unknown number down.
	for (__u64 word = 0; word < MAX_SYN_LENGTH / 4; word++, byte += 4) {
		opaque(word);
		opaque(byte);
		if (word >= length / 4)
			break;
		if (byte + 4 > frame_end)
			return -1;
		sum += *(const __u32 *)byte;
	}
	offset += length & ~3;
	if (length & 2) {
		const __u16 *pair = linear_bytes_at(ctx, offset, 2);

		if (!pair)
			return -1;
		sum += *pair;
		offset += 2;
	}
	if (length & 1) {
		const __u8 *last = linear_bytes_at(ctx, offset, 1);

		if (!last)
			return -1;
		sum += bpf_htons(*last << 8);
	}
	return fold(sum);
}

// The 0xffff in a v4-mapped address is zero in one's complement, so this serves both families.
static __always_inline __u64 pseudo_header_sum(const struct packet *packet, __u16 length)
{
	return sum_words(&packet->datagram.source, 4) + sum_words(&packet->datagram.destination, 4) +
	       bpf_htons(IPPROTO_TCP) + bpf_htons(length);
}

// Whether one host could have sent this, so that an answer goes to one host (RFC 9293 MUST-57).
static __always_inline bool has_unicast_source(const struct packet *packet)
{
	const __u32 *word = packet->datagram.source.word;

	if (packet->is_ipv6)
		return bpf_ntohl(word[0]) >> 24 != 0xff &&
		       (word[0] | word[1] | word[2] | (word[3] & ~bpf_htonl(1)));
	__u8 first = bpf_ntohl(word[3]) >> 24;

	return first != 0 && first != 127 && first >> 4 != 0xe && word[3] != 0xffffffff;
}

// Reads one option into `offered`. False at the end of the list, or at one that cannot be skipped.
__noinline int read_option(struct xdp_md *ctx, struct syn_options *offered)
{
	if (!offered || offered->cursor + 2 > offered->end)
		return false;
	__u32 offset = offered->cursor;
	const __u8 *option = bytes_at(ctx, offset, 2);

	if (!option || option[0] == OPTION_END)
		return false;
	__u8 kind = option[0], length = option[1];

	if (kind == OPTION_NOP) {
		offered->cursor += 1;
		return true;
	}
	if (length < 2 || offset + length > offered->end)
		return false;
	offered->cursor += length;

	if (kind == OPTION_SACK_PERMITTED && length == 2) {
		offered->sack_permitted = true;
	} else if (kind == OPTION_MSS && length == 4 && (option = bytes_at(ctx, offset, 4))) {
		offered->mss = option[2] << 8 | option[3];
	} else if (kind == OPTION_WINDOW_SCALE && length == 3 &&
		   (option = bytes_at(ctx, offset, 3))) {
		offered->window_scale = option[2] < MAX_WINDOW_SCALE ? option[2] : MAX_WINDOW_SCALE;
	} else if (kind == OPTION_TIMESTAMPS && length == 10 && !offered->has_timestamp &&
		   (option = bytes_at(ctx, offset, 10))) {
		offered->timestamp = *(const __be32 *)(option + 2);
		offered->has_timestamp = true;
	}
	return true;
}

static __always_inline void read_syn_options(struct xdp_md *ctx, const struct packet *packet,
				       __u32 header_length, struct syn_options *offered)
{
	*offered = (struct syn_options){
		.cursor = packet->transport + sizeof(struct tcphdr),
		.end = packet->transport + header_length,
		.mss = packet->is_ipv6 ? 1220 : 536, // RFC 9293 §3.7.1
		.window_scale = NO_WINDOW_SCALE,
	};
	for (int i = 0; i < MAX_OPTIONS_LENGTH && read_option(ctx, offered); i++)
		;
}
