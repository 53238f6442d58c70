//! Deciding whom to believe.

use super::{Keychain, Party, TlsError, provider};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{Resumption, WebPkiServerVerifier};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::WebPkiClientVerifier;
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::version::TLS13;
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, DistinguishedName, Error, RootCertStore,
    ServerConfig,
};
use sha2::{Digest, Sha256};
use std::sync::Arc;
use std::time::Duration;

/// Implements the part of a rustls verifier that checks the peer's hold of its certificate's key.
#[macro_export]
macro_rules! verify_signatures {
    () => {
        $crate::verify_signatures!(verify_tls12_signature, verify_tls13_signature);

        fn supported_verify_schemes(&self) -> Vec<rustls::SignatureScheme> {
            $crate::tls::provider().signature_verification_algorithms.supported_schemes()
        }
    };
    ($($method:ident),*) => {$(
        fn $method(
            &self,
            message: &[u8],
            certificate: &CertificateDer<'_>,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, rustls::Error> {
            let algorithms = $crate::tls::provider().signature_verification_algorithms;
            rustls::crypto::$method(message, certificate, signed, &algorithms)
        }
    )*};
}

/// Whether a peer's certificate must be unexpired.
#[derive(Clone, Copy, Debug)]
pub enum Dates {
    Checked,
    /// For a link that must work while the peer cannot renew, and on which the certificate only
    /// names the peer: something else decides what that peer may do.
    Ignored,
}

impl Dates {
    fn moment(self, now: UnixTime) -> UnixTime {
        match self {
            Self::Checked => now,
            Self::Ignored => UnixTime::since_unix_epoch(Duration::ZERO),
        }
    }
}

/// Trust in one deployment's authority, and in no other.
#[derive(Clone, Debug)]
pub struct Trust(Arc<RootCertStore>);

fn client(
    verifier: impl ServerCertVerifier + 'static,
    own: Option<Arc<Keychain>>,
) -> Result<ClientConfig, TlsError> {
    let builder =
        ClientConfig::builder_with_provider(provider()).with_protocol_versions(&[&TLS13])?;
    let builder = builder.dangerous().with_custom_certificate_verifier(Arc::new(verifier));
    let mut config = match own {
        Some(own) => builder.with_client_cert_resolver(own),
        None => builder.with_no_client_auth(),
    };
    // A resumed session would not look at the certificate again.
    config.resumption = Resumption::disabled();
    Ok(config)
}

impl Trust {
    /// Trusts the authority that has this certificate.
    pub fn new(authority: &CertificateDer<'static>) -> Result<Self, TlsError> {
        let mut roots = RootCertStore::empty();
        roots.add(authority.clone())?;
        Ok(Self(Arc::new(roots)))
    }

    fn servers(&self, dates: Dates) -> Result<Servers, TlsError> {
        let builder = WebPkiServerVerifier::builder_with_provider(self.0.clone(), provider());
        Ok(Servers(builder.build().map_err(TlsError::new)?, dates))
    }

    /// For a client, which presents `own` if it is asked to.
    pub fn client(
        &self,
        own: Option<Arc<Keychain>>,
        dates: Dates,
    ) -> Result<ClientConfig, TlsError> {
        client(self.servers(dates)?, own)
    }

    /// For a server that completes a handshake only with a party that it `admits`.
    pub fn server(
        &self,
        own: Arc<Keychain>,
        admits: fn(Party) -> bool,
        dates: Dates,
    ) -> Result<ServerConfig, TlsError> {
        let chains = WebPkiClientVerifier::builder_with_provider(self.0.clone(), provider());
        let clients = Clients { chains: chains.build().map_err(TlsError::new)?, admits, dates };
        let mut config = ServerConfig::builder_with_provider(provider())
            .with_protocol_versions(&[&TLS13])?
            .with_client_cert_verifier(Arc::new(clients))
            .with_cert_resolver(own);
        config.send_tls13_tickets = 0;
        Ok(config)
    }
}

#[derive(Debug)]
struct Servers(Arc<WebPkiServerVerifier>, Dates);

impl ServerCertVerifier for Servers {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.0.verify_server_cert(own, &[], name, &[], self.1.moment(now))
    }

    verify_signatures!();
}

#[derive(Debug)]
struct Clients {
    chains: Arc<dyn ClientCertVerifier>,
    admits: fn(Party) -> bool,
    dates: Dates,
}

impl ClientCertVerifier for Clients {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.chains.root_hint_subjects()
    }

    fn verify_client_cert(
        &self,
        own: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        let verified = self.chains.verify_client_cert(own, &[], self.dates.moment(now))?;
        match Party::named_in(own).is_some_and(self.admits) {
            true => Ok(verified),
            false => Err(CertificateError::ApplicationVerificationFailure.into()),
        }
    }

    verify_signatures!();
}

/// Trust in the authority whose certificate has this SHA-256 digest. The server has to show it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pinned(pub [u8; 32]);

impl Pinned {
    /// For a client that has no certificate.
    pub fn client(self) -> Result<ClientConfig, TlsError> {
        client(self, None)
    }

    /// Whether that is the certificate.
    pub(crate) fn matches(self, certificate: &CertificateDer<'_>) -> bool {
        Sha256::digest(certificate)[..] == self.0
    }
}

impl ServerCertVerifier for Pinned {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        shown: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let authority = shown.iter().find(|certificate| self.matches(certificate));
        let authority = authority.ok_or(CertificateError::UnknownIssuer)?.clone().into_owned();
        let servers = Trust::new(&authority).and_then(|trust| trust.servers(Dates::Checked));
        let servers = servers.map_err(|_| CertificateError::BadEncoding)?;
        servers.verify_server_cert(own, &[], name, &[], now)
    }

    verify_signatures!();
}
