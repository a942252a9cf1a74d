//! TLS to a service that shows a certificate, unlike our own servers with their pinned keys.

use crate::profile::read_bounded;
use crate::refusal::quote;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::{CertificateError, ClientConfig, ClientConnection, RootCertStore};
use state::Problem;
use state::text::harmless;
use std::path::Path;
use std::sync::Arc;

/// Whom to expect, and which authorities may vouch for them.
pub(crate) struct Trust {
    config: Arc<ClientConfig>,
    name: ServerName<'static>,
}

impl Trust {
    /// Trusts the authorities in `bundle` alone, or without one those of the system.
    pub(crate) fn new(host: &str, bundle: Option<&Path>) -> Result<Self, Problem> {
        let name = ServerName::try_from(host.to_owned())
            .map_err(|_| Problem::failed(format_args!("no certificate can be for a host called {host}")))?;
        let config = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .map_err(Problem::failed)?
            .with_root_certificates(bundle.map_or_else(system_roots, bundled_roots)?)
            .with_no_client_auth();
        Ok(Self { config: config.into(), name })
    }

    pub(crate) fn start(&self) -> Result<ClientConnection, Problem> {
        ClientConnection::new(self.config.clone(), self.name.clone()).map_err(Problem::failed)
    }
}

#[expect(deprecated, reason = "the other provider needs a large C library")]
pub(crate) fn provider() -> Arc<CryptoProvider> {
    rustls::crypto::ring::default_provider().into()
}

fn roots(certificates: impl IntoIterator<Item = CertificateDer<'static>>) -> Option<RootCertStore> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(certificates);
    (!roots.is_empty()).then_some(roots)
}

fn system_roots() -> Result<RootCertStore, Problem> {
    roots(rustls_native_certs::load_native_certs().certs).ok_or_else(|| {
        Problem::failed("this system has no root certificates; install ca-certificates, or set AWS_CA_BUNDLE")
    })
}

fn bundled_roots(path: &Path) -> Result<RootCertStore, Problem> {
    let found = read_bounded(path).map_err(Problem::from).and_then(|pem| {
        roots(CertificateDer::pem_slice_iter(&pem).map_while(Result::ok))
            .ok_or_else(|| Problem::failed("it holds no certificate in PEM form"))
    });
    let shown = harmless(&path.to_string_lossy());
    found.map_err(|problem| problem.during(format_args!("cannot use {shown} as AWS_CA_BUNDLE")))
}

/// Why a certificate was refused, and what to do.
pub(crate) fn distrust(error: &CertificateError) -> Problem {
    Problem::refused(match error {
        CertificateError::UnknownIssuer => {
            "the store's certificate is from an unknown authority; if that is your own, name its file in AWS_CA_BUNDLE"
                .into()
        }
        CertificateError::NotValidForName | CertificateError::NotValidForNameContext { .. } => {
            "the store's certificate is for another host; check AWS_ENDPOINT_URL and the profile's addressing_style"
                .into()
        }
        CertificateError::ExpiredContext { .. } | CertificateError::NotValidYetContext { .. } => {
            "the store's certificate is not valid at this time; check this machine's clock, or have it renewed".into()
        }
        other => format!("the store's certificate cannot be trusted: {}", quote(&other.to_string())),
    })
}
