//! TLS on one of Shunt's connections.

mod sessions;
mod trust;

use std::io::{self, BufRead, Write};
use std::path::Path;
use std::sync::Arc;

use rustls::client::Resumption;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{PrivateKeyDer, ServerName};
use rustls::{AlertDescription, CertificateError, ClientConfig, ClientConnection, HandshakeKind};
use shunt::Connection;

use self::sessions::SessionCache;
pub use self::trust::Trust;
use crate::request::read_file;

const HTTP2: &[u8] = b"h2";
pub const NO_HTTP2: &str = "the server does not offer HTTP/2: leave out --http2";

pub struct TlsOptions<'a> {
    pub trust: Trust<'a>,
    /// The PEM files of a client certificate and of its key.
    pub identity: Option<(&'a Path, &'a Path)>,
    pub resume: bool,
    pub http2: bool,
}

#[derive(Clone, Debug)]
pub struct Connector {
    config: Arc<ClientConfig>,
    name: ServerName<'static>,
    resume: bool,
}

impl Connector {
    /// `host` is what the certificate must name. Unless it is an address, it is also sent as SNI.
    pub fn new(host: &str, options: &TlsOptions<'_>) -> Result<Self, String> {
        let name = ServerName::try_from(host.to_owned())
            .map_err(|_| format!("{host} cannot be a TLS server's name: check the URL"))?;
        #[expect(deprecated, reason = "ring builds in seconds, and cross-builds")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let builder = ClientConfig::builder_with_provider(Arc::clone(&provider))
            .with_safe_default_protocol_versions()
            .map_err(|error| error.to_string())?
            .dangerous()
            .with_custom_certificate_verifier(options.trust.verifier(provider)?);
        let mut config = match options.identity {
            None => builder.with_no_client_auth(),
            Some((certificate, key)) => {
                let chain = trust::certificates(&read_file(certificate)?);
                if chain.is_empty() {
                    return Err(format!(
                        "{certificate:?} holds no certificate: give --cert a PEM file"
                    ));
                }
                let secret = PrivateKeyDer::from_pem_slice(trust::without_bom(&read_file(key)?));
                let secret = secret.map_err(|_| {
                    format!(
                        "{key:?} holds no private key: give --key a PEM file without a passphrase"
                    )
                })?;
                builder
                    .with_client_auth_cert(chain, secret)
                    .map_err(|error| {
                        format!("the key in {key:?} cannot be used with {certificate:?}: {error}")
                    })?
            }
        };
        config.alpn_protocols = vec![if options.http2 { HTTP2 } else { b"http/1.1" }.to_vec()];
        config.resumption = Resumption::disabled();
        let (config, resume) = (Arc::new(config), options.resume);
        Ok(Self {
            config,
            name,
            resume,
        })
    }

    /// Each worker keeps its own sessions, so that none waits for another.
    pub fn for_worker(&self, connections: usize) -> Self {
        let mut config = ClientConfig::clone(&self.config);
        if self.resume {
            config.resumption = Resumption::store(Arc::new(SessionCache::new(connections)));
        }
        Self {
            config: Arc::new(config),
            ..self.clone()
        }
    }

    pub fn begin(&self) -> Result<Box<TlsStream>, rustls::Error> {
        let session = ClientConnection::new(Arc::clone(&self.config), self.name.clone())?;
        Ok(Box::new(TlsStream { session }))
    }
}

pub struct TlsStream {
    session: ClientConnection,
}

impl TlsStream {
    pub fn is_resumed(&self) -> bool {
        self.session.handshake_kind() == Some(HandshakeKind::Resumed)
    }

    pub fn is_http2(&self) -> bool {
        self.session.alpn_protocol() == Some(HTTP2)
    }

    pub fn is_handshaking(&self) -> bool {
        self.session.is_handshaking()
    }

    /// Appends to `plain` what `bytes` complete. Returns whether the server has ended the stream.
    pub fn receive(
        &mut self,
        mut bytes: &[u8],
        plain: &mut Vec<u8>,
    ) -> Result<bool, rustls::Error> {
        while !bytes.is_empty() {
            let read = self.session.read_tls(&mut bytes);
            read.map_err(|error| rustls::Error::General(error.to_string()))?;
            let has_ended = self.session.process_new_packets()?.peer_has_closed();
            let mut reader = self.session.reader();
            while let Ok(chunk @ [_, ..]) = reader.fill_buf() {
                plain.extend_from_slice(chunk);
                let len = chunk.len();
                reader.consume(len);
            }
            if has_ended {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Takes some of `bytes`, or none if the connection is full.
    pub fn send(&mut self, connection: &mut Connection<'_>, bytes: &[u8]) -> usize {
        if !self.flush(connection) {
            return 0;
        }
        let taken = self.session.writer().write(bytes).unwrap_or(0);
        self.flush(connection);
        taken
    }

    /// Hands records to the connection, and says whether none is left.
    pub fn flush(&mut self, connection: &mut Connection<'_>) -> bool {
        while self.session.wants_write() {
            if !matches!(self.session.write_tls(&mut Sink(connection)), Ok(1..)) {
                return false;
            }
        }
        true
    }

    pub fn end(&mut self, connection: &mut Connection<'_>) {
        self.session.send_close_notify();
        self.flush(connection);
    }
}

struct Sink<'a, 'worker>(&'a mut Connection<'worker>);

impl Write for Sink<'_, '_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        Ok(self.0.send(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// The error with its remedy. It can quote the server's certificate.
pub fn explain(error: &rustls::Error) -> String {
    use CertificateError::{NotValidForName, NotValidForNameContext};
    let remedy = match error {
        rustls::Error::InvalidCertificate(NotValidForName | NotValidForNameContext { .. }) => {
            "put a name of the certificate in the URL, or skip the check with -k"
        }
        rustls::Error::InvalidCertificate(_) => {
            "name its issuer with --cacert, or skip the check with -k"
        }
        rustls::Error::InvalidMessage(_) => "check that this port speaks TLS",
        rustls::Error::AlertReceived(AlertDescription::NoApplicationProtocol) => {
            "the server does not offer this version of HTTP: add or leave out --http2"
        }
        rustls::Error::AlertReceived(
            AlertDescription::CertificateRequired
            | AlertDescription::BadCertificate
            | AlertDescription::CertificateExpired
            | AlertDescription::CertificateUnknown
            | AlertDescription::UnknownCA,
        ) => "give a client certificate that the server trusts, with --cert and --key",
        _ => "check that the server offers TLS 1.2 or 1.3, and whether it needs --cert",
    };
    let cause = match error {
        // As for a self-signed certificate. rustls would print these as Rust's debug text.
        rustls::Error::InvalidCertificate(CertificateError::Other(cause)) => {
            format!("the certificate is not trusted ({cause})")
        }
        _ => error.to_string(),
    };
    format!("TLS: {cause}: {remedy}").replace(char::is_control, "?")
}
