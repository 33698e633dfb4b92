// Reads and writes the bytes of a frame, wherever the driver has put them.
//
// With several buffers the first can end anywhere. mlx5 leaves it empty at a jumbo MTU.
#pragma once

#include "maps.h"

// Beyond any header that we look for. The verifier wants a bound on every offset. It is also a mask.
#define MAX_OFFSET 0x3fff
// The most that is asked of bytes_at().
#define MAX_HEADER_LENGTH 40
// The longest segment that sum_bytes() covers. Only Fast Open puts data on a SYN.
#define MAX_SYN_LENGTH 1536

// Keeps the compiler from rewriting a bounds check into a form that the verifier cannot follow.
#define opaque(variable) asm volatile("" : "+r"(variable))

static __always_inline __u64 linear_length(const struct xdp_md *ctx)
{
	__u64 length = (void *)(long)ctx->data_end - (void *)(long)ctx->data;

	opaque(length);
	return length;
}

// The `length` bytes at `offset`, or NULL if they are not all in the first buffer.
static __always_inline void *linear_bytes_at(const struct xdp_md *ctx, __u64 offset, __u32 length)
{
	opaque(offset);
	if (offset > MAX_OFFSET)
		return NULL;
	void *start = (void *)(long)ctx->data + offset;

	opaque(start);
	return start + length <= (void *)(long)ctx->data_end ? start : NULL;
}

#if MULTI_BUFFER
struct frame_copy {
	// Each header is copied to its own offset, so that several can be in use at once.
	__u8 headers[MAX_OFFSET + 1 + MAX_HEADER_LENGTH];
	__u8 summed[MAX_SYN_LENGTH + 8];
};

MAP(frame_copy, PERCPU_ARRAY, __u32, struct frame_copy, 1, 0);

static __always_inline struct frame_copy *this_cpus_copy(void)
{
	__u32 only = 0;

	return bpf_map_lookup_elem(&frame_copy, &only);
}

// Where the header at `offset` is copied to.
static __always_inline void *copy_at(__u64 offset)
{
	struct frame_copy *copy = this_cpus_copy();

	if (!copy || offset > MAX_OFFSET)
		return NULL;
	void *start = copy->headers;

	// In one piece: older verifiers forget a bound if the compiler puts the offset on the stack.
	asm volatile("%1 &= %2; %0 += %1" : "+r"(start), "+r"(offset) : "i"(MAX_OFFSET));
	return start;
}
#endif

// The `length` bytes at `offset`, or NULL if the frame is too short. They may be a copy, so call
// write_back() after changing them.
static __always_inline void *bytes_at(struct xdp_md *ctx, __u64 offset, __u32 length)
{
	void *start = linear_bytes_at(ctx, offset, length);

#if MULTI_BUFFER
	if (__builtin_expect(!start, false)) {
		start = copy_at(offset);
		if (!start || bpf_xdp_load_bytes(ctx, offset, start, length))
			return NULL;
	}
#endif
	return start;
}

static __always_inline bool write_back(struct xdp_md *ctx, __u32 offset, __u32 length)
{
#if MULTI_BUFFER
	if (offset + length > linear_length(ctx)) {
		void *copy = copy_at(offset);

		return copy && !bpf_xdp_store_bytes(ctx, offset, copy, length);
	}
#else
	(void)ctx, (void)offset, (void)length;
#endif
	return true;
}

// `words` and `length` are multiples of four.
static __always_inline bool write_bytes(struct xdp_md *ctx, __u32 offset, const void *words,
					const __u32 length)
{
	__u32 *start = linear_bytes_at(ctx, offset, length);

	if (!start) {
#if MULTI_BUFFER
		return !bpf_xdp_store_bytes(ctx, offset, (void *)words, length);
#else
		return false;
#endif
	}
#pragma unroll
	for (__u32 i = 0; i < length / 4; i++)
		start[i] = ((const __u32 *)words)[i];
	return true;
}

// Makes the frame `length` bytes long. One that cannot be resized keeps any excess, as padding.
// False, with the frame untouched, if it is too short.
static __always_inline bool fit_frame(struct xdp_md *ctx, __u32 length)
{
#if MULTI_BUFFER
	__u64 whole = bpf_xdp_get_buff_len(ctx);

	// Not every driver can change the length of a later buffer.
	if (whole != linear_length(ctx))
		return whole >= length;
#endif
#if EXTENSION
	// Newer kernels refuse an extension that resizes frames in the dispatcher of an older libxdp.
	return linear_length(ctx) >= length;
#else
	int change = length - linear_length(ctx);

	return !change || !bpf_xdp_adjust_tail(ctx, change);
#endif
}
