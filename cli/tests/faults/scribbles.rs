//! A program that forges calls to its local server, or writes over its own instance's shared memory.
//! It may wreck its own transaction. The server must not panic or hang, nor commit a broken tree.
#![allow(unsafe_code)]

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, symlink};
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{env, ptr, slice, thread};

use faasfs_ipc::limits::PAGE_BYTES;
use faasfs_ipc::{Base, Call, DescriptionId, InstanceAddress, Session, Target, Waiter};
use fastrand::Rng;

use crate::rig::Rig;
use crate::sandbox::Drive;
use crate::{AS_PROGRAM, as_program, seeds};

const NAMES: [&str; 10] = ["", "a", "b", "c", "d", "d/e", "d/e/f", "d/..", "link", ".faasfs/txn"];
/// The scribbler's own library may wait for ever on what it has spoiled.
const LIFETIME: Duration = Duration::from_millis(150);

/// Mostly small numbers, which are valid indices, and numbers at the edges.
fn interesting(random: &mut Rng) -> u64 {
    let power = 1u64 << random.u32(..64);
    match random.u8(..10) {
        0..3 => random.u64(..2),
        3..6 => random.u64(..12),
        6 => power,
        7 => power - 1,
        8 => u64::MAX - random.u64(..3),
        _ => random.u64(..) & (power - 1),
    }
}

/// Ordinary work, which fills the tables. The files that it returns stay open.
fn work(random: &mut Rng) -> Vec<File> {
    let open =
        |name| File::options().read(true).write(true).create(true).truncate(false).open(name);
    let files: Vec<File> = ["a", "b", "d/e/f"].into_iter().flat_map(open).collect();
    for file in &files {
        let _ = file.read_at(&mut [0; 9000], random.u64(..40_000));
        let _ = file.write_at(&[7; 9000][..random.usize(..9000)], random.u64(..40_000));
        let _ = file.try_lock();
        let _ = fs::metadata(NAMES[random.usize(..NAMES.len())]);
    }
    let _ = fs::rename(NAMES[random.usize(1..4)], NAMES[random.usize(1..4)]);
    let _ = symlink("d", "link");
    files
}

struct Polling;

impl Waiter for Polling {
    fn spin(&self, _: impl FnMut() -> bool) -> bool {
        false
    }

    fn sleep(&self, _: &AtomicU32, _: u32) {
        thread::sleep(Duration::from_micros(20));
    }

    fn wake(&self, word: &AtomicU32) {
        // SAFETY: the word outlives the call.
        unsafe { libc::syscall(libc::SYS_futex, word.as_ptr(), libc::FUTEX_WAKE, 1) };
    }
}

/// A well-formed call with arbitrary arguments, which the library would have checked first.
fn forge(session: &Session, random: &mut Rng) {
    let own = session.processes.iter().find(|it| it.pid.load(Relaxed) == std::process::id());
    let Some(slot) = own.and_then(|own| session.ring.claim(own.token()?)) else { return };
    let targets = [(); 2].map(|()| Target {
        base: DescriptionId::new(random.u16(..8)).map_or(Base::Top, Base::Description),
        path: if random.bool() { b"" } else { NAMES[random.usize(..NAMES.len())].as_bytes() },
        follow: random.bool(),
    });
    let message = &session.messages[slot];
    message.put_request(Call::Stat, &targets, random.usize(..2) * random.usize(..5000));
    // SAFETY: a message starts with atomics: its code, five more words, and five 64-bit arguments.
    let words = unsafe { slice::from_raw_parts(ptr::from_ref(message).cast::<AtomicU32>(), 16) };
    words[0].store(random.u32(1..=38), Relaxed);
    for [low, high] in words[6..].as_chunks().0 {
        let argument = interesting(random);
        low.store(argument as u32, Relaxed);
        high.store((argument >> 32) as u32, Relaxed);
    }
    session.ring.call(slot, &Polling, || session.header.is_open());
    session.ring.release(slot);
}

fn touched_pages(memory: &[AtomicU32]) -> Vec<&[AtomicU32]> {
    let pages = memory.chunks(PAGE_BYTES / 4);
    let mut resident = vec![0; pages.len()];
    // SAFETY: the memory is mapped, and there is a byte for each of its pages.
    unsafe { libc::mincore(memory.as_ptr() as _, size_of_val(memory), resident.as_mut_ptr()) };
    pages.zip(resident).filter_map(|(page, flags)| (flags & 1 != 0).then_some(page)).collect()
}

/// Changes a word that is in use, or one near it.
fn scribble(pages: &[&[AtomicU32]], random: &mut Rng) {
    let run = pages[random.usize(..pages.len())];
    let used: Vec<usize> = (0..run.len()).filter(|&at| run[at].load(Relaxed) != 0).collect();
    let near = random.choice(used).unwrap_or(0) + random.usize(..2) * random.usize(..4);
    if let Some(word) = run.get(near) {
        word.store(interesting(random) as u32, Relaxed);
    }
}

fn misbehave(seed: u64) {
    let mut random = Rng::with_seed(seed);
    env::set_current_dir(env::var("M").unwrap()).unwrap();
    let mut files = work(&mut random);
    let text = env::var(InstanceAddress::VARIABLE).unwrap();
    let address = InstanceAddress::parse(text.as_bytes()).unwrap();
    let bytes = address.geometry.session_region_bytes();
    let maps = fs::read_to_string("/proc/self/maps").unwrap();
    let line = maps.lines().find(|line| line.contains("faasfs-session")).unwrap();
    let start = usize::from_str_radix(line.split('-').next().unwrap(), 16).unwrap();
    // SAFETY: the library keeps the session mapped there, and any bits are valid in it.
    let (session, memory) = unsafe {
        (&*(start as *const Session), slice::from_raw_parts(start as *const AtomicU32, bytes / 4))
    };
    let pages = touched_pages(memory);
    println!("misbehaving");
    for _ in 0..random.usize(1..30) {
        match seed % 2 {
            0 => (0..10).for_each(|_| forge(session, &mut random)),
            _ => scribble(&pages, &mut random),
        }
        if random.u8(..3) == 0 {
            files.extend(work(&mut random));
        }
    }
    std::mem::forget(files);
}

/// Ends with success whatever becomes of the scribbler, so that the server is asked to commit.
fn supervise(seed: &str) {
    let program = as_program(format!("{seed} inner"));
    let mut child = Command::new(&program[0]).args(&program[1..]).spawn().unwrap();
    let started = Instant::now();
    while child.try_wait().unwrap().is_none() && started.elapsed() < LIFETIME {
        thread::sleep(Duration::from_millis(2));
    }
    child.kill().and_then(|()| child.wait()).unwrap();
}

#[test]
fn a_program_that_spoils_shared_memory_cannot_break_the_server_or_the_tree() {
    if let Ok(argument) = env::var(AS_PROGRAM) {
        return match argument.strip_suffix(" inner") {
            Some(seed) => misbehave(seed.parse().unwrap()),
            None => supervise(&argument),
        };
    }
    let rig = Rig::new(0);
    let backend = rig.backend();
    let (mut misbehaved, mut loud, mut failures) = (0, 0, Vec::new());
    for seed in seeds(60) {
        let options =
            ["--backend", &rig.url, "--volume", &format!("v{seed}"), "--cache-size", "1M"];
        let prepare = "cd $M; mkdir -p d/e; seq 9999 | tee a > untouched";
        rig.sandbox.run_with(&options, prepare).succeeds();
        // Whatever a forged size makes the server allocate, the machine must not suffer.
        let mut run = rig.sandbox.command("bash");
        run.args(["-c", r#"ulimit -v 4000000; exec timeout -s KILL 20 faasfs run "$@""#, "-"]);
        run.args(options).arg(format!("--autocommit={}", seed % 4 > 1)).args(as_program(seed));
        let finished = run.start().finish();
        misbehaved += u32::from(finished.stdout.contains("misbehaving"));
        let is_loud = finished.status.code() == Some(125) && finished.stderr.contains("faasfs: ");
        loud += u32::from(is_loud);
        if finished.stderr.contains("panicked") || !(finished.status.success() || is_loud) {
            failures.push(format!("seed {seed}: {}, {}", finished.status, finished.stderr));
        }
        let look = "chmod u+rx $M; ls $M; seq 9999 | cmp - $M/untouched";
        rig.sandbox.run_with(&options, look).succeeds();
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
    assert!(misbehaved > loud && loud > 0, "{misbehaved} misbehaved and {loud} were refused");
    backend.end(nix::sys::signal::Signal::SIGTERM);
}
