//! What is known of drivers, from their sources and their users' reports.

/// Those whose native XDP can redirect in Linux 6.1, which cannot be asked.
pub const NATIVE: [&str; 15] = [
    "bnxt_en",
    "ena",
    "hv_netvsc",
    "i40e",
    "ice",
    "igb",
    "igc",
    "ixgbe",
    "mana",
    "mlx4_en",
    "mlx5_core",
    "qede",
    "sfc",
    "veth",
    "virtio_net",
];

/// Those with zero-copy in Linux 6.1.
pub const ZERO_COPY: [&str; 5] = ["i40e", "ice", "igc", "ixgbe", "mlx5_core"];

/// These refuse a program while LRO is on.
pub const REFUSE_LRO: [&str; 4] = ["gve", "hv_netvsc", "ixgbe", "mlx5_core"];

/// These keep a queue for XDP beside each one in use. Amazon's own ena 2.17 does not.
pub const NEED_SPARE_QUEUES: [&str; 2] = ["ena", "gve"];

/// Without multi-buffer XDP, these refuse a program at a larger MTU.
pub const NATIVE_MTU_LIMITS: [(&str, u32); 2] = [("gve", 2000), ("igc", 1500)];
