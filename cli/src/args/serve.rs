//! The options of a backend.

use std::ffi::{OsStr, OsString};
use std::sync::Arc;
use std::time::Duration;

use faasfs_backend::{DEFAULT_MAX_CONNECTIONS, Settings};
use faasfs_proto::Address;
use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tracing::Level;

use super::flags::ServeFlags;
use super::{Location, addresses, credentials, paths, setting, store, switch, text, units};
use crate::status::{Context, Failure};

const DEFAULT_BACKEND_IDLE: Duration = Duration::from_secs(10);
const SHORTEST_SETTING: Duration = Duration::from_secs(1);

pub struct ServeOptions {
    pub store: Location,
    pub blobs: Option<String>,
    pub listen: Vec<Address>,
    pub tls: Option<Arc<ServerConfig>>,
    pub allows_plaintext: bool,
    pub settings: Settings<Option<Duration>>,
    pub max_connections: usize,
    pub metrics: Option<Address>,
    pub log_level: Level,
}

impl ServeFlags {
    pub fn resolve(self) -> Result<ServeOptions, Failure> {
        let listen = (!self.listen.is_empty()).then(|| self.listen.join(OsStr::new(",")));
        let max_connections = setting(self.max_connections, "max-connections", text(units::count))?;
        let options = ServeOptions {
            store: store(self.store)?,
            blobs: setting(self.blobs, "blobs", text(|url| url.trim().parse()))?,
            listen: setting(listen, "listen", text(addresses))?.unwrap_or_default(),
            tls: tls(self.tls_cert, self.tls_key)?,
            allows_plaintext: switch(self.allow_plaintext, "allow-plaintext")?,
            settings: settings([self.retain, self.keep_keys, self.max_transaction_age])?,
            max_connections: max_connections.map_or(DEFAULT_MAX_CONNECTIONS, |most| most as usize),
            metrics: setting(self.metrics, "metrics", text(str::parse))?,
            log_level: setting(self.log_level, "log-level", text(|level| level.trim().parse()))?
                .unwrap_or(Level::INFO),
        };
        match &options.store {
            Location::Folder(_) if options.blobs.is_some() => {
                Err(Failure::new("--blobs needs a postgres:// store"))
            }
            Location::Postgres(_) if options.listen.is_empty() => {
                Err(Failure::new("a postgres:// store needs --listen"))
            }
            _ => Ok(options),
        }
    }
}

/// From their flags, or with none from their variables.
pub fn settings(
    [retain, keys, age]: [Option<OsString>; 3],
) -> Result<Settings<Option<Duration>>, Failure> {
    let retain = setting(retain, "retain", text(units::duration))?;
    let long_enough = |text: &str| match units::duration(text)? {
        duration if duration < SHORTEST_SETTING => {
            Err(format!("'{text}' is less than {SHORTEST_SETTING:?}"))
        }
        duration => Ok(duration),
    };
    Ok(Settings {
        // A transaction needs a moment between getting its snapshot and having it kept.
        retain: retain.map(|retain| retain.max(SHORTEST_SETTING)),
        keep_keys: setting(keys, "keep-keys", text(long_enough))?,
        max_transaction_age: setting(age, "max-transaction-age", text(long_enough))?,
    })
}

/// How long an on-demand backend outlives its last client.
pub fn backend_idle_time() -> Result<Duration, Failure> {
    Ok(setting(None, "backend-idle", text(units::duration))?.unwrap_or(DEFAULT_BACKEND_IDLE))
}

fn tls(
    chain: Option<OsString>,
    key: Option<OsString>,
) -> Result<Option<Arc<ServerConfig>>, Failure> {
    let (chain, key) =
        (setting(chain, "tls-cert", paths::absolute)?, setting(key, "tls-key", paths::absolute)?);
    let Some(chain) = chain else {
        return key.map_or(Ok(None), |_| Err(Failure::new("--tls-key needs --tls-cert")));
    };
    let key = key.unwrap_or(chain.clone());
    let pem = credentials::read(&chain).context(chain.display())?;
    let certificates: Vec<_> = CertificateDer::pem_slice_iter(&pem).flatten().collect();
    if certificates.is_empty() {
        return Err(Failure::new(format_args!("{} holds no PEM certificate", chain.display())));
    }
    let private = PrivateKeyDer::from_pem_slice(&credentials::read(&key).context(key.display())?)
        .map_err(|_| {
        Failure::new(format_args!("{} holds no unencrypted PEM private key", key.display()))
    })?;
    let mut config = ServerConfig::builder_with_provider(faasfs_tls::cryptography())
        .with_safe_default_protocol_versions()
        .context("cannot set up TLS")?
        .with_no_client_auth()
        .with_single_cert(certificates, private)
        .context(format_args!("cannot use {} with {}", chain.display(), key.display()))?;
    config.alpn_protocols = vec![b"h2".into()];
    Ok(Some(config.into()))
}
