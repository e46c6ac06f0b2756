//! The server's thread: take a call from the ring, answer it, and in the end commit or abort.

use std::sync::Arc;

use crossbeam_channel::{Receiver, Sender};
use faasfs_ipc::{Answer, Header, Message, Session};
use nix::errno::Errno;

use crate::client::Client;
use crate::error::{Error, Fault};
use crate::fs::{Ending, Fs, Lasting};
use crate::futex::Futex;
use crate::instance::{Ended, Outcome};
use crate::memory::SessionMemory;
use crate::mount::Mount;
use crate::settings::Config;
use crate::terms::Terms;
use crate::tree::Tree;

/// How many process records may be claimed before the first look for dead ones.
pub const FIRST_SWEEP_AT: u32 = 32;

/// One attempt to serve.
pub struct Job {
    pub memory: Arc<SessionMemory>,
    pub terms: Terms,
    pub orders: Receiver<Order>,
    pub report: Sender<Ended>,
}

pub enum Order {
    Work(Box<dyn FnOnce(&mut Fs<'_>) + Send>),
    End(Ending),
}

/// Closes the session however the server leaves it, so that no program waits for ever.
struct CloseOnDrop<'a>(&'a Header);

impl Drop for CloseOnDrop<'_> {
    fn drop(&mut self) {
        self.0.close();
    }
}

pub fn run(
    client: Client,
    config: Config,
    mount: Mount,
    jobs: &Receiver<Option<Job>>,
    running: Sender<()>,
) {
    let mut lasting = Lasting::new(Tree::new(client, &config, mount), config.behaviour);
    while let Ok(Some(job)) = jobs.recv() {
        let session = job.memory.shared().session;
        let _close = CloseOnDrop(&session.header);
        let server = Server {
            fs: Fs::new(&mut lasting, &job.memory),
            session,
            futex: Futex::for_server(&session.header),
            request: vec![0; Message::BODY_BYTES],
            reply: Vec::new(),
        };
        // Nobody is left to tell if the launcher has gone.
        let _ = job.report.send(server.serve_attempt(job.terms, &job.orders));
    }
    lasting.report_tally();
    drop(running);
}

struct Server<'a> {
    fs: Fs<'a>,
    session: &'a Session,
    futex: Futex<'a>,
    request: Vec<u8>,
    reply: Vec<u8>,
}

impl Server<'_> {
    fn serve_attempt(mut self, terms: Terms, orders: &Receiver<Order>) -> Ended {
        let served = self.fs.open_session(terms).and_then(|()| self.serve_calls(orders));
        self.session.header.close();
        self.fs.refuse_waiting_calls();
        let stragglers = if served.is_ok() { self.fs.stragglers() } else { Vec::new() };
        let closed = self.fs.close_session(*served.as_ref().unwrap_or(&Ending::Abort));
        let result = match served {
            Ok(_) => closed,
            // Only the begin is interrupted for a commit, and then nothing was read or written.
            Err(Error::Interrupted)
                if orders.try_iter().any(|order| matches!(order, Order::End(Ending::Commit))) =>
            {
                Ok(Outcome::Committed)
            }
            Err(Error::Interrupted) => Ok(Outcome::Aborted),
            Err(error) => Err(error),
        };
        Ended { stragglers, ..self.fs.ended(result) }
    }

    fn serve_calls(&mut self, orders: &Receiver<Order>) -> Result<Ending, Error> {
        let ring = &self.session.ring;
        let mut last = 0;
        loop {
            if ring.take_attention() {
                for order in orders.try_iter() {
                    match order {
                        Order::End(ending) => return Ok(ending),
                        Order::Work(work) => work(&mut self.fs),
                    }
                }
                self.fs.sweep_processes();
                ring.reclaim(|owner| !self.fs.is_alive(owner));
            }
            match ring.take_call(last) {
                Some(slot) => {
                    last = slot;
                    let served = self.serve_call(slot);
                    ring.answer(slot, &self.futex);
                    served?;
                }
                None => {
                    self.futex.patience = self.fs.patience();
                    ring.wait_for_work(&self.futex)
                }
            }
            self.fs.tidy()?;
        }
    }

    /// The one place where a fault becomes an errno.
    fn serve_call(&mut self, slot: usize) -> Result<(), Error> {
        let message = &self.session.messages[slot];
        self.reply.clear();
        let result = match (self.session.ring.owner(slot), message.request(&mut self.request)) {
            (Some(caller), Some(request)) => self.fs.perform(caller, &request, &mut self.reply),
            _ => Err(Error::DamagedMemory.into()),
        };
        match result {
            Ok(value) => message.put_answer(Answer::Done(value), &self.reply),
            Err(Fault::Errno(errno)) => message.put_answer(Answer::Failed(errno as u16), &[]),
            Err(Fault::Busy) => message.put_answer(Answer::Busy, &[]),
            Err(Fault::Redirect { target, path }) => {
                message.put_answer(Answer::Redirect(target), &path)
            }
            Err(Fault::StandIn(path)) => message.put_answer(Answer::StandIn, &path),
            Err(Fault::Fatal(error)) => {
                message.put_answer(Answer::Failed(Errno::EIO as u16), &[]);
                return Err(*error);
            }
        }
        Ok(())
    }
}
