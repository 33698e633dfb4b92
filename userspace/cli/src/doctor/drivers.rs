//! What is known of drivers, from their sources and their users' reports.

/// Those with native XDP in Linux 6.1, which cannot be asked.
pub const NATIVE: [&str; 17] = [
    "bnxt_en",
    "ena",
    "hv_netvsc",
    "i40e",
    "ice",
    "igb",
    "igc",
    "ixgbe",
    "ixgbevf",
    "mana",
    "mlx4_en",
    "mlx5_core",
    "nfp",
    "qede",
    "sfc",
    "veth",
    "virtio_net",
];

/// Those with zero-copy in Linux 6.1.
pub const ZERO_COPY: [&str; 5] = ["i40e", "ice", "igc", "ixgbe", "mlx5_core"];

/// These refuse a program while LRO is on.
pub const REFUSE_LRO: [&str; 3] = ["gve", "hv_netvsc", "mlx5_core"];

/// These keep a queue for XDP beside each one in use. Recent ENA drivers no longer do.
pub const NEED_SPARE_QUEUES: [&str; 2] = ["ena", "gve"];
