//! Makes TLS clients and servers from PEM files.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use tokio_rustls::rustls::client::danger::ServerCertVerifier;
use tokio_rustls::rustls::client::{WantsClientCert, WebPkiServerVerifier};
use tokio_rustls::rustls::crypto::aws_lc_rs::default_provider;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::server::WebPkiClientVerifier;
use tokio_rustls::rustls::{ClientConfig, ConfigBuilder, RootCertStore, ServerConfig};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use super::pinned::PinnedVerifier;
use crate::error::Error;

fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let certificates = CertificateDer::pem_file_iter(path)
        .and_then(Iterator::collect::<Result<Vec<_>, _>>)
        .with_context(|| format!("cannot read certificates from {}", path.display()))?;
    ensure!(
        !certificates.is_empty(),
        "{} holds no certificate in PEM form",
        path.display()
    );
    Ok(certificates)
}

/// A key may be in its certificate's file.
fn read_identity(
    cert: &Path,
    key: &Path,
) -> Result<(Vec<CertificateDer<'static>>, PrivateKeyDer<'static>)> {
    let path = if key.as_os_str().is_empty() {
        cert
    } else {
        key
    };
    let text = std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
    let chain = read_certificates(cert)?;
    // The parser's error is left out, since it might quote the key.
    let Ok(key) = PrivateKeyDer::from_pem_slice(&text) else {
        bail!(
            "{} holds no unencrypted private key in PEM form",
            path.display()
        );
    };
    Ok((chain, key))
}

fn root_store(trusted: &[CertificateDer<'static>]) -> Arc<RootCertStore> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(trusted.iter().cloned());
    roots.into()
}

fn client_trusting(
    certificates: Vec<CertificateDer<'static>>,
) -> Result<ConfigBuilder<ClientConfig, WantsClientCert>> {
    let roots = root_store(&certificates);
    let builder = ClientConfig::builder_with_provider(default_provider().into())
        .with_safe_default_protocol_versions()?;
    // A machine without any authorities can still use plain HTTP.
    if roots.is_empty() {
        return Ok(builder.with_root_certificates(roots));
    }
    let fallback: Arc<dyn ServerCertVerifier> =
        WebPkiServerVerifier::builder_with_provider(roots, default_provider().into()).build()?;
    let verifier = Arc::new(PinnedVerifier {
        certificates,
        fallback,
    });
    Ok(builder
        .dangerous()
        .with_custom_certificate_verifier(verifier))
}

/// Makes the client for an `https://` proxy. That belongs to the site and not to the receiver, so
/// the system's authorities are trusted as well as `ca`.
pub(crate) fn proxy_connector(ca: &Path) -> Result<TlsConnector> {
    let mut trusted = rustls_native_certs::load_native_certs().certs;
    if !ca.as_os_str().is_empty() {
        trusted.extend(read_certificates(ca)?);
    }
    let config = client_trusting(trusted)?.with_no_client_auth();
    Ok(Arc::new(config).into())
}

/// Makes a client that trusts `ca`, or the system's authorities if that is empty. It shows `cert`,
/// unless that is empty.
pub(crate) fn connector(ca: &Path, cert: &Path, key: &Path) -> Result<TlsConnector> {
    let trusted = if ca.as_os_str().is_empty() {
        rustls_native_certs::load_native_certs().certs
    } else {
        read_certificates(ca)?
    };
    let builder = client_trusting(trusted)?;
    let config = if cert.as_os_str().is_empty() {
        builder.with_no_client_auth()
    } else {
        let (chain, key) = read_identity(cert, key)?;
        builder
            .with_client_auth_cert(chain, key)
            .with_context(|| format!("cannot use {} with its key", cert.display()))?
    };
    Ok(Arc::new(config).into())
}

/// Makes a TLS server that offers HTTP/2 and HTTP/1.1. An empty `key` means that the key is in
/// `cert`. Clients must show a certificate from `client_ca`, unless that is empty.
pub fn tls_acceptor(cert: &Path, key: &Path, client_ca: &Path) -> Result<TlsAcceptor, Error> {
    acceptor(cert, key, client_ca).map_err(Error)
}

fn acceptor(cert: &Path, key: &Path, client_ca: &Path) -> Result<TlsAcceptor> {
    let verifier = if client_ca.as_os_str().is_empty() {
        WebPkiClientVerifier::no_client_auth()
    } else {
        let certificates = read_certificates(client_ca)?;
        let fallback = WebPkiClientVerifier::builder_with_provider(
            root_store(&certificates),
            default_provider().into(),
        )
        .build()
        .with_context(|| format!("cannot use {}", client_ca.display()))?;
        Arc::new(PinnedVerifier {
            certificates,
            fallback,
        })
    };
    let (chain, key) = read_identity(cert, key)?;
    let mut config = ServerConfig::builder_with_provider(default_provider().into())
        .with_safe_default_protocol_versions()?
        .with_client_cert_verifier(verifier)
        .with_single_cert(chain, key)
        .with_context(|| format!("cannot use {} with its key", cert.display()))?;
    config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
    Ok(Arc::new(config).into())
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use tokio_rustls::rustls::crypto::aws_lc_rs::sign::any_supported_type;
    use tokio_rustls::rustls::sign::{CertifiedKey, SingleCertAndKey};
    use tokio_rustls::rustls::{ALL_VERSIONS, SupportedProtocolVersion};

    use super::*;

    fn make_certificate(path: &Path) {
        let arguments = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc \
                         -subj /CN=*.set.test -keyout -";
        let output = Command::new("openssl")
            .args(arguments.split(' '))
            .output()
            .unwrap();
        std::fs::write(path, output.stdout).unwrap();
    }

    /// Unlike `tls_acceptor`, this does not check that the key is the certificate's.
    fn server(cert: &Path, key: &Path, version: &'static SupportedProtocolVersion) -> TlsAcceptor {
        let (chain, key) = read_identity(cert, key).unwrap();
        let identity = CertifiedKey::new(chain, any_supported_type(&key).unwrap());
        let config = ServerConfig::builder_with_provider(default_provider().into())
            .with_protocol_versions(&[version])
            .unwrap()
            .with_no_client_auth()
            .with_cert_resolver(Arc::new(SingleCertAndKey::from(identity)));
        TlsAcceptor::from(Arc::new(config))
    }

    #[tokio::test]
    async fn a_copy_of_the_certificate_is_no_use_without_its_key() {
        let folder = tempfile::tempdir().unwrap();
        let trusted = folder.path().join("trusted");
        let other = folder.path().join("other");
        make_certificate(&trusted);
        make_certificate(&other);
        let client = connector(&trusted, Path::new(""), Path::new("")).unwrap();
        for &version in ALL_VERSIONS {
            for (key_file, expected) in [
                (&trusted, None),
                (&other, Some("invalid peer certificate: BadSignature")),
            ] {
                let server = server(&trusted, key_file, version);
                let (near, far) = tokio::io::duplex(1 << 16);
                let name = "cloud.set.test".try_into().unwrap();
                let (outcome, _) = tokio::join!(client.connect(name, near), server.accept(far));
                let error = outcome.err().map(|error| error.to_string());
                assert_eq!(error.as_deref(), expected, "{version:?}");
            }
        }
    }
}
