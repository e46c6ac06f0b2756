//! libpq's `sslmode` and certificate files, on rustls.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use faasfs_tls::{Trust, Verifier};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, version};
use tokio_postgres::config::SslMode;
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::config::Settings;

#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Mode {
    Disable,
    Allow,
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

const MODES: [(&str, Mode); 6] = [
    ("disable", Mode::Disable),
    ("allow", Mode::Allow),
    ("prefer", Mode::Prefer),
    ("require", Mode::Require),
    ("verify-ca", Mode::VerifyCa),
    ("verify-full", Mode::VerifyFull),
];

pub struct Tls {
    mode: Mode,
    pub connector: MakeRustlsConnect,
}

impl Tls {
    pub fn new(settings: &Settings) -> Result<Tls, String> {
        let trusts_system = settings.get("sslrootcert") == Some("system");
        let default = if trusts_system { Mode::VerifyFull } else { Mode::Prefer };
        let mode = settings.choose("sslmode", &MODES)?.unwrap_or(default);
        if trusts_system && mode != Mode::VerifyFull {
            return Err("sslrootcert=system needs sslmode=verify-full".into());
        }
        let file = |name, default| {
            let default = || settings.home.join(".postgresql").join(default);
            let path = settings.get(name).map_or_else(default, PathBuf::from);
            // libpq passes over a named file that is missing, and so over the check it was for.
            (mode != Mode::Disable && (settings.get(name).is_some() || path.exists()))
                .then_some(path)
        };

        let provider = faasfs_tls::cryptography();
        let roots = match file("sslrootcert", "root.crt") {
            _ if trusts_system => Some(rustls_native_certs::load_native_certs().certs),
            Some(path) => Some(read_all(&path)?),
            None if mode >= Mode::VerifyCa => {
                return Err("to verify the server, name its authority's file in sslrootcert, put \
                            that in ~/.postgresql/root.crt, or set sslrootcert=system"
                    .into());
            }
            None => None,
        };
        let revoked = file("sslcrl", "root.crl").map(|path| read_all(&path)).transpose()?;
        let trust = roots.map(|roots| Trust::new(roots, revoked.unwrap_or_default(), &provider));
        let verifier = Verifier {
            trust: trust.transpose()?,
            checks_name: mode == Mode::VerifyFull,
            algorithms: provider.signature_verification_algorithms,
        };

        let oldest = [("TLSv1", 2), ("TLSv1.1", 2), ("TLSv1.2", 2), ("TLSv1.3", 1)];
        let versions = settings.choose("ssl_min_protocol_version", &oldest)?.unwrap_or(2);
        let builder = ClientConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&version::TLS13, &version::TLS12][..versions])
            .map_err(|error| error.to_string())?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier));
        let mut config = match file("sslcert", "postgresql.crt") {
            None => builder.with_no_client_auth(),
            Some(path) => {
                let chain: Vec<CertificateDer> = read_all(&path)?;
                let path = file("sslkey", "postgresql.key").ok_or("sslcert needs sslkey")?;
                let key = PrivateKeyDer::from_pem_file(&path)
                    .map_err(|error| error.to_string())
                    .and_then(|key| {
                        provider.key_provider.load_private_key(key).map_err(|it| it.to_string())
                    })
                    .map_err(|error| format!("no unencrypted PEM key in {path:?}: {error}"))?;
                let identity = SingleCertAndKey::from(CertifiedKey::new(chain, key));
                builder.with_client_cert_resolver(Arc::new(identity))
            }
        };
        config.enable_sni = settings.get("sslsni") != Some("0");
        config.alpn_protocols = vec![b"postgresql".into()];
        Ok(Tls { mode, connector: MakeRustlsConnect::new(config) })
    }

    /// How to try a host over TCP, and how to try again if it turns that down.
    pub fn attempts(&self) -> (SslMode, Option<SslMode>) {
        match self.mode {
            Mode::Disable => (SslMode::Disable, None),
            Mode::Allow => (SslMode::Disable, Some(SslMode::Require)),
            Mode::Prefer => (SslMode::Prefer, Some(SslMode::Disable)),
            _ => (SslMode::Require, None),
        }
    }
}

fn read_all<T: PemObject>(path: &Path) -> Result<Vec<T>, String> {
    match T::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<T>, _>>) {
        Ok(items) if items.is_empty() => Err(format!("{path:?} has nothing of the kind in PEM")),
        Ok(items) => Ok(items),
        Err(error) => Err(format!("cannot read {path:?}: {error}")),
    }
}
