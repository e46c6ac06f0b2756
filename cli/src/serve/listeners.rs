//! The sockets on which a backend listens, and which of them are safe to.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpListener, ToSocketAddrs};
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{self, Path, PathBuf};
use std::sync::Arc;
use std::{fmt, fs};

use faasfs_backend::Listener;
use faasfs_proto::Address;
use rustls::ServerConfig;

use crate::args::resolve_existing;
use crate::args::serve::ServeOptions;
use crate::status::{Context, Failure};
use crate::store::Store;

pub enum Endpoint {
    Tcp(Vec<SocketAddr>),
    Unix(PathBuf),
}

pub struct Bound {
    address: Address,
    socket: BoundSocket,
}

enum BoundSocket {
    Tcp(TcpListener, Option<Arc<ServerConfig>>),
    /// Its file is removed with it.
    Unix(UnixListener),
    /// Its file is the store's to withdraw.
    Store(UnixListener),
}

fn look_up(authority: &str) -> io::Result<Endpoint> {
    Ok(Endpoint::Tcp(authority.to_socket_addrs()?.collect()))
}

impl Endpoint {
    /// Its address, if other machines can reach it.
    pub fn beyond_loopback(&self) -> Option<SocketAddr> {
        let Endpoint::Tcp(choices) = self else { return None };
        choices.iter().copied().find(|socket| !socket.ip().to_canonical().is_loopback())
    }
}

pub fn resolve(options: &ServeOptions) -> Result<Vec<Endpoint>, Failure> {
    let resolve_one = |address: &Address| match address {
        Address::Unix(path) => Ok(Endpoint::Unix(resolve_existing(&path::absolute(path)?))),
        Address::Tls(_) if options.tls.is_none() => {
            Err(io::Error::other("TLS needs --tls-cert and --tls-key"))
        }
        Address::Tcp(authority) | Address::Tls(authority) => match look_up(authority)? {
            endpoint
                if endpoint.beyond_loopback().is_some()
                    && options.tls.is_none()
                    && !options.allows_plaintext =>
            {
                Err(io::Error::other(
                    "beyond loopback, tokens and data could be overheard; pass --tls-cert and --tls-key, or --allow-plaintext",
                ))
            }
            endpoint => Ok(endpoint),
        },
    };
    options.listen.iter().map(|address| resolve_one(address).context(refusal(address))).collect()
}

/// Metrics have neither TLS nor tokens.
pub fn bind_metrics(options: &ServeOptions) -> Result<Option<TcpListener>, Failure> {
    let bind = |address: &Address| {
        let Address::Tcp(authority) = address else {
            return Err(io::Error::other("metrics need a HOST:PORT"));
        };
        if look_up(authority)?.beyond_loopback().is_some() && !options.allows_plaintext {
            return Err(io::Error::other(
                "beyond loopback, anyone could read the metrics; pass --allow-plaintext",
            ));
        }
        TcpListener::bind(authority)
            .and_then(|listener| listener.set_nonblocking(true).map(|()| listener))
    };
    options.metrics.as_ref().map(|address| bind(address).context(refusal(address))).transpose()
}

/// Binds every endpoint but the store's own socket, which is always served.
pub fn bind(
    endpoints: Vec<Endpoint>,
    store: Option<&Store>,
    tls: Option<&Arc<ServerConfig>>,
) -> Result<Vec<Bound>, Failure> {
    let mut bound = Vec::new();
    for endpoint in endpoints {
        match endpoint {
            Endpoint::Unix(path) if store.is_some_and(|store| path == store.socket_path()) => {}
            Endpoint::Unix(path) => {
                let address = Address::Unix(path.clone());
                let listener = bind_unix(&path).context(refusal(&address))?;
                bound.push(Bound { address, socket: BoundSocket::Unix(listener) });
            }
            Endpoint::Tcp(choices) => {
                let refusal = refusal(choices.first().map_or("".into(), SocketAddr::to_string));
                let listener = TcpListener::bind(&choices[..]).context(&refusal)?;
                let authority = listener.local_addr().context(&refusal)?.to_string();
                let address =
                    if tls.is_some() { Address::Tls(authority) } else { Address::Tcp(authority) };
                bound.push(Bound { address, socket: BoundSocket::Tcp(listener, tls.cloned()) });
            }
        }
    }
    Ok(bound)
}

/// Replaces a socket on which nobody listens, but no other kind of file.
fn bind_unix(path: &Path) -> io::Result<UnixListener> {
    let is_socket = fs::symlink_metadata(path).is_ok_and(|found| found.file_type().is_socket());
    if is_socket
        && UnixStream::connect(path).is_err_and(|e| e.kind() == ErrorKind::ConnectionRefused)
    {
        fs::remove_file(path)?;
    }
    UnixListener::bind(path)
}

pub fn refusal(address: impl fmt::Display) -> String {
    format!("cannot listen on {address}")
}

impl Bound {
    pub fn own_socket(store: &Store) -> Result<Bound, Failure> {
        let address = Address::Unix(store.socket_path());
        let listener = store.listen().context(refusal(&address))?;
        Ok(Bound { address, socket: BoundSocket::Store(listener) })
    }

    pub fn address(&self) -> &Address {
        &self.address
    }

    /// Must be called inside the runtime.
    pub fn listener(&self) -> Result<Listener, Failure> {
        let register = || match &self.socket {
            BoundSocket::Tcp(listener, tls) => {
                listener.set_nonblocking(true)?;
                // Hundreds of instances may start at once.
                nix::sys::socket::listen(listener, nix::sys::socket::Backlog::MAXCONN)?;
                let listener = listener.try_clone()?.try_into()?;
                Ok(match tls {
                    Some(config) => Listener::Tls(listener, config.clone()),
                    None => Listener::Tcp(listener),
                })
            }
            BoundSocket::Unix(listener) | BoundSocket::Store(listener) => {
                listener.set_nonblocking(true)?;
                let is_own = matches!(self.socket, BoundSocket::Store(_));
                listener.try_clone()?.try_into().map(if is_own {
                    Listener::Owner
                } else {
                    Listener::Unix
                })
            }
        };
        register().context(refusal(&self.address))
    }
}

impl Drop for Bound {
    fn drop(&mut self) {
        if let (BoundSocket::Unix(_), Address::Unix(path)) = (&self.socket, &self.address) {
            let _ = fs::remove_file(path);
        }
    }
}
