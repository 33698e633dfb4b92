//! TLS on one of Shunt's connections.

mod trust;

use std::io::{self, BufRead, Write};
use std::sync::Arc;

use rustls::client::Resumption;
use rustls::pki_types::ServerName;
use rustls::{CertificateError, ClientConfig, ClientConnection};
use shunt::Connection;

pub use self::trust::Trust;

#[derive(Clone, Debug)]
pub struct Connector {
    config: Arc<ClientConfig>,
    name: ServerName<'static>,
}

impl Connector {
    /// `host` is what the certificate must name. Unless it is an address, it is also sent as SNI.
    pub fn new(host: &str, trust: Trust<'_>) -> Result<Self, String> {
        let name = ServerName::try_from(host.to_owned())
            .map_err(|_| format!("{host} cannot be a TLS server's name: check the URL"))?;
        #[expect(deprecated, reason = "ring builds in seconds, and cross-builds")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let mut config = ClientConfig::builder_with_provider(Arc::clone(&provider))
            .with_safe_default_protocol_versions()
            .map_err(|error| error.to_string())?
            .dangerous()
            .with_custom_certificate_verifier(trust.verifier(provider)?)
            .with_no_client_auth();
        config.alpn_protocols = vec![b"http/1.1".to_vec()];
        // Each connection stands for another client, so each handshake is a full one.
        config.resumption = Resumption::disabled();
        let config = Arc::new(config);
        Ok(Self { config, name })
    }

    pub fn begin(&self) -> Result<Box<Stream>, rustls::Error> {
        let session = ClientConnection::new(Arc::clone(&self.config), self.name.clone())?;
        let unread = Vec::new();
        Ok(Box::new(Stream { session, unread }))
    }
}

pub struct Stream {
    session: ClientConnection,
    /// Decrypted, but too little to be used yet.
    pub unread: Vec<u8>,
}

impl Stream {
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
        _ => "check that the server offers HTTP/1.1 over TLS 1.2 or 1.3",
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
