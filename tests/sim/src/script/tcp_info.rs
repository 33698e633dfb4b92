//! A connection's status, under the names and in the units of Linux's `tcp_info`.

use shunt_tcp::{Phase, State, Status};

use super::code::Variables;

/// In Linux's order, which starts at one.
const STATES: [(&str, State); 11] = [
    ("TCP_ESTABLISHED", State::Established),
    ("TCP_SYN_SENT", State::SynSent),
    ("TCP_SYN_RECV", State::SynReceived),
    ("TCP_FIN_WAIT1", State::FinWait1),
    ("TCP_FIN_WAIT2", State::FinWait2),
    ("TCP_TIME_WAIT", State::TimeWait),
    ("TCP_CLOSE", State::Closed),
    ("TCP_CLOSE_WAIT", State::CloseWait),
    ("TCP_LAST_ACK", State::LastAck),
    ("TCP_LISTEN", State::Listen),
    ("TCP_CLOSING", State::Closing),
];

const OPEN: i64 = 0;
const DISORDER: i64 = 1;
const CWR: i64 = 2;
const RECOVERY: i64 = 3;
const LOSS: i64 = 4;
const INFINITE_THRESHOLD: i64 = 0x7fff_ffff;

pub(super) fn constants() -> Variables {
    let states = STATES
        .into_iter()
        .zip(1..)
        .map(|((name, _), number)| (name, number));
    let others = [
        ("TCP_CA_Open", OPEN),
        ("TCP_CA_Disorder", DISORDER),
        ("TCP_CA_CWR", CWR),
        ("TCP_CA_Recovery", RECOVERY),
        ("TCP_CA_Loss", LOSS),
        ("TCP_INFINITE_SSTHRESH", INFINITE_THRESHOLD),
    ];
    states
        .chain(others)
        .map(|(name, number)| (name.into(), number))
        .collect()
}

/// Fields that the engine has no measure of are left undefined, never made up.
pub(super) fn fields(status: Option<Status>) -> Variables {
    let mut variables = Variables::new();
    // Linux lets a socket forget its connection on entering TIME-WAIT.
    let state = status
        .map(|status| status.state)
        .filter(|&state| state != State::TimeWait);
    let index = STATES
        .iter()
        .position(|(_, known)| *known == state.unwrap_or(State::Closed));
    variables.extend(index.map(|index| ("tcpi_state".into(), index as i64 + 1)));
    let Some(status) = status else {
        return variables;
    };
    let begun = |bytes: u32| i64::from(bytes.div_ceil(status.mss));
    let whole = |bytes: u32| i64::from(bytes / status.mss);
    let phase = match status.phase {
        Phase::Open if status.sacked > 0 => DISORDER,
        Phase::Open => OPEN,
        Phase::Reducing => CWR,
        Phase::FastRecovery => RECOVERY,
        Phase::Resending => LOSS,
    };
    let fields = [
        ("ca_state", phase),
        ("snd_mss", status.mss.into()),
        ("snd_cwnd", whole(status.congestion_window)),
        (
            "snd_ssthresh",
            status
                .slow_start_threshold
                .map_or(INFINITE_THRESHOLD, whole),
        ),
        ("snd_wnd", status.send_window.into()),
        ("unacked", begun(status.in_flight)),
        ("sacked", begun(status.sacked)),
        ("lost", begun(status.lost + status.resent)),
        ("retrans", begun(status.resent)),
        ("total_retrans", status.retransmissions.into()),
        ("rtt", status.rtt.unwrap_or_default().as_micros() as i64),
        ("rttvar", status.rtt_variation.as_micros() as i64),
        ("rto", status.rto.as_micros() as i64),
    ];
    variables.extend(fields.map(|(name, value)| (format!("tcpi_{name}"), value)));
    variables
}
