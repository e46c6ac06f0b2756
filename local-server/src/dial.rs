//! Opening a connection to a backend.

use std::io;
use std::net::{TcpStream, ToSocketAddrs};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use faasfs_proto::Address;
use nix::fcntl::{OFlag, open};
use nix::sys::stat::Mode;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// What fits in `sockaddr_un`, with the terminating NUL.
const SOCKET_PATH_BYTES: usize = 108;

pub enum Socket {
    Tcp(TcpStream),
    Unix(UnixStream),
}

/// A way to reach a backend. It is used again whenever the connection is lost.
pub trait Dial: Send + Sync + 'static {
    fn dial(&self) -> io::Result<Socket>;
    /// The backend's name in messages.
    fn describe(&self) -> String;
}

impl Dial for Address {
    fn dial(&self) -> io::Result<Socket> {
        match self {
            Address::Unix(path) => connect_unix(path).map(Socket::Unix),
            Address::Tcp(authority) => connect_tcp(authority).map(Socket::Tcp),
        }
    }

    fn describe(&self) -> String {
        format!("the backend at {self}")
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
