//! What each driver needs from us, from its source: Linux 7.3, and Amazon's own for `ena`.
//!
//! All of them keep a receive ring's worth of our frames. mlx5 takes them only in runs of up to 128,
//! and ice at first only as a whole ring, so a queue gets [`FRAMES_PER_DESCRIPTOR`] times that.
//! All send a whole batch for one kick, but leave frames behind without carrier or in a reset.

pub(crate) type Version = (u32, u32);

pub(crate) const FRAMES_PER_DESCRIPTOR: u32 = 2;
/// What drivers add to the MTU: a header, two VLAN tags and the checksum.
const FRAME_OVERHEAD: u32 = 26;
/// The kernel keeps this much of every frame.
const HEADROOM: u32 = 256;

/// Whether a zero-copy socket is bound and filled before the program is attached, or after.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    /// The driver then finds frames when it sets its ring up. igb and igc never look again if not.
    BindFirst,
    AttachFirst,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Redirects {
    /// Natively, even on Linux 6.1, which cannot be asked.
    Always,
    IfAnnounced,
    /// It takes a program and drops what that redirects, unless it announces otherwise.
    Never,
}

/// When a hypervisor may deliver a frame whose sender left the checksum to hardware.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum PartialChecksums {
    Never,
    /// The driver turns that offload off for a native program.
    InGenericMode,
    Always,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Driver {
    pub(crate) name: &'static str,
    pub(crate) redirects: Redirects,
    /// It refuses a program while LRO or hardware GRO is on.
    pub(crate) refuses_lro: bool,
    /// It turns LRO off for a program.
    pub(crate) disables_lro: bool,
    pub(crate) partial_checksums: PartialChecksums,
    /// It keeps a queue for XDP beside each one in use.
    pub(crate) needs_spare_queues: bool,
    /// Without multi-buffer XDP, it refuses a program at a larger MTU.
    pub(crate) native_mtu: u32,
    /// It hands its program to a VF that is its member, on whose queues most frames then arrive.
    pub(crate) shares_with_vf: bool,
    /// As a VF, it puts every frame that AF_XDP sent through the device above it on queue 0.
    pub(crate) sends_on_first_queue: bool,
    /// It steers a flow's frames to the queue on which the flow last sent (Intel's ATR).
    pub(crate) steers_by_transmit_queue: bool,
    /// Where it does not show its RSS key, that is the host's, `net.core.netdev_rss_key`.
    pub(crate) uses_host_rss_key: bool,
    /// It tells the kernel each queue's NAPI instance, which busy polling needs on newer kernels.
    pub(crate) links_napi: bool,
    /// On kernels before this one, it restarts its queues when one program replaces another.
    pub(crate) restarts_on_swap_before: Version,

    /// It has zero-copy on Linux 6.1, which cannot be asked.
    pub(crate) had_zero_copy: bool,
    /// The oldest kernel on which its zero-copy passes our tests. From there on it is the default.
    pub(crate) zero_copy_shown: Option<Version>,
    pub order: Order,
    /// The NIC's buffer is a frame's room rounded down to this. igb and igc deliver a longer packet
    /// as two, and the others drop it.
    pub(crate) buffer_step: u32,
    /// It takes only frames of 4096 bytes.
    pub(crate) needs_whole_pages: bool,
    /// One packet can span several zero-copy frames.
    pub(crate) chains_frames: bool,
    /// Its wake-up can miss the receiving half, so that a ring that ran dry would stay so.
    pub(crate) wakes_only_transmit: bool,
    /// In zero-copy it drops what the program sends back, for lack of room for its own header.
    pub drops_xdp_tx: bool,
    /// In zero-copy it sends on the kernel's transmit rings, and has none of its own for XDP.
    pub shares_transmit_rings: bool,
    /// It may keep sent frames until more follow.
    pub completes_lazily: bool,
    /// It asks for a kick to receive only when it has run out of frames.
    pub knows_when_dry: bool,
    /// It counts a frame for which it had no buffer as `rx_dropped`.
    pub counts_misses_as_drops: bool,
    /// The bits of the virtio features that its zero-copy needs, each with QEMU's setting for it.
    pub(crate) virtio_features: &'static [(usize, &'static str)],
}

const EVERY_VERSION: Version = (u32::MAX, 0);

const UNKNOWN: Driver = Driver {
    name: "",
    redirects: Redirects::IfAnnounced,
    refuses_lro: false,
    disables_lro: false,
    partial_checksums: PartialChecksums::Never,
    needs_spare_queues: false,
    native_mtu: shunt_xsk::LARGEST_SINGLE_BUFFER_MTU,
    shares_with_vf: false,
    sends_on_first_queue: false,
    steers_by_transmit_queue: false,
    uses_host_rss_key: false,
    links_napi: true,
    restarts_on_swap_before: (0, 0),
    had_zero_copy: false,
    zero_copy_shown: None,
    order: Order::AttachFirst,
    buffer_step: 128,
    needs_whole_pages: false,
    chains_frames: false,
    wakes_only_transmit: false,
    drops_xdp_tx: false,
    shares_transmit_rings: false,
    completes_lazily: true,
    knows_when_dry: false,
    counts_misses_as_drops: false,
    virtio_features: &[],
};
const NATIVE: Driver = Driver {
    redirects: Redirects::Always,
    ..UNKNOWN
};
const ZERO_COPY: Driver = Driver {
    had_zero_copy: true,
    completes_lazily: false,
    knows_when_dry: true,
    order: Order::BindFirst,
    ..NATIVE
};

#[rustfmt::skip]
const DRIVERS: [Driver; 19] = [
    // igb_xsk.c, and igb_setup_srrctl in igb_main.c
    Driver { name: "igb", had_zero_copy: false, zero_copy_shown: Some((6, 18)), buffer_step: 1024,
             wakes_only_transmit: true, shares_transmit_rings: true, uses_host_rss_key: true, ..ZERO_COPY },
    // igc_xdp.c, and igc_configure_rx_ring in igc_main.c
    Driver { name: "igc", native_mtu: 1500, buffer_step: 1024, wakes_only_transmit: true,
             shares_transmit_rings: true, uses_host_rss_key: true, ..ZERO_COPY },
    // ixgbe_xsk.c. Chips after the 82599 have a finer step.
    Driver { name: "ixgbe", refuses_lro: true, buffer_step: 1024, steers_by_transmit_queue: true,
             links_napi: false, ..ZERO_COPY },
    // i40e_xsk.c, and i40e_atr in i40e_txrx.c
    Driver { name: "i40e", chains_frames: true, steers_by_transmit_queue: true, links_napi: false, ..ZERO_COPY },
    // ice_xsk.c. ice_vsi_cfg_rxq in ice_base.c does not take the buffer's length from the frame.
    Driver { name: "ice", chains_frames: true, needs_whole_pages: true, counts_misses_as_drops: true,
             completes_lazily: true, ..ZERO_COPY },
    // en/xsk/
    Driver { name: "mlx5_core", refuses_lro: true, ..ZERO_COPY },
    // virtnet_xsk_pool_enable and __virtnet_xdp_xmit_one in virtio_net.c. On 7.3 an idle queue
    // asks for kicks although it has frames.
    Driver { name: "virtio_net", had_zero_copy: false, zero_copy_shown: Some((6, 18)),
             virtio_features: &[(33, "iommu_platform=on,disable-legacy=on"), (40, "queue_reset=on")],
             drops_xdp_tx: true, knows_when_dry: false, shares_transmit_rings: true,
             partial_checksums: PartialChecksums::InGenericMode, ..ZERO_COPY },
    // ena_xdp.c. Amazon's own has zero-copy from 2.13, and needs no spare queues from 2.17.
    Driver { name: "ena", needs_spare_queues: true, needs_whole_pages: true, ..NATIVE },
    // gve_main.c
    Driver { name: "gve", refuses_lro: true, needs_spare_queues: true, native_mtu: 2000,
             restarts_on_swap_before: (7, 3), ..UNKNOWN },
    // netvsc_bpf.c
    Driver { name: "hv_netvsc", refuses_lro: true, shares_with_vf: true, ..NATIVE },
    // ixgbevf_main.c
    Driver { name: "ixgbevf", redirects: Redirects::Never, ..UNKNOWN },
    // bnxt_xdp_set in bnxt_xdp.c
    Driver { name: "bnxt_en", restarts_on_swap_before: EVERY_VERSION, ..NATIVE },
    // mana_xdp_set in mana_bpf.c, and mana_select_queue with netvsc_vf_xmit
    Driver { name: "mana", restarts_on_swap_before: EVERY_VERSION, sends_on_first_queue: true,
             links_napi: false, ..NATIVE },
    Driver { name: "mlx4_en", ..NATIVE },
    // qede_xdp_set in qede_filter.c
    Driver { name: "qede", restarts_on_swap_before: EVERY_VERSION, links_napi: false, ..NATIVE },
    Driver { name: "sfc", links_napi: false, ..NATIVE },
    // vmxnet3_xdp_set in vmxnet3_xdp.c
    Driver { name: "vmxnet3", disables_lro: true, links_napi: false,
             partial_checksums: PartialChecksums::InGenericMode, ..UNKNOWN },
    // xennet_get_responses in xen-netfront.c
    Driver { name: "vif", links_napi: false, partial_checksums: PartialChecksums::Always, ..UNKNOWN },
    Driver { name: "veth", links_napi: false, ..NATIVE },
];

impl Driver {
    pub(crate) fn named(name: &str) -> &'static Self {
        DRIVERS
            .iter()
            .find(|driver| driver.name == name)
            .unwrap_or(&UNKNOWN)
    }

    /// The largest MTU whose packets fit in one zero-copy frame.
    pub(crate) fn zero_copy_mtu(&self, frame_size: u32) -> u32 {
        let room = frame_size.saturating_sub(HEADROOM) / self.buffer_step * self.buffer_step;
        match self.needs_whole_pages && frame_size < 4096 {
            true => 0,
            false => room.saturating_sub(FRAME_OVERHEAD),
        }
    }
}
