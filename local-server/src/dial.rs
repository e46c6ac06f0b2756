//! Opening a connection to a backend.

use std::io;
use std::net::{TcpStream, ToSocketAddrs};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use faasfs_proto::Address;
use nix::fcntl::{OFlag, open};
use nix::sys::stat::Mode;
use tokio_rustls::rustls::ClientConfig;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, ServerName};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// What fits in `sockaddr_un`, with the terminating NUL.
const SOCKET_PATH_BYTES: usize = 108;

pub enum Socket {
    Tcp(TcpStream),
    /// Before its handshake.
    Tls(TcpStream, ServerName<'static>, Arc<ClientConfig>),
    Unix(UnixStream),
}

/// A way to reach a backend. It is used again whenever the connection is lost.
pub trait Dial: Send + Sync + 'static {
    fn dial(&self) -> io::Result<Socket>;
    /// The backend's name in messages.
    fn describe(&self) -> String;

    fn token(&self) -> Option<&str> {
        None
    }

    /// How many backends there are to try.
    fn choices(&self) -> usize {
        1
    }

    /// The backend that was last dialled has failed, so any other should be tried first.
    fn note_failure(&self) {}

    /// How often that has happened, if it is counted.
    fn failures(&self) -> u64 {
        0
    }
}

/// The certificates that may vouch for a backend.
#[derive(Clone)]
pub struct Trust(Arc<ClientConfig>);

impl Trust {
    /// Those in `pem`, or else the system's.
    pub fn new(pem: Option<&[u8]>) -> io::Result<Trust> {
        let certificates = match pem {
            Some(pem) => CertificateDer::pem_slice_iter(pem).flatten().collect(),
            None => rustls_native_certs::load_native_certs().certs,
        };
        let provider = faasfs_tls::cryptography();
        let trust = faasfs_tls::Trust::new(certificates, Vec::new(), &provider).map_err(|_| {
            io::Error::other(match pem {
                Some(_) => "it holds no PEM certificate",
                None => "this system has no root certificates",
            })
        })?;
        let algorithms = provider.signature_verification_algorithms;
        let verifier = faasfs_tls::Verifier { trust: Some(trust), checks_name: true, algorithms };
        let mut config = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(io::Error::other)?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier))
            .with_no_client_auth();
        config.alpn_protocols = vec![b"h2".into()];
        Ok(Trust(config.into()))
    }
}

impl Socket {
    /// `trust` is needed for TLS only.
    pub fn to(address: &Address, trust: Option<&Trust>) -> io::Result<Socket> {
        match address {
            Address::Unix(path) => connect_unix(path).map(Socket::Unix),
            Address::Tcp(authority) => connect_tcp(authority).map(Socket::Tcp),
            Address::Tls(authority) => {
                let trust = trust.ok_or_else(|| io::Error::other("no certificate is trusted"))?;
                let host = authority.rsplit_once(':').map_or("", |(host, _)| host);
                let name = ServerName::try_from(host.trim_matches(['[', ']']).to_owned());
                let name = name.map_err(io::Error::other)?;
                Ok(Socket::Tls(connect_tcp(authority)?, name, trust.0.clone()))
            }
        }
    }
}

fn connect_unix(path: &Path) -> io::Result<UnixStream> {
    if path.as_os_str().len() < SOCKET_PATH_BYTES {
        return UnixStream::connect(path);
    }
    let socket = open(path, OFlag::O_PATH | OFlag::O_CLOEXEC, Mode::empty())?;
    UnixStream::connect(format!("/proc/self/fd/{}", socket.as_raw_fd()))
}

fn connect_tcp(authority: &str) -> io::Result<TcpStream> {
    let mut failure = io::Error::other("the host has no address");
    for address in authority.to_socket_addrs()? {
        match TcpStream::connect_timeout(&address, CONNECT_TIMEOUT) {
            Ok(stream) => return Ok(stream),
            Err(error) => failure = error,
        }
    }
    Err(failure)
}
