//! The sockets on which a backend listens. Clients are not authenticated, so all are local.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpListener, ToSocketAddrs};
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{self, Path, PathBuf};
use std::{fmt, fs};

use faasfs_backend::Listener;
use faasfs_proto::Address;

use crate::args::resolve_existing;
use crate::status::{Context, Failure};
use crate::store::Store;

/// An address that is known to be local.
pub enum Endpoint {
    Tcp(Vec<SocketAddr>),
    Unix(PathBuf),
}

pub struct Bound {
    address: Address,
    socket: BoundSocket,
}

enum BoundSocket {
    Tcp(TcpListener),
    /// Its file is removed with it.
    Unix(UnixListener),
    /// Its file is the store's to withdraw.
    Store(UnixListener),
}

pub fn resolve(addresses: &[Address]) -> Result<Vec<Endpoint>, Failure> {
    let resolve_one = |address: &Address| match address {
        Address::Unix(path) => Ok(Endpoint::Unix(resolve_existing(&path::absolute(path)?))),
        Address::Tcp(authority) => {
            let found: Vec<SocketAddr> = authority.to_socket_addrs()?.collect();
            if !found.iter().all(|socket| socket.ip().to_canonical().is_loopback()) {
                return Err(io::Error::other(
                    "clients are not authenticated, so only loopback addresses and Unix sockets \
                     are allowed",
                ));
            }
            Ok(Endpoint::Tcp(found))
        }
    };
    addresses.iter().map(|address| resolve_one(address).context(refusal(address))).collect()
}

/// Binds every endpoint but the store's own socket, which is always served.
pub fn bind(endpoints: Vec<Endpoint>, store: &Store) -> Result<Vec<Bound>, Failure> {
    let mut bound = Vec::new();
    for endpoint in endpoints {
        match endpoint {
            Endpoint::Unix(path) if path == store.socket_path() => {}
            Endpoint::Unix(path) => {
                let address = Address::Unix(path.clone());
                let listener = bind_unix(&path).context(refusal(&address))?;
                bound.push(Bound { address, socket: BoundSocket::Unix(listener) });
            }
            Endpoint::Tcp(choices) => {
                let refusal = refusal(choices.first().map_or("".into(), SocketAddr::to_string));
                let listener = TcpListener::bind(&choices[..]).context(&refusal)?;
                let address = Address::Tcp(listener.local_addr().context(&refusal)?.to_string());
                bound.push(Bound { address, socket: BoundSocket::Tcp(listener) });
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

fn refusal(address: impl fmt::Display) -> String {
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
            BoundSocket::Tcp(listener) => {
                listener.set_nonblocking(true)?;
                listener.try_clone()?.try_into().map(Listener::Tcp)
            }
            BoundSocket::Unix(listener) | BoundSocket::Store(listener) => {
                listener.set_nonblocking(true)?;
                listener.try_clone()?.try_into().map(Listener::Unix)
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
