//! From a URL and headers to the bytes of a request.

use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::str::FromStr;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Url {
    authority: String,
    host: String,
    port: u16,
    target: String,
}

impl FromStr for Url {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let rest = match text.split_once("://") {
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("http") => rest,
            Some(_) => return Err("only plain HTTP is spoken: use http://".into()),
            None => return Err("expected a URL, as in http://192.0.2.1/plaintext".into()),
        };
        if !rest.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err("a URL has no spaces or special characters: percent-encode them".into());
        }
        let rest = rest.split_once('#').map_or(rest, |(before, _)| before);
        let (authority, target) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
        if authority.contains('@') {
            return Err("a URL cannot hold a user: give an Authorization header with -H".into());
        }
        let (host, port) = match authority.rsplit_once(':') {
            Some((host, port)) if !authority.ends_with(']') => (host, port.parse().unwrap_or(0)),
            _ => (authority, 80),
        };
        let bracketed = host.strip_prefix('[').and_then(|ip| ip.strip_suffix(']'));
        if port == 0 || host.is_empty() || bracketed.is_none() && host.contains(':') {
            return Err("expected HOST or HOST:PORT, with an IPv6 address in brackets".into());
        }
        Ok(Self {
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
            authority: server.to_string(),
            host: server.ip().to_string(),
            port: server.port(),
            target: target.into(),
        }
    }

    pub fn resolve(&self) -> io::Result<SocketAddr> {
        let addresses = (self.host.as_str(), self.port).to_socket_addrs();
        let first = addresses.ok().and_then(|mut addresses| addresses.next());
        first.ok_or_else(|| {
            let message = format!("cannot resolve {}: check it, or give an address", self.host);
            io::Error::new(io::ErrorKind::NotFound, message)
        })
    }
}

pub fn parse_header(text: &str) -> Result<String, String> {
    let request = format!("{text}\r\n\r\n");
    let mut fields = [httparse::EMPTY_HEADER];
    match httparse::parse_headers(request.as_bytes(), &mut fields) {
        Ok(httparse::Status::Complete((len, [_]))) if len == request.len() => Ok(text.into()),
        _ => Err("expected one header, as in 'Accept: */*'".into()),
    }
}

/// A Host among `headers` takes the place of the URL's.
pub fn request(url: &Url, headers: &[String], close: bool) -> Vec<u8> {
    let is_host = |header: &String| header.to_ascii_lowercase().starts_with("host:");
    let mut lines = vec![format!("GET {} HTTP/1.1", url.target)];
    if !headers.iter().any(is_host) {
        lines.push(format!("Host: {}", url.authority));
    }
    lines.extend_from_slice(headers);
    if close {
        lines.push("Connection: close".into());
    }
    (lines.join("\r\n") + "\r\n\r\n").into_bytes()
}

#[cfg(test)]
mod tests;
