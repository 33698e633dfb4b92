//! Breaking one of a NIC's queues behind its driver's back. The link keeps its carrier.

use shunt_testbed::Lab;

use crate::waiting::Outcome;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// The queue receives nothing more, for the kernel either.
    StalledReceive,
    /// The NIC takes nothing more from the transmit ring.
    StuckTransmit,
}

/// The fault lasts until the driver sets the queue up anew. For igb and virtio-net.
pub fn inject(lab: &Lab, interface: &str, queue: u32, fault: Fault) -> Outcome {
    let device = format!("/sys/class/net/{interface}/device");
    let transmit = u32::from(fault == Fault::StuckTransmit);
    let script = if lab
        .server
        .run(&format!("readlink {device}/driver"))?
        .trim()
        .ends_with("/igb")
    {
        // Clears the enable bit in the 82576's RXDCTL or TXDCTL.
        let register = 0xc028 + 0x2000 * transmit + 0x40 * queue;
        format!(
            "at=$(($(sed -n '1s/ .*//p' {device}/resource) + {register}))
            devmem $at 32 $(($(devmem $at) & ~(1 << 25)))"
        )
    } else {
        // Writes queue_select and queue_reset of the common configuration (virtio 1.2 §4.1.4.3).
        let virtqueue = 2 * queue + transmit;
        format!(
            "at=$(sed -n '5s/ .*//p' {device}/../resource)
            devmem $((at + 0x16)) 16 {virtqueue}
            devmem $((at + 0x3a)) 16 1"
        )
    };
    Ok(lab.server.shell(&script).map(drop)?)
}
