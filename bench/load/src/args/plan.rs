//! From the flags to a plan, or to the reason why they cannot make one.

use std::io;
use std::sync::Arc;
use std::time::SystemTime;

use super::Args;
use crate::expectation::Expectation;
use crate::mix::Mix;
use crate::plan::{Plan, Protocol};
use crate::request::{self, Encoding, Request, RequestSpec, SharedBody};
use crate::tcp::Framing;
use crate::tls::{Connector, TlsOptions, Trust};
use crate::units::digits;
use crate::url::{Scheme, Url};
use crate::{address, memory, request_file};

const MAX_ROUNDING_ERROR: f64 = 0.01;
const PORTS_PER_ADDRESS: usize = 65_535;
/// About what a connection, its TLS session and each of its streams take while they are busy.
const CONNECTION_BYTES: u64 = 2 << 10;
const TLS_BYTES: u64 = 16 << 10;
const STREAM_BYTES: u64 = 256;

impl Args {
    /// The combinations of flags that clap cannot check.
    pub(crate) fn check(&self) -> Result<(), String> {
        let sources = self.sources.len().max(1);
        if self.connections as usize > sources * PORTS_PER_ADDRESS {
            return Err(format!(
                "the limit for -c is {PORTS_PER_ADDRESS} for each source address, which has no more \
                 ports: lower it, or add --source addresses"
            ));
        }
        if let Some(Ok(ago)) = self.start_at.map(|it| SystemTime::now().duration_since(it)) {
            let ago = digits(ago.as_secs_f64());
            return Err(format!(
                "--start-at was {ago} s ago: give a later time, or check the clock"
            ));
        }
        if self.start_at.is_some()
            && self.count.is_some()
            && self.is_sweep()
            && !self.has_duration()
        {
            return Err("with --start-at, a sweep's steps need a length: give -d".into());
        }
        let has_framing = self.framing().is_some();
        let has_bytes = self.send.is_some() || self.body.is_some() || self.body_file.is_some();
        let is_for_http = self.http2
            || self.method.is_some()
            || self.requests.is_some()
            || self.expect_status.is_some()
            || !self.headers.is_empty();
        let problem = match self.url.as_ref().map(|url| url.scheme) {
            Some(Scheme::Tcp) if is_for_http => {
                "--http2, -m, -H, --requests and --expect-status are for HTTP: leave them out"
            }
            Some(Scheme::Tcp) if !has_bytes => {
                r"tcp:// needs bytes to send: give --send, as in --send 'PING\r\n', or --body-file"
            }
            Some(Scheme::Tcp) if !has_framing => {
                "tcp:// needs to know where a reply ends: give --reply-length, --reply-until or --reply-echo"
            }
            Some(Scheme::Tcp) => return Ok(()),
            _ if has_framing || self.send.is_some() => {
                "--send and --reply-* are for a tcp:// URL: use one, or give an HTTP body with --body"
            }
            _ => return Ok(()),
        };
        Err(problem.into())
    }

    /// The plan, without a rate, and a few words on what it sends.
    pub(crate) fn plan(&self) -> io::Result<(Plan, String)> {
        let (url, mix, title) = self.mix().map_err(io::Error::other)?;
        let protocol = match self.framing() {
            Some(framing) => Protocol::Tcp(framing),
            None if self.http2 => Protocol::Http2 {
                streams: self.streams,
            },
            None => Protocol::Http1,
        };
        let tls = self.connector(&url).map_err(io::Error::other)?;
        self.check_memory(tls.is_some()).map_err(io::Error::other)?;
        let server = address::choose(&url, &self.iface, &self.sources, self.timeout)?;
        let plan = Plan {
            protocol,
            mix: Some(Arc::new(mix)),
            tls,
            pipeline: self.pipeline,
            close: self.close,
            timeout: self.timeout,
            ..Plan::new(server, Vec::new(), self.connections)
        };
        Ok((plan, title))
    }

    fn check_memory(&self, has_tls: bool) -> Result<(), String> {
        let streams = if self.http2 { self.streams.into() } else { 0 };
        let each = CONNECTION_BYTES + u64::from(has_tls) * TLS_BYTES + streams * STREAM_BYTES;
        let available = memory::available();
        if u64::from(self.connections) <= available / each {
            return Ok(());
        }
        Err(format!(
            "the {} MiB of available memory are enough for {} such connections: lower -c{}",
            available >> 20,
            available / each,
            if self.http2 { " or --streams" } else { "" }
        ))
    }

    fn framing(&self) -> Option<Framing> {
        (self.reply_length.map(Framing::Length))
            .or(self.reply_until.clone().map(Framing::Delimiter))
            .or(self.reply_echo.then_some(Framing::Echo))
    }

    fn connector(&self, url: &Url) -> Result<Option<Connector>, String> {
        if url.scheme != Scheme::Https {
            return match self.cert.is_some() || self.tls_resume {
                true => Err("--cert and --tls-resume are for TLS: use an https:// URL".into()),
                false => Ok(None),
            };
        }
        let options = TlsOptions {
            trust: match &self.cacert {
                Some(path) => Trust::File(path),
                None if self.insecure => Trust::Any,
                None => Trust::System,
            },
            identity: (self.cert.as_deref())
                .map(|cert| (cert, self.key.as_deref().unwrap_or(cert))),
            resume: self.tls_resume,
            http2: self.http2,
        };
        Connector::new(&url.host, &options).map(Some)
    }

    fn mix(&self) -> Result<(Url, Mix, String), String> {
        let body = match &self.body_file {
            Some(path) => Some(request::read_body(path)?),
            None => self.send.clone().or(self.body.clone().map(Into::into)),
        };
        let expectation = Expectation {
            statuses: self.expect_status.clone(),
            body: self.expect_body.clone(),
        };
        let defaults = RequestSpec {
            method: self.method.clone(),
            headers: self.headers.clone(),
            body: body.clone().map(SharedBody::new),
            expectation: Some(Arc::new(expectation)).filter(|it| **it != Expectation::default()),
        };
        let encoding = match self.http2 {
            true => Encoding::Http2,
            false => Encoding::Http1 { close: self.close },
        };
        let Some(path) = &self.requests else {
            let url = self.url.clone().expect("clap requires one or the other");
            let (request, title) = if url.scheme == Scheme::Tcp {
                let bytes = body.filter(|it| !it.is_empty());
                let request =
                    Request::raw(bytes.ok_or("there is nothing to send: give at least one byte")?);
                let expectation = defaults.expectation;
                (
                    Request {
                        expectation,
                        ..request
                    },
                    url.origin(),
                )
            } else {
                (
                    defaults.encode(&url, encoding)?,
                    format!("{} {url}", defaults.method()),
                )
            };
            return Ok((url, Mix::new(vec![(request, 1.0)]), title));
        };
        let (url, requests) = request_file::read(path, self.url.as_ref(), &defaults, encoding)?;
        let title = format!("{} on {}", path.display(), url.origin());
        let mix = Mix::new(requests);
        if mix.rounding_error > MAX_ROUNDING_ERROR {
            return Err(format!(
                "the weights in {} are so far apart that rounding would move {:.1}% of the \
                 requests: leave the rarest out, or raise their weights",
                path.display(),
                100.0 * mix.rounding_error
            ));
        }
        Ok((url, mix, title))
    }
}
