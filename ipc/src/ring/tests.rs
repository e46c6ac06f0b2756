//! Every interleaving of the ring's protocol, under loom. A lost wake-up shows as a deadlock,
//! and a message that is read before it is published as a data race.

use loom::cell::UnsafeCell;
use loom::sync::{Arc, Condvar, Mutex};
use loom::thread;

use super::*;

/// A futex with no time-out and no spinning to hide a lost wake-up.
#[derive(Default)]
struct Futex {
    lock: Mutex<()>,
    woken: Condvar,
}

impl Waiter for Futex {
    fn spin(&self, mut ready: impl FnMut() -> bool) -> bool {
        ready()
    }

    fn sleep(&self, word: &AtomicU32, expected: u32) {
        let guard = self.lock.lock().unwrap();
        if word.load(Relaxed) == expected {
            drop(self.woken.wait(guard).unwrap());
        }
    }

    fn wake(&self, _word: &AtomicU32) {
        drop(self.lock.lock().unwrap());
        self.woken.notify_all();
    }
}

struct World {
    ring: Ring<2>,
    messages: [UnsafeCell<u32>; 2],
    futex: Futex,
}

fn token(number: u32) -> Token {
    Token(NonZeroU32::new(number).unwrap())
}

#[allow(unsafe_code)]
impl World {
    fn new() -> Arc<World> {
        let ring = Ring {
            pending: AtomicU64::new(0),
            attention: AtomicU32::new(0),
            server_asleep: AtomicU32::new(0),
            bell: AtomicU32::new(0),
            slots: Default::default(),
        };
        Arc::new(World { ring, messages: Default::default(), futex: Futex::default() })
    }

    fn exchange(&self, index: usize, change: impl FnOnce(u32) -> u32) -> u32 {
        // SAFETY: loom fails the test if this access is not exclusive.
        self.messages[index].with_mut(|message| unsafe { message.replace(change(*message)) })
    }

    fn double(&self, caller: u32, number: u32) -> u32 {
        let index = self.ring.claim(token(caller)).unwrap();
        self.exchange(index, |_| number);
        assert!(self.ring.call(index, &self.futex, || true));
        let answer = self.exchange(index, |_| 0);
        self.ring.release(index);
        answer
    }

    fn serve(&self, calls: usize) {
        for _ in 0..calls {
            let index = loop {
                match self.ring.take_call(0) {
                    Some(index) => break index,
                    None => self.ring.wait_for_work(&self.futex),
                }
            };
            self.exchange(index, |number| number * 2);
            self.ring.answer(index, &self.futex);
        }
    }
}

fn model(preemptions: usize, test: impl Fn(Arc<World>) + Send + Sync + 'static) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound = Some(preemptions);
    builder.check(move || test(World::new()));
}

fn spawn(world: &Arc<World>, body: impl FnOnce(&World) + 'static) -> thread::JoinHandle<()> {
    let world = world.clone();
    thread::spawn(move || body(&world))
}

#[test]
fn successive_calls_lose_no_wake_up() {
    model(3, |world| {
        let server = spawn(&world, |world| world.serve(2));
        assert_eq!(world.double(1, 3), 6);
        assert_eq!(world.double(1, 4), 8);
        server.join().unwrap();
    });
}

#[test]
fn concurrent_callers_get_their_own_answers() {
    model(1, |world| {
        let server = spawn(&world, |world| world.serve(2));
        let other = spawn(&world, |world| assert_eq!(world.double(2, 10), 20));
        assert_eq!(world.double(1, 3), 6);
        other.join().unwrap();
        server.join().unwrap();
    });
}

#[test]
fn a_request_for_attention_wakes_the_server() {
    model(4, |world| {
        let asker = spawn(&world, |world| world.ring.ask_for_attention(&world.futex));
        while !world.ring.take_attention() {
            world.ring.wait_for_work(&world.futex);
        }
        asker.join().unwrap();
        assert!(!world.ring.has_work());
    });
}

#[test]
fn a_caller_killed_mid_call_leaks_nothing_and_disturbs_nobody() {
    model(3, |world| {
        let abandoned = world.ring.claim(token(9)).unwrap();
        world.ring.pending.fetch_or(1 << abandoned, Release);
        let server = spawn(&world, |world| {
            world.ring.reclaim(|owner| owner == token(9));
            world.serve(1);
        });
        assert_eq!(world.double(1, 3), 6);
        server.join().unwrap();
        assert!(!world.ring.has_work());
        assert_eq!([world.ring.owner(0), world.ring.owner(1)], [None, None]);
    });
}

#[test]
fn a_caller_gives_up_on_a_dead_server() {
    struct TimesOut;
    impl Waiter for TimesOut {
        fn spin(&self, _: impl FnMut() -> bool) -> bool {
            false
        }
        fn sleep(&self, _: &AtomicU32, _: u32) {}
        fn wake(&self, _: &AtomicU32) {}
    }
    model(1, |world| {
        let index = world.ring.claim(token(1)).unwrap();
        assert!(!world.ring.call(index, &TimesOut, || false));
    });
}

#[test]
fn the_server_goes_round_the_slots() {
    model(1, |world| {
        world.ring.pending.store(0b11, Relaxed);
        assert_eq!(world.ring.take_call(0), Some(1));
        world.ring.pending.store(0b11, Relaxed);
        assert_eq!(world.ring.take_call(1), Some(0));
    });
}
