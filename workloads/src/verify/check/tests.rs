use std::collections::BTreeMap;

use fastrand::Rng;

use super::*;
use crate::verify::history::JOURNAL;
use Outcome::{Aborted, Committed, Conflict, Failed, Unknown};

const X: Key = Key::Cell { table: 0, index: 0 };
const Y: Key = Key::Cell { table: 0, index: 1 };
const FILE: Key = Key::Entry { folder: 0, name: 0 };
const OTHER_FILE: Key = Key::Entry { folder: 0, name: 1 };
const SLOT: Key = Key::Slot(0);

fn read(key: Key, token: Token) -> Access {
    Access::Read(key, Seen::Token(token))
}

fn absent(key: Key) -> Access {
    Access::Read(key, Seen::Absent)
}

fn write(key: Key, token: Token) -> Access {
    Access::Write(key, Some(token))
}

/// Its start, its end, its outcome and what it did.
type Sketch<'a> = (u64, u64, Outcome, &'a [Access]);

/// They are named T1, T2 and so on. All but a write to the slot add their number to the journal.
fn history(sketches: &[Sketch]) -> Vec<Transaction> {
    let transaction = |(number, &(start_ns, end_ns, outcome, accesses)): (Token, &Sketch)| {
        let is_journaled =
            accesses.iter().any(|it| matches!(it, Access::Write(key, _) if *key != SLOT));
        let append = is_journaled.then_some(write(JOURNAL, number));
        let accesses = accesses.iter().copied().chain(append).collect();
        let name = format!("T{number}");
        Transaction { name, start_ns, end_ns, accesses, outcome, may_be_stale: false }
    };
    (1..).zip(sketches).map(transaction).collect()
}

#[track_caller]
fn accepts(history: &[Transaction], journal: &[Token]) {
    check(history, &[journal.into()]).unwrap();
}

#[track_caller]
fn rejects(history: &[Transaction], journal: &[Token], phrases: &[&str]) {
    let error = check(history, &[journal.into()]).unwrap_err().to_string();
    assert!(phrases.iter().all(|phrase| error.contains(phrase)), "{error}");
}

#[test]
fn a_lost_update_is_rejected() {
    let second_reads = |token| {
        history(&[
            (1, 9, Committed, &[read(X, 0), write(X, 10)]),
            (1, 9, Committed, &[read(X, token), write(X, 20)]),
        ])
    };
    accepts(&second_reads(10), &[1, 2]);
    let cycle = ["T2 missed the table-0[0] that T1 wrote", "before T2 did"];
    rejects(&second_reads(0), &[1, 2], &cycle);
}

#[test]
fn write_skew_is_rejected() {
    let second = |outcome| {
        history(&[
            (1, 9, Committed, &[read(X, 0), read(Y, 0), write(X, 10)]),
            (1, 9, outcome, &[read(X, 0), read(Y, 0), write(Y, 20)]),
        ])
    };
    accepts(&second(Conflict), &[1]);
    rejects(&second(Committed), &[1, 2], &["T2 missed the table-0[0] that T1 wrote"]);
    rejects(&second(Committed), &[2, 1], &["T1 missed the table-0[1] that T2 wrote"]);
}

#[test]
fn write_skew_over_absent_names_is_rejected() {
    let skew = history(&[
        (1, 2, Committed, &[write(FILE, 10)]),
        (3, 4, Committed, &[Access::Write(FILE, None)]),
        (5, 9, Committed, &[absent(OTHER_FILE), write(FILE, 30)]),
        (5, 9, Committed, &[absent(FILE), write(OTHER_FILE, 40)]),
    ]);
    rejects(&skew, &[1, 2, 3, 4], &["T4 missed the folder-0/0 that T3 wrote"]);
}

#[test]
fn a_stale_read_is_rejected() {
    let reader = |start, outcome| {
        history(&[(1, 4, Committed, &[write(X, 10)]), (start, 9, outcome, &[read(X, 0)])])
    };
    for outcome in [Committed, Aborted, Conflict] {
        accepts(&reader(3, outcome), &[1]);
        rejects(&reader(5, outcome), &[1], &["T1 ended before T2 began", "T2 missed"]);
    }
}

#[test]
fn the_stale_policy_excuses_an_old_snapshot_only_if_it_was_refused() {
    let reader = |outcome, accesses| {
        let mut history =
            history(&[(1, 2, Committed, &[write(X, 10), write(Y, 11)]), (5, 9, outcome, accesses)]);
        history[1].may_be_stale = true;
        history
    };
    let (old, mixed) = ([read(X, 0), read(Y, 0)], [read(X, 0), read(Y, 11)]);
    accepts(&reader(Conflict, &old), &[1]);
    rejects(&reader(Aborted, &old), &[1], &["T1 ended before T2 began"]);
    rejects(&reader(Conflict, &mixed), &[1], &["T2 missed"]);
}

#[test]
fn a_later_reader_may_not_go_back_in_time() {
    let readers = history(&[
        (1, 9, Committed, &[write(X, 10)]),
        (2, 3, Committed, &[read(X, 10)]),
        (4, 5, Committed, &[read(X, 0)]),
    ]);
    rejects(&readers, &[1], &["T2 ended before T3 began"]);
}

#[test]
fn commits_must_follow_real_time() {
    let writers =
        history(&[(1, 2, Committed, &[write(X, 10)]), (3, 4, Committed, &[write(Y, 20)])]);
    accepts(&writers, &[1, 2]);
    rejects(&writers, &[2, 1], &["T2 wrote journal before T1 did", "T1 ended before T2 began"]);
}

#[test]
fn a_fractured_read_is_rejected_whatever_its_outcome() {
    for outcome in [Committed, Aborted, Conflict, Failed, Unknown] {
        let fractured = history(&[
            (1, 9, Committed, &[write(X, 10), write(Y, 11)]),
            (1, 9, outcome, &[read(X, 10), read(Y, 0)]),
        ]);
        rejects(&fractured, &[1], &["T1 wrote the table-0[0] that T2 saw", "T2 missed"]);
    }
}

#[test]
fn reads_of_aborted_and_intermediate_writes_are_rejected() {
    let reader = |outcome, token| {
        history(&[
            (1, 2, outcome, &[write(X, 10), write(X, 11)]),
            (3, 4, Aborted, &[read(X, token)]),
        ])
    };
    accepts(&reader(Committed, 11), &[1]);
    rejects(&reader(Committed, 10), &[1], &["never committed"]);
    rejects(&reader(Aborted, 11), &[], &["never committed", "T1 (Aborted"]);
}

#[test]
fn a_transaction_must_see_its_own_writes() {
    let reads = |token| history(&[(1, 2, Aborted, &[write(X, 10), read(X, token)])]);
    accepts(&reads(10), &[]);
    rejects(&reads(0), &[], &["its own write"]);
}

#[test]
fn outcomes_must_be_truthful() {
    let writer = |outcome| history(&[(1, 2, outcome, &[write(X, 10)])]);
    rejects(&writer(Committed), &[], &["journal lost a write"]);
    rejects(&writer(Committed), &[1, 1], &["more often than it was appended"]);
    for outcome in [Aborted, Conflict, Failed] {
        rejects(&writer(outcome), &[1], &["holds an uncommitted write"]);
    }
}

#[test]
fn an_unknown_outcome_may_go_either_way_but_not_both() {
    for (key, journal) in [(X, &[1][..]), (SLOT, &[])] {
        let readers = |first, second| {
            history(&[
                (1, 2, Unknown, &[write(key, 10)]),
                (3, 4, Committed, &[read(key, first)]),
                (5, 6, Committed, &[read(key, second)]),
            ])
        };
        accepts(&readers(0, 0), &[]);
        accepts(&readers(10, 10), journal);
        accepts(&readers(0, 10), journal);
        rejects(&readers(10, 0), journal, &["T2 ended before T3 began"]);
    }
    let half = history(&[(1, 2, Unknown, &[write(X, 10)]), (3, 4, Committed, &[read(X, 10)])]);
    rejects(&half, &[], &["never committed"]);
}

type State = BTreeMap<Key, Option<Token>>;

/// The definition: some order agrees with real time and the journal, and explains every read.
fn has_serial_order(rest: &[&Transaction], journal: &[Token], state: &State) -> bool {
    let may_be_next = |(index, next): (usize, &&Transaction)| {
        let (mut state, mut journal) = (state.clone(), journal);
        let is_explained = next.accesses.iter().all(|access| match *access {
            Access::Read(key, seen) => versions::appearances(state[&key]).any(|it| it == seen),
            Access::Write(JOURNAL, token) => journal.split_off_first().copied() == token,
            Access::Write(key, value) => state.insert(key, value).is_some(),
        });
        is_explained
            && rest.iter().all(|other| other.end_ns >= next.start_ns)
            && has_serial_order(&[&rest[..index], &rest[index + 1..]].concat(), journal, &state)
    };
    rest.is_empty() || rest.iter().enumerate().any(may_be_next)
}

/// Runs one after another, but now and then reads from a state at another time.
fn random_history(random: &mut Rng, first: &State) -> Vec<Transaction> {
    let (mut states, mut sketches) = (vec![first.clone()], Vec::new());
    for number in 1..=7 {
        let mut state = states[states.len() - 1].clone();
        let mut accesses = Vec::new();
        for key in [X, FILE, OTHER_FILE] {
            let is_wrong = random.u32(..5) == 0;
            let source = if is_wrong { &states[random.usize(..states.len())] } else { &state };
            let seen = random.choice(Vec::from_iter(versions::appearances(source[&key])));
            accesses.extend(seen.filter(|_| random.bool()).map(|seen| Access::Read(key, seen)));
            if random.u32(..4) == 0 {
                let value = (key == X || state[&key].is_none()).then_some(number);
                state.insert(key, value);
                accesses.push(Access::Write(key, value));
            }
        }
        states.push(state);
        let instant = 100 + 10 * number;
        sketches.push((instant - random.u64(..40), instant + random.u64(..40), accesses));
    }
    history(&Vec::from_iter(sketches.iter().map(|it| (it.0, it.1, Committed, &it.2[..]))))
}

#[test]
fn the_checker_agrees_with_a_search_of_all_orders() {
    let first = State::from([(X, Some(0)), (FILE, None), (OTHER_FILE, None)]);
    let mut verdicts = [0; 2];
    for seed in 0..5000 {
        let history = random_history(&mut Rng::with_seed(seed), &first);
        let appends = history.iter().flat_map(Transaction::writes).filter(|it| it.0 == JOURNAL);
        let journal = Vec::from_iter(appends.filter_map(|(_, token)| token));
        let is_good = has_serial_order(&Vec::from_iter(&history), &journal, &first);
        match is_good {
            true => accepts(&history, &journal),
            false => rejects(&history, &journal, &["each must come before the next\n  T"]),
        }
        verdicts[usize::from(is_good)] += 1;
    }
    assert!(verdicts.iter().all(|count| *count > 500), "{verdicts:?}");
}
