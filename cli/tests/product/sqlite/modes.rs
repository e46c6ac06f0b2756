//! Every journal and locking mode is correct or fails loudly: a connection may get an error and be
//! reopened, but each answer that is acknowledged is right, and no acknowledged update is lost.

use std::thread;

use super::assert_committed;
use crate::sandbox::{Puppet, Sandbox};

const ROLLBACK: &str = "sql %c pragma journal_mode = delete";
const WAL: &str = "sql %c pragma journal_mode = wal";
const EXCLUSIVE: &str = "sql %c pragma locking_mode = exclusive";
const EXCLUSIVE_WAL: &str =
    "sql %c pragma locking_mode = exclusive; sql %c pragma journal_mode = wal";

const INCREMENT: &str = "sql %c update t set n = n + 1 returning n";
const READ: &str = "sql %c select n from t";

struct Client {
    puppet: Puppet,
    mode: &'static str,
    is_connected: bool,
}

impl Client {
    fn start(sandbox: &Sandbox, mode: &'static str) -> Client {
        Client { puppet: sandbox.puppet(), mode, is_connected: false }
    }

    /// `None` after an error, which also closes the connection.
    fn query(&mut self, step: &str) -> Option<u32> {
        if !std::mem::replace(&mut self.is_connected, true) {
            self.puppet.does("connect %c db");
            if self.mode.split("; ").any(|pragma| self.puppet.ask(pragma).contains('!')) {
                self.disconnect();
                return None;
            }
        }
        let answer = self.puppet.ask(step);
        assert!(!answer.contains("malformed"), "{answer}");
        if answer.contains('!') {
            self.disconnect();
            return None;
        }
        Some(answer.parse().unwrap())
    }

    fn disconnect(&mut self) {
        if std::mem::take(&mut self.is_connected) {
            self.puppet.does("disconnect %c");
        }
    }
}

fn create(sandbox: &Sandbox, mode: &str) {
    let fill = "sql %c create table t(n); sql %c insert into t values(0); disconnect %c";
    sandbox.puppet().does("connect %c db").does(mode).does(fill);
}

fn check(sandbox: &Sandbox, clients: impl IntoIterator<Item = Client>, count: u32) {
    for mut client in clients {
        client.disconnect();
        client.puppet.end().finish();
    }
    assert!(count >= 5, "only {count} updates got through");
    assert_committed(sandbox, &format!("select n from t => {count}"));
}

/// Two instances take turns, and their transactions often overlap.
fn in_explicit_transactions(mode: &'static str) {
    for seed in 0..4 {
        let sandbox = Sandbox::new();
        let mut random = fastrand::Rng::with_seed(seed);
        create(&sandbox, mode);
        let mut clients = [(); 2].map(|()| Client::start(&sandbox, mode));
        // For each open transaction: the count at its begin, whether it writes, and its answer.
        let mut open: [Option<(u32, bool, Option<u32>)>; 2] = [None; 2];
        let (mut count, mut turn) = (0, 0);
        for step in 0..160 {
            turn ^= usize::from(random.u8(..3) == 0);
            let client = &mut clients[turn];
            match open[turn].take() {
                None => {
                    client.puppet.does("begin");
                    let writes = random.u8(..4) > 0;
                    open[turn] =
                        Some((count, writes, client.query(if writes { INCREMENT } else { READ })));
                }
                Some((began, writes, Some(answer))) if random.u8(..5) > 0 => {
                    match client.puppet.ask("commit").as_str() {
                        "ok" => {
                            count += u32::from(writes);
                            let expected = if writes { count } else { began };
                            assert_eq!(answer, expected, "seed {seed}, step {step}");
                        }
                        "!ECANCELED" => {}
                        _ => client.disconnect(),
                    }
                }
                Some(_) => drop(client.puppet.ask("abort")),
            }
        }
        for (client, open) in clients.iter_mut().zip(open) {
            if open.is_some() {
                client.puppet.ask("abort");
            }
        }
        check(&sandbox, clients, count);
    }
}

fn under_autocommit_in_turns(mode: &'static str) {
    let sandbox = Sandbox::new();
    let mut random = fastrand::Rng::with_seed(1);
    create(&sandbox, mode);
    let mut clients = [(); 3].map(|()| Client::start(&sandbox, mode));
    let mut count = 0;
    for step in 0..100 {
        let client = &mut clients[random.usize(..3)];
        let writes = random.bool();
        if let Some(answer) = client.query(if writes { INCREMENT } else { READ }) {
            count += u32::from(writes);
            assert_eq!(answer, count, "step {step}");
        }
        if random.u8(..6) == 0 {
            client.disconnect();
        }
    }
    check(&sandbox, clients, count);
}

fn under_autocommit_at_once(mode: &'static str) {
    let sandbox = Sandbox::new();
    create(&sandbox, mode);
    let mut clients = [(); 3].map(|()| Client::start(&sandbox, mode));
    let mut answers = thread::scope(|scope| {
        let threads = clients.each_mut().map(|client| {
            client.puppet.does("connect %c db; patient %c").does(mode);
            client.is_connected = true;
            scope.spawn(|| (0..25).filter_map(|_| client.query(INCREMENT)).collect::<Vec<_>>())
        });
        threads.map(|thread| thread.join().unwrap()).concat()
    });
    answers.sort();
    let count = answers.len() as u32;
    assert_eq!(answers, (1..=count).collect::<Vec<_>>());
    check(&sandbox, clients, count);
}

macro_rules! cases {
    ($($name:ident: $play:ident($mode:expr);)*) => {$(
        #[test]
        #[ignore = "needs sqlite3; run scripts/test"]
        fn $name() {
            $play($mode);
        }
    )*};
}

cases! {
    rollback_in_explicit_transactions: in_explicit_transactions(ROLLBACK);
    wal_in_explicit_transactions: in_explicit_transactions(WAL);
    exclusive_in_explicit_transactions: in_explicit_transactions(EXCLUSIVE);
    exclusive_wal_in_explicit_transactions: in_explicit_transactions(EXCLUSIVE_WAL);
    rollback_under_autocommit_in_turns: under_autocommit_in_turns(ROLLBACK);
    wal_under_autocommit_in_turns: under_autocommit_in_turns(WAL);
    exclusive_under_autocommit_in_turns: under_autocommit_in_turns(EXCLUSIVE);
    exclusive_wal_under_autocommit_in_turns: under_autocommit_in_turns(EXCLUSIVE_WAL);
    rollback_under_autocommit_at_once: under_autocommit_at_once(ROLLBACK);
    wal_under_autocommit_at_once: under_autocommit_at_once(WAL);
}
