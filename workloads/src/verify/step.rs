//! The shape of the tree, and random things to do to it.

use fastrand::Rng;

use super::history::Key;

/// The journal is one of them.
pub const LOGS: u32 = 4;
/// The size of each table's cells: a block, a part of one, and several with ragged ends. Together
/// the tables are three times the smallest cache.
pub const CELL_BYTES: [usize; 3] = [4096, 1000, 20_000];
pub const CELLS: u32 = 32;
pub const FOLDERS: u32 = 3;
pub const NAMES: u32 = 6;
const MOST_STEPS: usize = 8;

#[derive(Clone, Copy, Debug)]
pub enum Step {
    Read(Key),
    /// Whether an entry exists, or how long a log is.
    Stat(Key),
    List(u32),
    /// Every cell of a table, in one call.
    Scan(u32),
    /// Without a read: an overwrite, an append, or for a badge a rename.
    Write(Key),
    /// A read, and then a write.
    Update(Key),
    /// Only if the name is free.
    Create(Key),
    Remove(Key),
    Rename(Key, Key),
    /// Gives others time to commit.
    Pause,
}

/// A few cells are hot, so that transactions meet.
fn cell(random: &mut Rng) -> Key {
    let among = if random.bool() { CELLS } else { 4 };
    Key::Cell { table: table(random), index: random.u32(..among) }
}

fn table(random: &mut Rng) -> u32 {
    random.u32(..CELL_BYTES.len() as u32)
}

fn entry(random: &mut Rng) -> Key {
    Key::Entry { folder: random.u32(..FOLDERS), name: random.u32(..NAMES) }
}

fn read(random: &mut Rng, instances: u32) -> Step {
    match random.u32(..40) {
        0..14 => Step::Read(cell(random)),
        14..20 => Step::Read(entry(random)),
        20..24 => Step::Stat(entry(random)),
        24..27 => Step::List(random.u32(..FOLDERS)),
        27..30 => Step::Read(Key::Log(random.u32(..LOGS))),
        30..32 => Step::Stat(Key::Log(random.u32(..LOGS))),
        32..34 => Step::Read(Key::Slot(random.u32(..instances))),
        34..36 => Step::Read(Key::Badge(random.u32(..instances))),
        36 => Step::Scan(table(random)),
        _ => Step::Pause,
    }
}

fn write(random: &mut Rng, instance: Option<u32>) -> Step {
    match (random.u32(..16), instance) {
        (0, Some(instance)) => Step::Write(Key::Slot(instance)),
        (0..4, _) => Step::Write(cell(random)),
        (4..7, _) => Step::Update(cell(random)),
        (7..9, _) => Step::Write(Key::Log(random.u32(1..LOGS))),
        (9, _) => Step::Write(entry(random)),
        (10, _) => Step::Update(entry(random)),
        (11..13, _) => Step::Create(entry(random)),
        (13..15, _) => Step::Remove(entry(random)),
        _ => Step::Rename(entry(random), entry(random)),
    }
}

/// `owner` is the instance whose slot and badge may be written.
pub fn transaction(random: &mut Rng, instances: u32, owner: Option<u32>) -> Vec<Step> {
    let is_read_only = random.u32(..4) == 0;
    let steps = (0..random.usize(1..=MOST_STEPS)).map(|_| match is_read_only || random.bool() {
        true => read(random, instances),
        false => write(random, owner),
    });
    steps.collect()
}

/// A step that one system call does.
pub fn single_call(random: &mut Rng, instances: u32, owner: Option<u32>) -> Step {
    match (random.u32(..8), owner) {
        (0, Some(owner)) => Step::Write(Key::Slot(owner)),
        (1, Some(owner)) => Step::Write(Key::Badge(owner)),
        (0..3, _) => Step::Write(Key::Log(random.u32(..LOGS))),
        (3, _) => Step::Stat(entry(random)),
        (4, _) => Step::Stat(Key::Log(random.u32(..LOGS))),
        (5, _) => Step::Read(Key::Slot(random.u32(..instances))),
        _ => Step::Read(cell(random)),
    }
}

pub fn keys(instances: u32) -> impl Iterator<Item = Key> {
    let tables = 0..CELL_BYTES.len() as u32;
    let cells = tables.flat_map(|table| (0..CELLS).map(move |index| Key::Cell { table, index }));
    let entries =
        (0..FOLDERS).flat_map(|folder| (0..NAMES).map(move |name| Key::Entry { folder, name }));
    let owned = (0..instances).flat_map(|instance| [Key::Slot(instance), Key::Badge(instance)]);
    (0..LOGS).map(Key::Log).chain(cells).chain(entries).chain(owned)
}
