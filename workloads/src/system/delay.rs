//! A long link on loopback: a TCP proxy that holds each chunk for half the round trip's delay.
//! Chunks overlap in flight, so it adds latency without limiting bandwidth.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

const CHUNK_BYTES: usize = 256 << 10;
const MAX_CHUNKS_IN_FLIGHT: usize = 256;

pub struct Link {
    pub address: SocketAddr,
    is_closed: Arc<AtomicBool>,
}

impl Link {
    pub fn start(server: SocketAddr, round_trip: Duration) -> io::Result<Link> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        let link = Link { address: listener.local_addr()?, is_closed: Arc::default() };
        let is_closed = link.is_closed.clone();
        thread::spawn(move || {
            for client in listener.incoming().take_while(|_| !is_closed.load(SeqCst)) {
                // The client sees a failure here as a closed connection.
                let _ = client.and_then(|client| {
                    let server = TcpStream::connect(server)?;
                    carry(client.try_clone()?, server.try_clone()?, round_trip / 2)?;
                    carry(server, client, round_trip / 2)
                });
            }
        });
        Ok(link)
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.is_closed.store(true, SeqCst);
        let _ = TcpStream::connect(self.address);
    }
}

fn carry(mut from: TcpStream, mut to: TcpStream, delay: Duration) -> io::Result<()> {
    to.set_nodelay(true)?;
    let (sender, in_flight) = mpsc::sync_channel(MAX_CHUNKS_IN_FLIGHT);
    thread::spawn(move || {
        let mut buffer = vec![0; CHUNK_BYTES];
        while let Ok(length @ 1..) = from.read(&mut buffer)
            && sender.send((Instant::now() + delay, buffer[..length].to_vec())).is_ok()
        {}
    });
    thread::spawn(move || {
        let _ = in_flight.iter().try_for_each(|(due, chunk)| {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            to.write_all(&chunk)
        });
        let _ = to.shutdown(Shutdown::Write);
    });
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_echo_comes_back_whole_and_no_sooner_than_the_delay() {
        let server = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        let delay = Duration::from_millis(40);
        let link = Link::start(server.local_addr().unwrap(), delay).unwrap();
        thread::spawn(move || {
            let (stream, _) = server.accept().unwrap();
            io::copy(&mut &stream, &mut &stream).unwrap();
        });
        let (mut client, started) = (TcpStream::connect(link.address).unwrap(), Instant::now());
        client.write_all(b"hello").unwrap();
        client.shutdown(Shutdown::Write).unwrap();
        assert_eq!(io::read_to_string(client).unwrap(), "hello");
        assert!(started.elapsed() >= delay);
    }
}
