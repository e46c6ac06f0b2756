//! What a launcher can have the server do while a session goes on. Each of these blocks.

use std::fs::File;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::sleep;
use std::time::{Duration, Instant};

use crossbeam_channel::{bounded, select};

use super::{Attempt, Ended};
use crate::error::{CallResult, Error, Fault};
use crate::fs::{Edition, Ending, Fs};
use crate::futex::Futex;
use crate::server::Order;
use crate::terms::{Begun, Finish, Terms};

/// How long a program in the middle of a call may hold an order up.
const BUSY_PATIENCE: Duration = Duration::from_secs(10);
const BUSY_PAUSE: Duration = Duration::from_micros(200);
/// How long real locks are given to be released before a rest.
const LOCK_PATIENCE: Duration = Duration::from_secs(1);
const LOCK_PAUSE: Duration = Duration::from_millis(5);

impl Attempt<'_> {
    /// Waits for the snapshot of the attempt's own transaction, and so for any refusal of its terms.
    pub fn await_begin(&self) -> Result<Begun, Error> {
        self.ask(|fs| Ok(fs.take_recorded()?))
    }

    /// Under autocommit, begins a transaction that programs cannot end.
    pub fn begin(&self, terms: Terms) -> Result<Begun, Error> {
        self.ask(move |fs| fs.begin_hosted(terms.clone()))
    }

    /// Ends the transaction of [`Attempt::begin`].
    pub fn end_transaction(&self, finish: Finish) -> Ended {
        let ending = match finish {
            Finish::Commit(output) => {
                let _ = self.orders.send(Order::Work(Box::new(|fs| fs.set_output(output))));
                Ending::Commit
            }
            Finish::Fail => Ending::Fail,
            Finish::Abort => Ending::Abort,
        };
        self.ask(move |fs| fs.end_hosted(ending)).unwrap_or_else(|error| Err(error).into())
    }

    /// Whether a program holds a descriptor that had gone stale by the last begin or end.
    pub fn has_stale_descriptors(&self) -> Result<bool, Error> {
        Ok(self.may_have_stale.load(Relaxed) && self.ask(|fs| Ok(fs.has_stale_descriptors()?))?)
    }

    /// From now until the next begin the instance holds no lease, and a program that wants a real
    /// lock waits. Real locks that are not released soon are taken away, and their descriptors go stale.
    pub fn rest(&self) -> Result<(), Error> {
        let started = Instant::now();
        loop {
            let is_patient = started.elapsed() < LOCK_PATIENCE;
            if self.ask(move |fs| Ok(fs.try_rest(is_patient)))? {
                return Ok(());
            }
            sleep(LOCK_PAUSE);
        }
    }

    /// For a clone of a process, which must share no connection and no random number with others.
    pub fn start_afresh(&self) -> Result<(), Error> {
        self.ask(|fs| Ok(fs.start_afresh()?))
    }

    /// A copy of the regular file `name` in `inbox`, a path from the root, if it is there.
    pub fn read_message(
        &self,
        inbox: &[u8],
        name: &[u8],
    ) -> Result<Option<(File, Edition)>, Error> {
        let (inbox, name) = (inbox.to_vec(), name.to_vec());
        self.ask(move |fs| fs.read_message(&inbox, &name))
    }

    /// Removes the message that was read, unless a program has moved or written it.
    pub fn remove_message(&self) -> Result<(), Error> {
        self.ask(|fs| fs.remove_message())
    }

    /// Moves the message that was read into `directory`, which is made if need be. Returns its name there.
    pub fn move_message(&self, directory: &[u8]) -> Result<Vec<u8>, Error> {
        let directory = directory.to_vec();
        self.ask(move |fs| fs.move_message(&directory))
    }

    fn order(&self, work: Box<dyn FnOnce(&mut Fs<'_>) + Send>) {
        // If the server has gone, its report says why.
        let _ = self.orders.send(Order::Work(work));
        self.memory.shared().session.ring.ask_for_attention(&Futex::default());
    }

    fn ask<T: Send + 'static>(
        &self,
        work: impl Fn(&mut Fs<'_>) -> CallResult<T> + Clone + Send + 'static,
    ) -> Result<T, Error> {
        let started = Instant::now();
        loop {
            let ((reply, answer), work) = (bounded(1), work.clone());
            self.order(Box::new(move |fs| {
                let result = work(fs);
                let _ = reply.send((result, fs.may_have_stale_descriptors()));
            }));
            let failure = |ended: Option<Ended>| {
                ended.and_then(|ended| ended.result.err()).unwrap_or(Error::ServerStopped)
            };
            let (result, may_have_stale) = select! {
                recv(answer) -> answer => answer.map_err(|_| failure(self.ended.recv().ok()))?,
                recv(self.ended) -> ended => return Err(failure(ended.ok())),
            };
            self.may_have_stale.store(may_have_stale, Relaxed);

            match result {
                Err(Fault::Busy) if started.elapsed() < BUSY_PATIENCE => sleep(BUSY_PAUSE),
                Err(Fault::Busy) => return Err(Error::ProgramStuck),
                result => return Ok(result?),
            }
        }
    }
}
