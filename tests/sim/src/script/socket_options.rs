//! `setsockopt` and `getsockopt`.

use std::time::Duration;

use shunt_tcp::Congestion;

use super::Problem;
use super::calls::{Attempt, Stop, check_output, unsupported};
use super::sockets::{Role, Socket, SocketLayer};
use super::syntax::Value;

impl<'a> Attempt<'a> {
    fn option_name(&self) -> &'a str {
        self.argument(2).words().first().unwrap_or(&"?")
    }

    pub(super) fn set_option(
        &mut self,
        host: &mut SocketLayer,
        socket: &mut Socket,
    ) -> Result<i64, Stop> {
        let (name, value) = (self.option_name(), self.argument(3));
        let field = |name| value.field(name).and_then(Value::number);
        match (name, value) {
            ("TCP_CONGESTION", Value::Text(algorithm)) => {
                socket.options.congestion = match &**algorithm {
                    "cubic" => Congestion::Cubic,
                    "bbr" => Congestion::Bbr,
                    "reno" => Congestion::NewReno,
                    other => return Err(unsupported(format!("congestion control by `{other}`"))),
                };
            }
            // It governs the DF bit, which no packet line shows.
            ("IP_MTU_DISCOVER", _) => {}
            ("SO_LINGER", _) if field("onoff") == Some(0) => socket.resets_on_close = false,
            ("SO_LINGER", _) if field("linger") == Some(0) => socket.resets_on_close = true,
            _ => {
                let number = value.number().and_then(|number| u32::try_from(number).ok());
                let done = number.and_then(|number| set_number(socket, name, number));
                done.ok_or_else(|| unsupported(format!("setting {name} to this value")))?;
            }
        }
        if let Some(keepalive) = &mut socket.options.keepalive {
            *keepalive = socket.keepalive;
        }
        match (socket.role, host.conn(socket)) {
            (_, Some(mut conn)) => conn.set_options(socket.options),
            (Role::Listener(listener), _) => {
                host.engine.unlisten(listener);
                Self::start_listening(host, socket)?;
            }
            _ => {}
        }
        Ok(0)
    }

    pub(super) fn get_option(
        &mut self,
        host: &mut SocketLayer,
        socket: &mut Socket,
    ) -> Result<i64, Stop> {
        let expected = self.argument(3);
        let options = socket.options;
        let actual = match self.option_name() {
            "SO_ERROR" => match (host.take_error(socket), expected.words().first()) {
                (None, None) => 0,
                (actual, Some(&name)) if actual == Some(name) => return Ok(0),
                (actual, _) => {
                    let difference = format!("SO_ERROR is {}", actual.unwrap_or("0"));
                    return Err(Stop::Script(Problem::Failed(difference)));
                }
            },
            "TCP_NODELAY" => options.nodelay.into(),
            "SO_KEEPALIVE" => options.keepalive.is_some().into(),
            "TCP_USER_TIMEOUT" => options.user_timeout.unwrap_or_default().as_millis() as i64,
            "TCP_MAXSEG" => match host.conn(socket) {
                Some(conn) => conn.status().mss.into(),
                None => options.max_segment.unwrap_or(536).into(),
            },
            other => return Err(unsupported(format!("reading {other}"))),
        };
        check_output(expected, actual)
    }
}

fn set_number(socket: &mut Socket, name: &str, number: u32) -> Option<()> {
    let options = &mut socket.options;
    let on = number != 0;
    match name {
        // The engine always allows what this asks for.
        "SO_REUSEADDR" => {}
        "TCP_NODELAY" => options.nodelay = on,
        // Linux doubles both, and keeps half of the receive buffer for its bookkeeping.
        "SO_SNDBUF" => options.send_buffer = Some(number.saturating_mul(2)),
        "SO_RCVBUF" => options.receive_buffer = Some(number),
        "TCP_MAXSEG" => options.max_segment = on.then_some(number.try_into().ok()?),
        "TCP_USER_TIMEOUT" => {
            options.user_timeout = on.then(|| Duration::from_millis(number.into()))
        }
        "SO_KEEPALIVE" => options.keepalive = on.then_some(socket.keepalive),
        "TCP_KEEPIDLE" => socket.keepalive.idle = Duration::from_secs(number.into()),
        "TCP_KEEPINTVL" => socket.keepalive.interval = Duration::from_secs(number.into()),
        "TCP_KEEPCNT" => socket.keepalive.probes = number.try_into().ok()?,
        "TCP_FASTOPEN" => {
            options.fast_open = on;
            options.max_pending_fast_opens = number.try_into().unwrap_or(u16::MAX);
        }
        "TCP_FASTOPEN_CONNECT" => options.fast_open = on,
        "IP_TOS" | "IPV6_TCLASS" => options.dscp = u8::try_from(number).ok()? >> 2,
        "IP_TTL" | "IPV6_UNICAST_HOPS" => options.hop_limit = Some(number.try_into().ok()?),
        _ => return None,
    }
    Some(())
}
