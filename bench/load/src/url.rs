//! The URLs that load is sent to.

use std::fmt;
use std::net::{Ipv6Addr, SocketAddr};
use std::str::FromStr;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scheme {
    Http,
    Https,
    Tcp,
}

impl Scheme {
    pub fn name(self) -> &'static str {
        match self {
            Self::Http => "http",
            Self::Https => "https",
            Self::Tcp => "tcp",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Url {
    pub(super) scheme: Scheme,
    pub(super) authority: String,
    pub(super) host: String,
    pub(super) port: u16,
    pub(super) target: String,
}

impl FromStr for Url {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (name, rest) =
            (text.split_once("://")).ok_or("expected a URL, as in http://192.0.2.1/plaintext")?;
        let mut schemes = [Scheme::Http, Scheme::Https, Scheme::Tcp].into_iter();
        let scheme = (schemes.find(|it| it.name().eq_ignore_ascii_case(name)))
            .ok_or("this scheme is not supported: use http://, https:// or tcp://")?;
        let rest = without_fragment(rest)?;
        let (authority, target) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
        if scheme == Scheme::Tcp && target.len() > 1 {
            return Err("a tcp:// URL has no path: give the bytes to send with --send".into());
        }
        if authority.contains('@') {
            return Err("a URL cannot hold a user: give an Authorization header with -H".into());
        }
        let (host, port) = match authority.rsplit_once(':') {
            Some((host, port)) if !authority.ends_with(']') => (host, parse_port(port)),
            _ => match scheme {
                Scheme::Http => (authority, 80),
                Scheme::Https => (authority, 443),
                Scheme::Tcp => {
                    return Err("a tcp:// URL needs a port, as in tcp://192.0.2.1:6379".into());
                }
            },
        };
        let bracketed = host.strip_prefix('[').and_then(|ip| ip.strip_suffix(']'));
        let is_valid = match bracketed {
            Some(address) => address.parse::<Ipv6Addr>().is_ok(),
            None => !host.is_empty() && !host.contains([':', '[', ']']),
        };
        if port == 0 || !is_valid {
            return Err("expected HOST or HOST:PORT, with an IPv6 address in brackets".into());
        }
        Ok(Self {
            scheme,
            authority: authority.into(),
            host: bracketed.unwrap_or(host).into(),
            port,
            target: format!("/{}", target.strip_prefix('/').unwrap_or(target)),
        })
    }
}

impl Url {
    pub fn new(server: SocketAddr, target: &str) -> Self {
        Self {
            scheme: Scheme::Http,
            authority: server.to_string(),
            host: server.ip().to_string(),
            port: server.port(),
            target: target.into(),
        }
    }

    /// Another path on the same server, with its query if it has one.
    pub(super) fn with_target(&self, target: &str) -> Result<Self, String> {
        Ok(Self {
            target: without_fragment(target)?.into(),
            ..self.clone()
        })
    }

    pub(super) fn has_server_of(&self, other: &Self) -> bool {
        (self.scheme, self.port) == (other.scheme, other.port)
            && self.host.eq_ignore_ascii_case(&other.host)
    }

    /// All but the target.
    pub(super) fn origin(&self) -> String {
        format!("{}://{}", self.scheme.name(), self.authority)
    }
}

impl fmt::Display for Url {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}{}", self.origin(), self.target)
    }
}

/// Zero if it is not one.
fn parse_port(text: &str) -> u16 {
    let port = text.parse().ok().filter(|_| !text.starts_with('+'));
    port.unwrap_or(0)
}

fn without_fragment(text: &str) -> Result<&str, String> {
    match text.chars().find(|character| !character.is_ascii_graphic()) {
        Some(odd) => Err(format!("a URL cannot hold {odd:?}: percent-encode it")),
        None => Ok(text.split_once('#').map_or(text, |(before, _)| before)),
    }
}
