//! Lets a call run the committer on its own thread, which saves waking one thread to commit and
//! two to reply. That blocks a worker of the runtime, so it is only for a backend's sole client.
//!
//! The blocked worker may be the one that was watching the sockets. So that a stalled disk does
//! not silence the backend, a slow tick rouses another worker for as long as calls are leading.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::sync::watch;

const TICK: Duration = Duration::from_millis(20);

pub struct Leader {
    connections: watch::Receiver<usize>,
    state: Arc<Shared>,
}

#[derive(Default)]
struct Shared(Mutex<State>);

#[derive(Default)]
struct State {
    is_leading: bool,
    has_led_since_tick: bool,
    is_ticking: bool,
}

impl Shared {
    fn lock(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Leave to block this thread, until it is dropped. It must not be held over an `await`.
pub struct Lead<'a>(&'a Shared);

impl Leader {
    pub fn new(connections: watch::Receiver<usize>) -> Leader {
        Leader { connections, state: Arc::default() }
    }

    pub async fn try_lead(&self) -> Option<Lead<'_>> {
        let runtime = Handle::current();
        if *self.connections.borrow() != 1 || runtime.metrics().num_workers() < 2 {
            return None;
        }
        // No other worker can take the task that this one woke last, often its connection's.
        tokio::task::yield_now().await;
        let mut state = self.state.lock();
        if std::mem::replace(&mut state.is_leading, true) {
            return None;
        }
        state.has_led_since_tick = true;
        if !std::mem::replace(&mut state.is_ticking, true) {
            let shared = self.state.clone();
            runtime.spawn_blocking(move || tick(&shared));
        }
        Some(Lead(&self.state))
    }
}

impl Drop for Lead<'_> {
    fn drop(&mut self) {
        self.0.lock().is_leading = false;
    }
}

fn tick(shared: &Shared) {
    loop {
        std::thread::sleep(TICK);
        let mut state = shared.lock();
        let has_led = std::mem::take(&mut state.has_led_since_tick);
        if state.is_leading {
            tokio::spawn(async {});
        } else if !has_led {
            state.is_ticking = false;
            return;
        }
    }
}
