//! A TCP proxy on loopback that counts requests, and spoils them when told to.

use std::collections::VecDeque;
use std::io::{Read, Result, Write};
use std::net::{Ipv4Addr, Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread;

use faasfs_test_servers::Database;

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    /// The server gets the request, and the connection is cut when it replies.
    LoseReply,
    /// The request goes nowhere, and the connection stays open.
    Stall,
    /// An HTTP reply with this status, in the server's stead.
    Status(u16),
    /// The connection is cut at this byte of the reply.
    CutAt(usize),
    FlipAt(usize),
}

#[derive(Default)]
struct State {
    requests: AtomicUsize,
    faults: Mutex<VecDeque<Fault>>,
}

pub struct Relay {
    pub port: u16,
    state: Arc<State>,
}

struct Connection {
    client: TcpStream,
    server: TcpStream,
    /// Of the request that has had no reply yet.
    pending: Mutex<Option<Option<Fault>>>,
}

impl Relay {
    pub fn start(server: u16) -> Relay {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        let relay = Relay { port: listener.local_addr().unwrap().port(), state: Arc::default() };
        let state = relay.state.clone();
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let Ok(server) = TcpStream::connect((Ipv4Addr::LOCALHOST, server)) else { return };
                [&client, &server]
                    .map(|stream| stream.set_nodelay(true))
                    .into_iter()
                    .for_each(drop);
                let connection = Arc::new(Connection { client, server, pending: Mutex::default() });
                let (other, state) = (connection.clone(), state.clone());
                thread::spawn(move || other.close(other.requests(&state)));
                thread::spawn(move || connection.close(connection.replies()));
            }
        });
        relay
    }

    /// Returns the database's URL through it too.
    pub fn to(database: &Database) -> (Relay, String) {
        let relay = Relay::start(database.psql("show port").unwrap().parse().unwrap());
        let url = format!("{}&host=127.0.0.1&port={}&sslmode=disable", database.url, relay.port);
        (relay, url)
    }

    /// One for each of the next requests.
    pub fn spoil(&self, faults: &[Fault]) {
        *self.state.faults.lock().unwrap() = faults.iter().copied().collect();
    }

    pub fn faults_left(&self) -> usize {
        self.state.faults.lock().unwrap().len()
    }

    pub fn requests_of(&self, work: impl FnOnce()) -> usize {
        let before = self.state.requests.load(SeqCst);
        work();
        self.state.requests.load(SeqCst) - before
    }
}

impl Connection {
    fn requests(&self, state: &State) -> Result<()> {
        let mut buffer = vec![0; 1 << 16];
        while let length @ 1.. = (&self.client).read(&mut buffer)? {
            let fault = *self.pending.lock().unwrap().get_or_insert_with(|| {
                state.requests.fetch_add(1, SeqCst);
                state.faults.lock().unwrap().pop_front()
            });
            match fault {
                Some(Fault::Stall) => {}
                Some(Fault::Status(status)) => {
                    let end = "Content-Length: 0\r\nConnection: close\r\n\r\n";
                    (&self.client)
                        .write_all(format!("HTTP/1.1 {status} No\r\n{end}").as_bytes())?;
                    return std::io::copy(&mut &self.client, &mut std::io::sink()).map(drop);
                }
                _ => (&self.server).write_all(&buffer[..length])?,
            }
        }
        Ok(())
    }

    fn replies(&self) -> Result<()> {
        let (mut buffer, mut fault, mut sent) = (vec![0; 1 << 16], None, 0);
        while let length @ 1.. = (&self.server).read(&mut buffer)? {
            if let Some(next) = self.pending.lock().unwrap().take() {
                (fault, sent) = (next, 0);
            }
            let here = sent..sent + length;
            match fault {
                Some(Fault::LoseReply) => break,
                Some(Fault::CutAt(at)) if here.contains(&at) => {
                    return (&self.client).write_all(&buffer[..at - sent]);
                }
                Some(Fault::FlipAt(at)) if here.contains(&at) => buffer[at - sent] ^= 1,
                _ => {}
            }
            (&self.client).write_all(&buffer[..length])?;
            sent += length;
        }
        Ok(())
    }

    fn close(&self, _: Result<()>) {
        let _ = (self.client.shutdown(Shutdown::Both), self.server.shutdown(Shutdown::Both));
    }
}
