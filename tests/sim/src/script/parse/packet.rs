//! Packet lines.

use shunt_wire::{Flags, IcmpKind};

use crate::script::Problem;
use crate::script::scanner::{Scanner, is_word};
use crate::script::syntax::{Action, IcmpLine, TcpLine, TcpOption, TrafficClass};

pub(super) fn inbound(scanner: &mut Scanner<'_>) -> Result<Action, Problem> {
    if scanner.keyword("icmp") {
        icmp(scanner).map(Action::Icmp)
    } else {
        tcp(scanner).map(Action::Inject)
    }
}

pub(super) fn outbound(scanner: &mut Scanner<'_>) -> Result<Action, Problem> {
    tcp(scanner).map(Action::Expect)
}

fn tcp(scanner: &mut Scanner<'_>) -> Result<TcpLine, Problem> {
    let mut line = TcpLine {
        traffic_class: traffic_class(scanner)?,
        flags: flags(scanner)?,
        ..TcpLine::default()
    };
    (line.seq, line.len) = span(scanner)?;
    if scanner.keyword("ack") {
        line.ack = scanner.number()?;
    }
    if scanner.keyword("win") {
        line.window = Some(scanner.number()?);
    }
    if scanner.keyword("urg") {
        line.urgent = scanner.number()?;
    }
    line.options = options(scanner)?;
    Ok(line)
}

fn traffic_class(scanner: &mut Scanner<'_>) -> Result<Option<TrafficClass>, Problem> {
    let close = match () {
        () if scanner.take("[") => "]",
        () if scanner.take("(") => ")",
        () => return Ok(None),
    };
    let class = match scanner.word().unwrap_or_default() {
        "noecn" => TrafficClass::Ecn(0),
        "ect1" => TrafficClass::Ecn(1),
        "ect0" => TrafficClass::Ecn(2),
        "ce" => TrafficClass::Ecn(3),
        "ect01" => TrafficClass::Capable,
        "tos" => TrafficClass::Exactly(scanner.number()?),
        other => return Err(Problem::Unsupported(format!("the IP field `{other}`"))),
    };
    scanner.require(close)?;
    Ok(Some(class))
}

fn flags(scanner: &mut Scanner<'_>) -> Result<Flags, Problem> {
    if scanner.take("-") {
        return Ok(Flags::NONE);
    }
    let letters = scanner.take_while(|c| c == '.' || c.is_ascii_alphabetic());
    if letters.is_empty() {
        return Err(scanner.expected("TCP flags"));
    }
    letters.chars().try_fold(Flags::NONE, |flags, letter| {
        let known = Flags::LETTERS.iter().find(|(known, _)| *known == letter);
        let unknown = || Problem::Unsupported(format!("a packet of the kind `{letters}`"));
        Ok(flags | known.ok_or_else(unknown)?.1)
    })
}

/// `start:end(length)`
fn span(scanner: &mut Scanner<'_>) -> Result<(u32, u32), Problem> {
    let (start, end) = range(scanner)?;
    scanner.require("(")?;
    let len = u32::from(scanner.number::<u16>()?);
    scanner.require(")")?;
    if end.wrapping_sub(start) != len {
        let reason = format!("{start}:{end} is not {len} bytes long");
        return Err(Problem::Unsupported(reason));
    }
    Ok((start, len))
}

fn range(scanner: &mut Scanner<'_>) -> Result<(u32, u32), Problem> {
    let start = scanner.number()?;
    scanner.require(":")?;
    Ok((start, scanner.number()?))
}

fn options(scanner: &mut Scanner<'_>) -> Result<Option<Vec<TcpOption>>, Problem> {
    let mut options = Vec::new();
    if !scanner.take("<") {
        return Ok(Some(options));
    }
    if scanner.take("...") {
        return scanner.require(">").map(|()| None);
    }
    while !scanner.take(">") {
        if !options.is_empty() {
            scanner.require(",")?;
        }
        options.push(option(scanner)?);
    }
    Ok(Some(options))
}

fn option(scanner: &mut Scanner<'_>) -> Result<TcpOption, Problem> {
    Ok(match scanner.word().unwrap_or_default() {
        "eol" => TcpOption::End,
        "nop" => TcpOption::Nop,
        "mss" => TcpOption::Mss(scanner.number()?),
        "wscale" => TcpOption::WindowScale(scanner.number()?),
        "sackOK" => TcpOption::SackPermitted,
        "sack" => {
            let mut blocks = Vec::new();
            while scanner.at_digit() {
                blocks.push(range(scanner)?);
            }
            TcpOption::Sack(blocks)
        }
        "TS" => {
            scanner.require("val")?;
            let value = scanner.number()?;
            scanner.require("ecr")?;
            let echo = scanner.number()?;
            TcpOption::Timestamps { value, echo }
        }
        "FO" => TcpOption::FastOpen(hex(scanner)?),
        // RFC 6994's shared experimental kind, with Fast Open's identifier.
        "FOEXP" => TcpOption::Other {
            kind: 254,
            body: [vec![0xf9, 0x89], hex(scanner)?].concat(),
        },
        "md5" => TcpOption::Other {
            kind: 19,
            body: hex(scanner)?,
        },
        other => return Err(Problem::Unsupported(format!("the TCP option `{other}`"))),
    })
}

fn hex(scanner: &mut Scanner<'_>) -> Result<Vec<u8>, Problem> {
    let digits = scanner.take_while(is_word);
    let byte = |at| u8::from_str_radix(digits.get(at..at + 2)?, 16).ok();
    let bytes: Option<_> = (0..digits.len()).step_by(2).map(byte).collect();
    bytes.ok_or_else(|| Problem::Unsupported(format!("`{digits}` is not hexadecimal bytes")))
}

fn icmp(scanner: &mut Scanner<'_>) -> Result<IcmpLine, Problem> {
    let name = scanner.word().unwrap_or_default();
    let has_code = scanner.line_goes_on() && !scanner.rest().starts_with("mtu");
    let code = has_code
        .then(|| scanner.word())
        .flatten()
        .unwrap_or_default();
    let kind = match (name, code) {
        ("unreachable", "frag_needed") | ("packet_too_big", "") => {
            scanner.require("mtu")?;
            IcmpKind::TooBig {
                mtu: scanner.number()?,
            }
        }
        (
            "unreachable",
            "port_unreachable"
            | "protocol_unreachable"
            | "net_prohibited"
            | "host_prohibited"
            | "packet_filtered"
            | "admin_prohibited",
        ) => IcmpKind::Refused,
        (
            "unreachable",
            ""
            | "net_unreachable"
            | "host_unreachable"
            | "source_route_failed"
            | "no_route"
            | "address_unreachable"
            | "net_unknown"
            | "host_unknown",
        )
        | ("time_exceeded" | "parameter_problem", _) => IcmpKind::Unreachable,
        ("source_quench", "") => IcmpKind::SourceQuench,
        _ => return Err(Problem::Unsupported(format!("ICMP `{name} {code}`"))),
    };
    let mut seq = 0;
    if scanner.take("[") {
        seq = span(scanner)?.0;
        scanner.require("]")?;
    }
    Ok(IcmpLine { kind, seq })
}
