//! What our API has beyond tokio's, for a stream that is a kernel socket.

use std::io;
use std::os::fd::AsRawFd;
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::net::TcpStream;

use crate::{Keepalive, Status, TcpState};

// The places of fields in `struct tcp_info`, in words. The C library's ends before the windows.
const RTO: usize = 2;
const SND_MSS: usize = 4;
const RTT: usize = 17;
const RTTVAR: usize = 18;
const SND_SSTHRESH: usize = 19;
const SND_CWND: usize = 20;
const TOTAL_RETRANS: usize = 25;
const SND_WND: usize = 57;
/// Zero before Linux 6.2.
const RCV_WND: usize = 58;

// The bits of `tcpi_options`.
const TIMESTAMPS: u8 = 1;
const SACK: u8 = 2;
const ECN: u8 = 8;
const NO_THRESHOLD: u32 = 0x7fff_ffff;

pub(super) fn set_keepalive(stream: &TcpStream, keepalive: Option<Keepalive>) -> io::Result<()> {
    let Some(Keepalive(keepalive)) = keepalive else {
        return SockRef::from(stream).set_keepalive(false);
    };
    // The kernel counts whole seconds, and refuses zero.
    let second = Duration::from_secs(1);
    SockRef::from(stream).set_tcp_keepalive(
        &TcpKeepalive::new()
            .with_time(keepalive.idle.max(second))
            .with_interval(keepalive.interval.max(second))
            .with_retries(keepalive.probes.max(1).into()),
    )
}

pub(super) fn status(stream: &TcpStream) -> io::Result<Status> {
    let (fd, mut info, mut queues) = (stream.as_raw_fd(), [0u32; 59], [0 as libc::c_int; 2]);
    let (value, mut len) = (info.as_mut_ptr(), size_of_val(&info) as libc::socklen_t);
    // SAFETY: the kernel writes no more than `len` bytes to `info`, and one `int` for each request.
    if unsafe {
        libc::getsockopt(fd, libc::SOL_TCP, libc::TCP_INFO, value.cast(), &mut len) < 0
            || libc::ioctl(fd, libc::TIOCOUTQ, &raw mut queues[0]) < 0
            || libc::ioctl(fd, libc::FIONREAD, &raw mut queues[1]) < 0
    } {
        return Err(io::Error::last_os_error());
    }
    let (state, options) = (info[0].to_ne_bytes()[0], info[1].to_ne_bytes()[1]);
    let time = |word: usize| Duration::from_micros(info[word].into());
    let mss = info[SND_MSS] as usize;
    Ok(Status {
        state: match state {
            1 => TcpState::Established,
            2 => TcpState::SynSent,
            3 => TcpState::SynReceived,
            4 => TcpState::FinWait1,
            5 => TcpState::FinWait2,
            6 => TcpState::TimeWait,
            8 => TcpState::CloseWait,
            9 => TcpState::LastAck,
            11 => TcpState::Closing,
            _ => TcpState::Closed,
        },
        rtt: Some(time(RTT)).filter(|rtt| !rtt.is_zero()),
        rtt_variation: time(RTTVAR),
        rto: time(RTO),
        mss,
        congestion_window: info[SND_CWND] as usize * mss,
        slow_start_threshold: (info[SND_SSTHRESH] < NO_THRESHOLD)
            .then(|| info[SND_SSTHRESH] as usize * mss),
        send_window: info[SND_WND] as usize,
        receive_window: info[RCV_WND] as usize,
        unacknowledged_bytes: queues[0] as usize,
        unread_bytes: queues[1] as usize,
        retransmissions: info[TOTAL_RETRANS].into(),
        sack: options & SACK != 0,
        timestamps: options & TIMESTAMPS != 0,
        ecn: options & ECN != 0,
    })
}
