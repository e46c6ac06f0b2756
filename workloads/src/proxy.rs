//! An unreliable link between one client and the backend: a loopback TCP proxy that cuts
//! connections at random. It knows a commit by a marker in the data that is being written.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use crate::{Result, clock};

/// One in so many commits is cut, and one in so many other reads from either socket.
const COMMIT_ODDS: u32 = 20;
const CHUNK_ODDS: u32 = 400;
/// One in so many cuts starts an outage, on a link that has them.
const OUTAGE_ODDS: u32 = 3;
/// Longer than an instance keeps asking for a commit's outcome, and for anything else.
const COMMIT_OUTAGE: Duration = Duration::from_millis(11_500);
const OTHER_OUTAGE: Duration = Duration::from_millis(2_500);
/// A client that is silent for this long has sent its whole commit.
const SILENCE: Duration = Duration::from_millis(5);
/// How long the backend is given to act on a commit whose reply will be lost.
const COMMIT_TIME: Duration = Duration::from_millis(30);
const LONGEST_DELAY_US: u64 = 4_000;
const CHUNK_BYTES: usize = 64 << 10;

#[derive(Clone, Copy)]
pub struct Faults {
    pub seed: u64,
    pub marker: &'static [u8],
    /// Whether a cut may be followed by a time in which no connection can be made.
    pub has_outages: bool,
    /// From then on the link is sound.
    pub until_ns: u64,
}

pub struct Proxy {
    pub address: SocketAddr,
    link: Arc<Link>,
}

struct Link {
    faults: Faults,
    backend: SocketAddr,
    down_until_ns: AtomicU64,
    is_closed: AtomicBool,
    cuts: AtomicU64,
    lost_replies: AtomicU64,
}

struct Connection {
    link: Arc<Link>,
    client: TcpStream,
    backend: TcpStream,
    /// Replies are thrown away.
    is_muted: AtomicBool,
}

impl Proxy {
    pub fn start(backend: SocketAddr, faults: Faults) -> Result<Proxy> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        let link = Arc::new(Link {
            faults,
            backend,
            down_until_ns: AtomicU64::new(0),
            is_closed: AtomicBool::new(false),
            cuts: AtomicU64::new(0),
            lost_replies: AtomicU64::new(0),
        });
        let proxy = Proxy { address: listener.local_addr()?, link: link.clone() };
        thread::spawn(move || {
            let mut random = fastrand::Rng::with_seed(faults.seed);
            for client in listener.incoming().take_while(|_| !link.is_closed.load(SeqCst)) {
                if clock::now_ns() >= link.down_until_ns.load(SeqCst) {
                    // To the client, a failure here is one more cut.
                    let _ = client.and_then(|client| relay(&link, client, &mut random));
                }
            }
        });
        Ok(proxy)
    }

    pub fn cuts(&self) -> u64 {
        self.link.cuts.load(SeqCst)
    }

    /// The cuts between a commit and its reply.
    pub fn lost_replies(&self) -> u64 {
        self.link.lost_replies.load(SeqCst)
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.link.is_closed.store(true, SeqCst);
        let _ = TcpStream::connect(self.address);
    }
}

fn relay(link: &Arc<Link>, client: TcpStream, random: &mut fastrand::Rng) -> io::Result<()> {
    let backend = TcpStream::connect(link.backend)?;
    client.set_nodelay(true)?;
    backend.set_nodelay(true)?;
    let is_muted = AtomicBool::new(false);
    let connection = Arc::new(Connection { link: link.clone(), client, backend, is_muted });
    for is_request in [true, false] {
        let (connection, mut random) = (connection.clone(), random.fork());
        thread::spawn(move || {
            let _ = connection.pump(is_request, &mut random);
            let _ = connection.client.shutdown(Shutdown::Both);
            let _ = connection.backend.shutdown(Shutdown::Both);
        });
    }
    Ok(())
}

impl Connection {
    /// Copies one direction until the connection ends or is cut.
    fn pump(&self, is_request: bool, random: &mut fastrand::Rng) -> io::Result<()> {
        let (mut from, mut to) = match is_request {
            true => (&self.client, &self.backend),
            false => (&self.backend, &self.client),
        };
        let Faults { marker, until_ns, .. } = self.link.faults;
        let mut buffer = vec![0; CHUNK_BYTES];
        loop {
            let length = from.read(&mut buffer)?;
            let chunk = &buffer[..length];
            if chunk.is_empty() {
                return Ok(());
            } else if self.is_muted.load(SeqCst) {
                continue;
            } else if clock::now_ns() < until_ns {
                if is_request
                    && random.u32(..COMMIT_ODDS) == 0
                    && chunk.windows(marker.len()).any(|window| window == marker)
                {
                    self.note_cut(COMMIT_OUTAGE, random);
                    return self.cut_commit(chunk.to_vec(), random);
                } else if random.u32(..CHUNK_ODDS) == 0 {
                    self.note_cut(OTHER_OUTAGE, random);
                    return to.write_all(&chunk[..random.usize(..length)]);
                }
            }
            to.write_all(chunk)?;
        }
    }

    fn note_cut(&self, outage: Duration, random: &mut fastrand::Rng) {
        let Link { faults, cuts, down_until_ns, .. } = &*self.link;
        cuts.fetch_add(1, SeqCst);
        if faults.has_outages && random.u32(..OUTAGE_ODDS) == 0 {
            down_until_ns.store(clock::after(outage).min(faults.until_ns), SeqCst);
        }
    }

    /// Loses the commit, loses its reply, or lets it race with the client's question about it.
    fn cut_commit(&self, mut commit: Vec<u8>, random: &mut fastrand::Rng) -> io::Result<()> {
        self.is_muted.store(true, SeqCst);
        self.client.set_read_timeout(Some(SILENCE))?;
        // The time-out is the expected end.
        let _ = (&self.client).read_to_end(&mut commit);
        match random.u32(..4) {
            0 => return Ok(()),
            1 => {
                self.client.shutdown(Shutdown::Both)?;
                thread::sleep(Duration::from_micros(random.u64(..LONGEST_DELAY_US)));
            }
            _ => (),
        }
        (&self.backend).write_all(&commit)?;
        self.link.lost_replies.fetch_add(1, SeqCst);
        thread::sleep(COMMIT_TIME);
        Ok(())
    }
}
