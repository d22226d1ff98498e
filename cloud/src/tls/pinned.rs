//! Trusts a peer that shows one of the trusted certificates itself.
//!
//! A plain `openssl req -x509` marks its certificate as an authority's, and puts the host's name only in the subject. The
//! web's rules allow a peer neither. Here there is no chain to check, but the dates, the purpose, the name and the
//! handshake's signature all count. Any other certificate goes by the web's rules.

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
pub(super) struct Pinned<Verifier: ?Sized> {
    pub certificates: Vec<CertificateDer<'static>>,
    /// For all other certificates, and for every signature.
    pub others: Arc<Verifier>,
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
    let name = certificate
        .tbs_certificate()
        .subject()
        .common_name()
        .map_err(unreadable)?;
    let name = name
        .map(|name| name.value().into_owned())
        .unwrap_or_default();
    let is_its_name = match server {
        ServerName::DnsName(host) => match name.strip_prefix("*.") {
            Some(domain) => host
                .as_ref()
                .split_once('.')
                .is_some_and(|(_, own)| own.eq_ignore_ascii_case(domain)),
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

impl ServerCertVerifier for Pinned<dyn ServerCertVerifier> {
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
                .others
                .verify_server_cert(shown, intermediates, server, ocsp, now);
        }
        let parsed = ParsedCertificate::try_from(shown)?;
        let certificate = read_valid(shown, ID_KP_SERVER_AUTH, now)?;
        // The subject counts only where there are no other names (RFC 6125, 6.4.4).
        match certificate
            .tbs_certificate()
            .get_extension::<SubjectAltName>()
            .map_err(unreadable)?
        {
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
        self.others
            .verify_tls12_signature(message, shown, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        shown: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.others
            .verify_tls13_signature(message, shown, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.others.supported_verify_schemes()
    }
}

impl ClientCertVerifier for Pinned<dyn ClientCertVerifier> {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.others.root_hint_subjects()
    }

    fn verify_client_cert(
        &self,
        shown: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        if !self.certificates.contains(shown) {
            return self.others.verify_client_cert(shown, intermediates, now);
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
        self.others
            .verify_tls12_signature(message, shown, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        shown: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.others
            .verify_tls13_signature(message, shown, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.others.supported_verify_schemes()
    }
}

#[cfg(test)]
mod tests {
    use std::path::Path;
    use std::process::Command;

    use tokio_rustls::TlsAcceptor;
    use tokio_rustls::rustls::crypto::aws_lc_rs::default_provider;
    use tokio_rustls::rustls::crypto::aws_lc_rs::sign::any_supported_type;
    use tokio_rustls::rustls::sign::{CertifiedKey, SingleCertAndKey};
    use tokio_rustls::rustls::{ALL_VERSIONS, ServerConfig};

    use super::*;
    use crate::tls::{connector, identity};

    fn make_certificate(path: &Path) {
        let recipe = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -subj /CN=*.set.test -keyout -";
        std::fs::write(
            path,
            Command::new("openssl")
                .args(recipe.split(' '))
                .output()
                .unwrap()
                .stdout,
        )
        .unwrap();
    }

    #[tokio::test]
    async fn a_copy_of_the_certificate_is_no_use_without_its_key() {
        let folder = tempfile::tempdir().unwrap();
        let [trusted, other] = ["trusted", "other"].map(|name| folder.path().join(name));
        make_certificate(&trusted);
        make_certificate(&other);
        let client = connector(&trusted, Path::new(""), Path::new("")).unwrap();
        for &version in ALL_VERSIONS {
            for (key_file, expected) in [
                (&trusted, None),
                (&other, Some("invalid peer certificate: BadSignature")),
            ] {
                let (chain, key) = identity(&trusted, key_file).unwrap();
                let shown = SingleCertAndKey::from(CertifiedKey::new(
                    chain,
                    any_supported_type(&key).unwrap(),
                ));
                let settings = ServerConfig::builder_with_provider(default_provider().into());
                let settings = settings
                    .with_protocol_versions(&[version])
                    .unwrap()
                    .with_no_client_auth();
                let server =
                    TlsAcceptor::from(Arc::new(settings.with_cert_resolver(Arc::new(shown))));
                let (near, far) = tokio::io::duplex(1 << 16);
                let name = "cloud.set.test".try_into().unwrap();
                let (outcome, _) = tokio::join!(client.connect(name, near), server.accept(far));
                assert_eq!(
                    outcome.err().map(|error| error.to_string()).as_deref(),
                    expected,
                    "{version:?}"
                );
            }
        }
    }
}
