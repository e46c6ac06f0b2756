//! Instances that live through all of a test's faults, and so have to reconnect by themselves.

use std::io::{BufRead, BufReader, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::Command;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex, mpsc};
use std::thread;

use nix::sys::signal::Signal;

use crate::ledger::{Ledger, Told};
use crate::rig::Backend;
use crate::sandbox::{Drive, Running, is_alive, wait_until};

pub struct Writers {
    instances: Vec<Running>,
    ledger: Arc<Mutex<Ledger>>,
    queue: mpsc::Sender<(usize, usize)>,
    unfinished: Arc<AtomicUsize>,
}

impl Writers {
    /// Each command runs `writer.c` under autocommit. The backend must be up.
    pub fn start(commands: impl Iterator<Item = Command>, ledger: &Arc<Mutex<Ledger>>) -> Writers {
        let (queue, waiting) = mpsc::channel();
        let (waiting, unfinished) = (Arc::new(Mutex::new(waiting)), Arc::<AtomicUsize>::default());
        let start = |mut command: Command| {
            let (socket, other_end) = UnixStream::pair().unwrap();
            let instance = command.stdin(OwnedFd::from(other_end)).start();
            drop(command);
            let mut answers = BufReader::new(socket.try_clone().unwrap()).lines();
            assert!(answers.next().is_some(), "{instance:?}");
            let (waiting, unfinished, ledger) =
                (waiting.clone(), unfinished.clone(), ledger.clone());
            thread::spawn(move || -> Option<()> {
                loop {
                    let (id, size) = waiting.lock().unwrap().recv().ok()?;
                    (&socket).write_all(format!("{id} {size}\n").as_bytes()).ok()?;
                    let told = match answers.next()?.ok()?.parse().unwrap() {
                        0 => Told::Committed,
                        libc::ETIMEDOUT => Told::Nothing,
                        _ => Told::NotCommitted,
                    };
                    ledger.lock().unwrap().settle(id, told);
                    unfinished.fetch_sub(1, SeqCst);
                }
            });
            instance
        };
        Writers {
            instances: commands.map(start).collect(),
            ledger: ledger.clone(),
            queue,
            unfinished,
        }
    }

    /// Adds transactions until `count` are waiting or under way.
    pub fn keep_busy(&self, count: usize) {
        for _ in self.unfinished.load(SeqCst)..count {
            self.submit(self.ledger.lock().unwrap().issue());
        }
    }

    pub fn submit(&self, transaction: (usize, usize)) {
        self.unfinished.fetch_add(1, SeqCst);
        self.queue.send(transaction).unwrap();
    }

    pub fn are_idle(&self) -> bool {
        for instance in &self.instances {
            assert!(is_alive(instance.pid()), "an instance has ended: {instance:?}");
        }
        self.unfinished.load(SeqCst) == 0
    }

    pub fn drain(&self) {
        wait_until("the writers have their answers", || self.are_idle());
    }

    /// Runs `count` more transactions, and returns how many of them were acknowledged.
    pub fn run(&self, count: usize) -> usize {
        self.drain();
        let committed = || self.ledger.lock().unwrap().count(Told::Committed);
        let before = committed();
        self.keep_busy(count);
        self.drain();
        committed() - before
    }

    /// A backend that is stopping waits for instances that are idle, so these are kept busy.
    pub fn see_off(&self, backend: Backend, signal: Signal) -> (Option<i32>, String) {
        backend.signal(signal);
        wait_until("the backend ends", || {
            self.keep_busy(2 * self.instances.len());
            !backend.is_alive()
        });
        backend.end(signal)
    }

    pub fn messages(&self) -> String {
        self.instances.iter().map(Running::stderr).collect()
    }
}
