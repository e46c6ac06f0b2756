//! Who holds which locks within the instance, and who waits for which.

use std::ops::Range;

use faasfs_ipc::{DescriptionId, FileId, LockKind};
use faasfs_proto::Ino;
use rangemap::RangeMap;
use rustc_hash::FxHashMap;

use super::leases::LockSet;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Holder {
    Process(usize),
    Description(DescriptionId),
    Flock(DescriptionId),
}

impl Holder {
    pub fn is_flock(self) -> bool {
        matches!(self, Holder::Flock(_))
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Held {
    kind: LockKind,
    /// How much of that is real between instances. The rest is elided.
    leased: LockKind,
}

pub type Holding = RangeMap<u64, Held>;

#[derive(Clone)]
pub struct Wanted {
    pub ino: Ino,
    pub holder: Holder,
    pub kind: LockKind,
    pub range: Range<u64>,
}

#[derive(Default)]
pub struct LockTable {
    held: FxHashMap<Ino, FxHashMap<Holder, Holding>>,
    /// What each process is blocked on.
    pub waiting: FxHashMap<usize, Wanted>,
    /// Whose locks may be in each file's log, not yet here.
    pub lent: FxHashMap<Ino, (FileId, Holder)>,
    pub loans: u64,
}

impl LockTable {
    pub fn any_held(&self) -> bool {
        !self.held.is_empty() || !self.lent.is_empty()
    }

    pub fn files(&self) -> Vec<Ino> {
        self.held
            .keys()
            .chain(self.lent.keys().filter(|ino| !self.is_locked(**ino)))
            .copied()
            .collect()
    }

    pub fn is_locked(&self, ino: Ino) -> bool {
        self.held.contains_key(&ino)
    }

    /// Whether nobody but `holder` holds or wants a lock on the file.
    pub fn is_alone(&self, ino: Ino, holder: Holder) -> bool {
        self.pieces(ino).all(|(other, ..)| other == holder)
            && self.waiting.values().all(|wanted| wanted.ino != ino)
    }

    fn pieces(&self, ino: Ino) -> impl Iterator<Item = (Holder, &Range<u64>, Held)> {
        let holders = self.held.get(&ino).into_iter().flatten();
        holders.flat_map(|(holder, holding)| {
            holding.iter().map(|(range, held)| (*holder, range, *held))
        })
    }

    pub fn holders(&self, ino: Ino, only_elided: bool) -> Vec<Holder> {
        let pieces = self.pieces(ino).filter(|(.., held)| !only_elided || held.leased < held.kind);
        let mut holders: Vec<_> = pieces.map(|(holder, ..)| holder).collect();
        holders.dedup();
        holders
    }

    pub fn leased(&self, ino: Ino) -> LockSet {
        let mut set = LockSet::default();
        self.pieces(ino).for_each(|(holder, range, held)| {
            set.add(holder.is_flock(), held.leased, range.clone())
        });
        set
    }

    pub fn add_elided(&self, ino: Ino, set: &mut LockSet) {
        for (holder, range, held) in self.pieces(ino).filter(|(.., held)| held.leased < held.kind) {
            set.add(holder.is_flock(), held.kind, range.clone());
        }
    }

    /// The lowest lock that is in the way.
    pub fn obstacle(&self, wanted: &Wanted) -> Option<Wanted> {
        let competes =
            |other: Holder| other != wanted.holder && other.is_flock() == wanted.holder.is_flock();
        let rivals = self.held.get(&wanted.ino)?.iter().filter(|(other, _)| competes(**other));
        let obstacles = rivals.filter_map(|(holder, holding)| {
            let mut overlapping = holding.overlapping(&wanted.range);
            let (range, held) =
                overlapping.find(|(_, held)| wanted.kind.max(held.kind) == LockKind::Exclusive)?;
            Some(Wanted { ino: wanted.ino, holder: *holder, kind: held.kind, range: range.clone() })
        });
        obstacles.min_by_key(|obstacle| obstacle.range.start)
    }

    /// Whether waiting for `holder` would have `waiter` wait for itself.
    pub fn would_deadlock(&self, waiter: Holder, holder: Holder) -> bool {
        let next = |holder: &Holder| match holder {
            Holder::Process(index) => {
                let wanted = self.waiting.get(index).filter(|wanted| wanted.holder == *holder)?;
                self.obstacle(wanted).map(|obstacle| obstacle.holder)
            }
            _ => None,
        };
        matches!(waiter, Holder::Process(_))
            && std::iter::successors(Some(holder), next)
                .take(self.waiting.len() + 1)
                .any(|holder| holder == waiter)
    }

    pub fn holding(&self, ino: Ino, holder: Holder) -> Holding {
        self.held.get(&ino).and_then(|holders| holders.get(&holder)).cloned().unwrap_or_default()
    }

    /// Returns what the holder had before.
    pub fn replace(&mut self, ino: Ino, holder: Holder, holding: Holding) -> Option<Holding> {
        let holders = self.held.entry(ino).or_default();
        let before = if holding.is_empty() {
            holders.remove(&holder)
        } else {
            holders.insert(holder, holding)
        };
        if holders.is_empty() {
            self.held.remove(&ino);
        }
        before
    }

    /// An elided lock keeps as much of a real one under it as it can.
    pub fn set(&mut self, Wanted { ino, holder, kind, range }: Wanted, is_real: bool) {
        let mut holding = self.replace(ino, holder, Holding::new()).unwrap_or_default();
        let real = holding
            .overlapping(&range)
            .filter(|(_, held)| !is_real && held.leased != LockKind::Unlock);
        let kept: Vec<_> = real
            .map(|(part, held)| {
                (
                    part.start.max(range.start)..part.end.min(range.end),
                    Held { kind, leased: held.leased.min(kind) },
                )
            })
            .collect();
        if kind == LockKind::Unlock {
            holding.remove(range);
        } else {
            holding.insert(
                range,
                Held { kind, leased: if is_real { kind } else { LockKind::Unlock } },
            );
            holding.extend(kept);
        }
        self.replace(ino, holder, holding);
    }
}
