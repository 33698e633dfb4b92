//! Which certificates are trusted.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{env, fs};

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{WebPkiServerVerifier, verify_server_name};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};

use crate::request::read_file;

/// Where Debian, Fedora, SUSE and Alpine keep their roots.
const SYSTEM_BUNDLES: [&str; 4] = [
    "/etc/ssl/certs/ca-certificates.crt",
    "/etc/pki/tls/certs/ca-bundle.crt",
    "/etc/ssl/ca-bundle.pem",
    "/etc/ssl/cert.pem",
];

#[derive(Clone, Copy)]
pub enum Trust<'a> {
    System,
    File(&'a Path),
    Any,
}

impl Trust<'_> {
    pub(super) fn verifier(self, provider: Arc<CryptoProvider>) -> Result<Arc<Verifier>, String> {
        let schemes = (provider.signature_verification_algorithms).supported_schemes();
        let (trusted, if_empty) = match self {
            Self::Any => {
                let (chains, trusted) = (None, Vec::new());
                return Ok(Arc::new(Verifier {
                    chains,
                    trusted,
                    schemes,
                }));
            }
            Self::File(path) => (
                certificates(&read_file(path)?),
                format!("{path:?} holds no certificate: give --cacert a PEM file"),
            ),
            Self::System => (
                system_roots(),
                "the system has no roots for TLS: install ca-certificates, or use --cacert or -k"
                    .into(),
            ),
        };
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(trusted.iter().cloned());
        let chains = WebPkiServerVerifier::builder_with_provider(roots.into(), provider).build();
        let chains = Some(chains.or(Err(if_empty))?);
        Ok(Arc::new(Verifier {
            chains,
            trusted,
            schemes,
        }))
    }
}

pub(super) fn without_bom(pem: &[u8]) -> &[u8] {
    pem.strip_prefix("\u{feff}".as_bytes()).unwrap_or(pem)
}

pub(super) fn certificates(pem: &[u8]) -> Vec<CertificateDer<'static>> {
    CertificateDer::pem_slice_iter(without_bom(pem))
        .flatten()
        .collect()
}

/// OpenSSL's variables take the place of the system's bundle, as they do for other tools.
fn system_roots() -> Vec<CertificateDer<'static>> {
    let mut files = Vec::from_iter(env::var_os("SSL_CERT_FILE").map(PathBuf::from));
    if files.is_empty() {
        let bundles = SYSTEM_BUNDLES.map(PathBuf::from);
        files.extend(bundles.into_iter().find(|path| path.exists()));
    }
    for directory in env::split_paths(&env::var_os("SSL_CERT_DIR").unwrap_or_default()) {
        let entries = fs::read_dir(directory).into_iter().flatten().flatten();
        files.extend(entries.map(|entry| entry.path()));
    }
    let contents = files.iter().flat_map(|path| read_file(path));
    contents.flat_map(|pem| certificates(&pem)).collect()
}

#[derive(Debug)]
pub(super) struct Verifier {
    /// `None` accepts any certificate.
    chains: Option<Arc<WebPkiServerVerifier>>,
    trusted: Vec<CertificateDer<'static>>,
    schemes: Vec<SignatureScheme>,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        issuers: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let Some(chains) = &self.chains else {
            return Ok(ServerCertVerified::assertion());
        };
        match chains.verify_server_cert(leaf, issuers, name, ocsp, now) {
            // `openssl req -x509` marks a server's own certificate as an authority's, which webpki
            // refuses after it has checked the dates. That very certificate is trusted here.
            Err(Error::InvalidCertificate(CertificateError::Other(_)))
                if self.trusted.contains(leaf) =>
            {
                verify_server_name(&ParsedCertificate::try_from(leaf)?, name)?;
                Ok(ServerCertVerified::assertion())
            }
            verdict => verdict,
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        match &self.chains {
            Some(chains) => chains.verify_tls12_signature(message, leaf, signature),
            None => Ok(HandshakeSignatureValid::assertion()),
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        match &self.chains {
            Some(chains) => chains.verify_tls13_signature(message, leaf, signature),
            None => Ok(HandshakeSignatureValid::assertion()),
        }
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.schemes.clone()
    }
}
