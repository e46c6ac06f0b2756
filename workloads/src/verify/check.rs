//! Whether a history is strictly serializable. It is if no cycle forms among the facts of the form
//! "A comes before B". A transaction that did not commit takes part as a reader, so it too must
//! have seen one snapshot.

mod graph;
#[cfg(test)]
mod tests;
mod versions;

use std::collections::HashMap;

use super::history::{Access, Key, Outcome, Seen, Token, Transaction};
use crate::Result;
use graph::{Graph, Reason};
use versions::Versions;

/// A read that several versions of its key would explain, such as of a name's absence.
struct VagueRead<'a> {
    key: Key,
    candidates: &'a [usize],
}

/// `logs` are their final contents. The history includes a final read of every key.
pub fn check(history: &[Transaction], logs: &[Vec<Token>]) -> Result<()> {
    let versions = Versions::recover(history, logs)?;
    let mut graph = Graph::new(history);
    for (key, writers) in versions.writers() {
        writers.windows(2).for_each(|pair| graph.add(pair[0], pair[1], Reason::WroteFirst(key)));
    }
    let mut vague_reads = Vec::new();
    for (reader, transaction) in history.iter().enumerate() {
        let mut vague = Vec::new();
        for (key, seen) in snapshot_reads(transaction)? {
            match versions.matching(key, seen) {
                [] => return Err(unexplained(history, transaction, key, seen).into()),
                [version] => {
                    if let Some(writer) = versions.writer(key, *version) {
                        graph.add(writer, reader, Reason::WasSeen(key));
                    }
                    if let Some(next) = versions.writer(key, version + 1).filter(|it| *it != reader)
                    {
                        graph.add(reader, next, Reason::Missed(key));
                    }
                }
                candidates => vague.push(VagueRead { key, candidates }),
            }
        }
        vague_reads.push(vague);
    }
    graph.add_real_time(|index| {
        let Transaction { start_ns, end_ns, outcome, may_be_stale, .. } = history[index];
        let is_vouched_for =
            matches!(outcome, Outcome::Committed | Outcome::Aborted) || versions.has_written(index);
        // A commit that nobody waited for may take effect at any later time.
        let end_ns = if outcome == Outcome::Unknown { u64::MAX } else { end_ns };
        (if may_be_stale && !is_vouched_for { 0 } else { start_ns }, end_ns)
    });

    // Each transaction goes as early in the journal as it can, which leaves the most room for
    // those after it. So if this fails, every other choice would.
    let mut places = vec![0; graph.len()];
    for node in graph.sorted()? {
        let mut place = graph.before(node).map(|earlier| places[earlier]).max().unwrap_or(0);
        if let Some(reads) = vague_reads.get(node) {
            let Some(settled) = settle(&mut graph, &versions, node, reads, place) else {
                graph.sorted()?;
                return Err(format!("no snapshot explains {}", history[node]).into());
            };
            place = versions.place(node).unwrap_or(settled);
        }
        places[node] = place;
    }
    Ok(())
}

/// Finds the first place in the journal, from `place` on, where all of `reads` hold, and adds the
/// facts that force it. With `None` there is no such place, and the graph has a cycle to show why.
fn settle(
    graph: &mut Graph,
    versions: &Versions,
    reader: usize,
    reads: &[VagueRead],
    mut place: usize,
) -> Option<usize> {
    let own_place = versions.place(reader).unwrap_or(usize::MAX);
    while place < own_place {
        let unmet = reads.iter().find_map(|read| {
            let current = versions.at(read.key, place);
            read.candidates.binary_search(&current).err().map(|next| (read, current, next))
        });
        let Some((&VagueRead { key, candidates }, current, next)) = unmet else {
            return Some(place);
        };
        let writer = candidates.get(next).and_then(|version| versions.writer(key, *version));
        match writer.and_then(|writer| Some((writer, versions.place(writer)?))) {
            Some((writer, later)) if later < own_place => {
                graph.add(writer, reader, Reason::WasSeen(key));
                place = later;
            }
            later => {
                match versions.writer(key, current).filter(|_| next > 0) {
                    Some(missed) => graph.add(reader, missed, Reason::Missed(key)),
                    None => graph.add(later?.0, reader, Reason::WasSeen(key)),
                }
                break;
            }
        }
    }
    None
}

/// The reads that its snapshot must explain. The others must have seen its own writes.
fn snapshot_reads(transaction: &Transaction) -> Result<Vec<(Key, Seen)>> {
    let (mut written, mut reads) = (HashMap::new(), Vec::new());
    for access in &transaction.accesses {
        match *access {
            Access::Write(key, value) => drop(written.insert(key, value)),
            Access::Read(key, seen) => match written.get(&key) {
                Some(own) if versions::appearances(*own).any(|it| it == seen) => (),
                Some(_) if !matches!(seen, Seen::Length(_)) => {
                    return Err(format!("{access} against its own write:\n  {transaction}").into());
                }
                _ => reads.push((key, seen)),
            },
        }
    }
    Ok(reads)
}

fn unexplained(history: &[Transaction], reader: &Transaction, key: Key, seen: Seen) -> String {
    let mut text = format!("{}, which was never committed:\n  {reader}", Access::Read(key, seen));
    if let Seen::Token(token) = seen {
        let writers = history.iter().filter(|it| it.writes().any(|it| it == (key, Some(token))));
        writers.for_each(|writer| text += &format!("\n  {writer}"));
    }
    text
}
