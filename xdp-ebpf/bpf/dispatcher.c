// Runs several programs on one XDP hook, by libxdp's protocol, so that libxdp can list them and
// change the set. Each program replaces one of the functions prog0 to prog9.
//
// libxdp knows a dispatcher by its name and by its only map. It is compiled for each VERSION of
// that map, and with and without MULTI_BUFFER.

#include <linux/bpf.h>

#include <bpf/bpf_helpers.h>

#define SLOTS 10
// No XDP action has this number, and every slot's `chain_actions` has its bit.
#define EMPTY_SLOT 31

// src/dispatcher/config.rs mirrors this.
struct config {
	__u8 magic;
	__u8 version;
	__u8 slots_used;
	__u8 is_multi_buffer;
	__u32 chain_actions[SLOTS]; // a bit for each action after which the next program runs
	__u32 priorities[SLOTS];
	__u32 load_flags[SLOTS];
#if VERSION >= 3
	__u8 is_device_bound;
#endif
};

const volatile struct config config = {};

#define EACH_SLOT(X) X(0) X(1) X(2) X(3) X(4) X(5) X(6) X(7) X(8) X(9)

// The kernel lets a replacement resize the frame only if the function that it replaces may.
#define DEFINE_SLOT(n)                             \
	__noinline int prog##n(struct xdp_md *ctx) \
	{                                          \
		volatile int action = EMPTY_SLOT;  \
		bpf_xdp_adjust_tail(ctx, 0);       \
		return action;                     \
	}

#define RUN_SLOT(n)                                           \
	if (config.slots_used <= n)                           \
		return XDP_PASS;                              \
	action = prog##n(ctx);                                \
	if (!(config.chain_actions[n] >> (action & 31) & 1)) \
		return action;

EACH_SLOT(DEFINE_SLOT)

#if MULTI_BUFFER
SEC("xdp.frags")
#else
SEC("xdp")
#endif
int xdp_dispatcher(struct xdp_md *ctx)
{
	int action;

	EACH_SLOT(RUN_SLOT)
	return XDP_PASS;
}

char licence[] SEC("license") = "Dual MIT/GPL";
