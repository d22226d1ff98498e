//! Trusts a peer that shows one of the trusted certificates itself.
//!
//! A plain `openssl req -x509` marks its certificate as an authority's, and puts the host's name
//! only in the subject. The Web PKI allows a peer neither. For a pinned certificate there is no
//! chain to check, but its dates, purpose and name and the handshake's signature are all checked.
//! Any other certificate goes by the Web PKI's rules.

use std::net::IpAddr;
use std::sync::Arc;

use tokio_rustls::rustls::client::danger::{
    HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier,
};
use tokio_rustls::rustls::client::verify_server_name;
use tokio_rustls::rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use tokio_rustls::rustls::server::ParsedCertificate;
use tokio_rustls::rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use tokio_rustls::rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, Error, SignatureScheme,
};
use x509_cert::Certificate;
use x509_cert::der::Decode;
use x509_cert::der::oid::ObjectIdentifier;
use x509_cert::der::oid::db::rfc5280::{ID_KP_CLIENT_AUTH, ID_KP_SERVER_AUTH};
use x509_cert::ext::pkix::{ExtendedKeyUsage, SubjectAltName};

#[derive(Debug)]
pub(super) struct PinnedVerifier<Verifier: ?Sized> {
    pub certificates: Vec<CertificateDer<'static>>,
    /// Checks all other certificates, and every signature.
    pub fallback: Arc<Verifier>,
}

fn unreadable(_: x509_cert::der::Error) -> CertificateError {
    CertificateError::BadEncoding
}

/// Reads a certificate that is valid `now` for `purpose`.
fn read_valid(
    der: &[u8],
    purpose: ObjectIdentifier,
    now: UnixTime,
) -> Result<Certificate, CertificateError> {
    let certificate = Certificate::from_der(der).map_err(unreadable)?;
    let content = certificate.tbs_certificate();
    let not_before = UnixTime::since_unix_epoch(content.validity().not_before.to_unix_duration());
    let not_after = UnixTime::since_unix_epoch(content.validity().not_after.to_unix_duration());
    if now < not_before {
        return Err(CertificateError::NotValidYetContext {
            time: now,
            not_before,
        });
    }
    if now > not_after {
        return Err(CertificateError::ExpiredContext {
            time: now,
            not_after,
        });
    }
    let purposes = content
        .get_extension::<ExtendedKeyUsage>()
        .map_err(unreadable)?;
    if purposes.is_some_and(|(_, purposes)| !purposes.0.contains(&purpose)) {
        return Err(CertificateError::InvalidPurpose);
    }
    Ok(certificate)
}

fn check_common_name(
    certificate: &Certificate,
    server: &ServerName<'_>,
) -> Result<(), CertificateError> {
    let common_name = certificate
        .tbs_certificate()
        .subject()
        .common_name()
        .map_err(unreadable)?;
    let name = common_name
        .map(|name| name.value().into_owned())
        .unwrap_or_default();
    let is_its_name = match server {
        ServerName::DnsName(host) => match name.strip_prefix("*.") {
            Some(domain) => host
                .as_ref()
                .split_once('.')
                .is_some_and(|(_, parent)| parent.eq_ignore_ascii_case(domain)),
            None => host.as_ref().eq_ignore_ascii_case(&name),
        },
        ServerName::IpAddress(address) => name.parse() == Ok(IpAddr::from(*address)),
        _ => false,
    };
    if is_its_name {
        return Ok(());
    }
    Err(CertificateError::NotValidForNameContext {
        expected: server.to_owned(),
        presented: vec![format!("CN={name}")],
    })
}

impl ServerCertVerifier for PinnedVerifier<dyn ServerCertVerifier> {
    fn verify_server_cert(
        &self,
        shown: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        server: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if !self.certificates.contains(shown) {
            return self
                .fallback
                .verify_server_cert(shown, intermediates, server, ocsp, now);
        }
        let parsed = ParsedCertificate::try_from(shown)?;
        let certificate = read_valid(shown, ID_KP_SERVER_AUTH, now)?;
        // The subject counts only where there are no other names (RFC 6125, 6.4.4).
        let content = certificate.tbs_certificate();
        let other_names = content
            .get_extension::<SubjectAltName>()
            .map_err(unreadable)?;
        match other_names {
            Some(_) => verify_server_name(&parsed, server)?,
            None => check_common_name(&certificate, server)?,
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        shown: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.fallback
            .verify_tls12_signature(message, shown, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        shown: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.fallback
            .verify_tls13_signature(message, shown, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.fallback.supported_verify_schemes()
    }
}

impl ClientCertVerifier for PinnedVerifier<dyn ClientCertVerifier> {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.fallback.root_hint_subjects()
    }

    fn verify_client_cert(
        &self,
        shown: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        if !self.certificates.contains(shown) {
            return self.fallback.verify_client_cert(shown, intermediates, now);
        }
        read_valid(shown, ID_KP_CLIENT_AUTH, now)?;
        Ok(ClientCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        shown: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.fallback
            .verify_tls12_signature(message, shown, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        shown: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.fallback
            .verify_tls13_signature(message, shown, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.fallback.supported_verify_schemes()
    }
}
