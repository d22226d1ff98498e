//! Certificates and keys, for TLS 1.2 and 1.3.

mod pinned;

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use tokio_rustls::rustls::client::danger::ServerCertVerifier;
use tokio_rustls::rustls::client::{WantsClientCert, WebPkiServerVerifier};
use tokio_rustls::rustls::crypto::aws_lc_rs::default_provider;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::server::WebPkiClientVerifier;
use tokio_rustls::rustls::{ClientConfig, ConfigBuilder, RootCertStore, ServerConfig};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use crate::error::Error;
use pinned::Pinned;

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let all = CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let all = all.with_context(|| format!("cannot read certificates from {}", path.display()))?;
    ensure!(
        !all.is_empty(),
        "{} holds no certificate in PEM form",
        path.display()
    );
    Ok(all)
}

/// A key may be in its certificate's file. The cause is left out if it might quote the key.
fn identity(
    cert: &Path,
    key: &Path,
) -> Result<(Vec<CertificateDer<'static>>, PrivateKeyDer<'static>)> {
    let path = if key.as_os_str().is_empty() {
        cert
    } else {
        key
    };
    let text = std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
    let key = PrivateKeyDer::from_pem_slice(&text).ok();
    Ok((
        certificates(cert)?,
        key.with_context(|| {
            format!(
                "{} holds no unencrypted private key in PEM form",
                path.display()
            )
        })?,
    ))
}

fn authorities(trusted: &[CertificateDer<'static>]) -> Arc<RootCertStore> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(trusted.iter().cloned());
    roots.into()
}

fn trusting(
    certificates: Vec<CertificateDer<'static>>,
) -> Result<ConfigBuilder<ClientConfig, WantsClientCert>> {
    let roots = authorities(&certificates);
    let settings = ClientConfig::builder_with_provider(default_provider().into())
        .with_safe_default_protocol_versions()?;
    // A box without any authorities can still use plain HTTP.
    if roots.is_empty() {
        return Ok(settings.with_root_certificates(roots));
    }
    let others: Arc<dyn ServerCertVerifier> =
        WebPkiServerVerifier::builder_with_provider(roots, default_provider().into()).build()?;
    Ok(settings
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(Pinned {
            certificates,
            others,
        })))
}

/// For an `https://` proxy, which is the site's and not the receiver's: trusts the system's authorities, and `ca` too.
pub(crate) fn proxy_connector(ca: &Path) -> Result<TlsConnector> {
    let mut trusted = rustls_native_certs::load_native_certs().certs;
    if !ca.as_os_str().is_empty() {
        trusted.extend(certificates(ca)?);
    }
    Ok(Arc::new(trusting(trusted)?.with_no_client_auth()).into())
}

/// Trusts `ca`, or if that is empty the system's authorities; and shows `cert`, unless that is empty.
pub(crate) fn connector(ca: &Path, cert: &Path, key: &Path) -> Result<TlsConnector> {
    let trusted = if ca.as_os_str().is_empty() {
        rustls_native_certs::load_native_certs().certs
    } else {
        certificates(ca)?
    };
    let settings = trusting(trusted)?;
    let settings = if cert.as_os_str().is_empty() {
        settings.with_no_client_auth()
    } else {
        let (chain, key) = identity(cert, key)?;
        settings
            .with_client_auth_cert(chain, key)
            .with_context(|| format!("cannot use {} with its key", cert.display()))?
    };
    Ok(Arc::new(settings).into())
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
        let certificates = certificates(client_ca)?;
        let others = WebPkiClientVerifier::builder_with_provider(
            authorities(&certificates),
            default_provider().into(),
        )
        .build()
        .with_context(|| format!("cannot use {}", client_ca.display()))?;
        Arc::new(Pinned {
            certificates,
            others,
        })
    };
    let (chain, key) = identity(cert, key)?;
    let settings = ServerConfig::builder_with_provider(default_provider().into())
        .with_safe_default_protocol_versions()?;
    let settings = settings
        .with_client_cert_verifier(verifier)
        .with_single_cert(chain, key);
    let mut settings =
        settings.with_context(|| format!("cannot use {} with its key", cert.display()))?;
    settings.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
    Ok(Arc::new(settings).into())
}
