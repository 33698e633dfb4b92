//! The driver's name and its number of queues.
//!
//! These come from the ethtool ioctl because sysfs shows the network namespace of whoever mounted
//! it, which need not be ours.

use std::io;
use std::os::fd::AsRawFd;

use socket2::{Domain, Socket, Type};

const GET_DRIVER_INFO: u32 = 0x03;
const GET_CHANNELS: u32 = 0x3c;
/// Room for `struct ethtool_drvinfo`, the longer of the two answers.
const WORDS: usize = 49;

fn query(interface: u32, command: u32) -> io::Result<[u32; WORDS]> {
    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
    let mut answer = [0; WORDS];
    answer[0] = command;
    let mut request = libc::ifreq {
        ifr_name: [0; libc::IFNAMSIZ],
        ifr_ifru: libc::__c_anonymous_ifr_ifru {
            ifru_data: answer.as_mut_ptr().cast(),
        },
    };
    // SAFETY: `ifr_name` has the IFNAMSIZ bytes that the first call may write. The second reads
    // `request` and writes no more than the command's structure, for which `answer` has room.
    let failed = unsafe {
        libc::if_indextoname(interface, request.ifr_name.as_mut_ptr()).is_null()
            || libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request) < 0
    };
    if failed {
        return Err(io::Error::last_os_error());
    }
    Ok(answer)
}

/// `None` for a driver that does not say.
pub(crate) fn driver(interface: u32) -> Option<String> {
    let answer = query(interface, GET_DRIVER_INFO).ok()?;
    let name = answer[1..9].iter().flat_map(|word| word.to_ne_bytes());
    Some(name.take_while(|byte| *byte != 0).map(char::from).collect())
}

/// A driver that cannot say has one queue.
pub(crate) fn receive_queues(interface: u32) -> io::Result<u32> {
    match query(interface, GET_CHANNELS) {
        Ok([_, _, _, _, _, receive_only, _, _, combined, ..]) => {
            Ok((receive_only + combined).max(1))
        }
        Err(error) if error.raw_os_error() == Some(libc::EOPNOTSUPP) => Ok(1),
        Err(error) => Err(error),
    }
}
