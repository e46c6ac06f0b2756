//! Seeded fuzzing of what the server and its callers decode from a ring slot.
//! `FAULT_SEEDS=FIRST..END` tries other seeds.
#![allow(unsafe_code)]

use std::collections::HashSet;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::{env, mem, ptr, slice};

use faasfs_ipc::Message;
use fastrand::Rng;

const MESSAGES_PER_SEED: usize = 20_000;
const CALLS: usize = 38;
/// The code, two bases, three lengths and five 64-bit arguments.
const HEAD_WORDS: usize = 16;

fn blank() -> Box<Message> {
    // SAFETY: all zeros is a valid message.
    Box::new(unsafe { mem::zeroed() })
}

fn words(message: &Message) -> &[AtomicU32] {
    // SAFETY: a message is aligned, is all atomics and shared bytes, and is valid with any bits.
    unsafe { slice::from_raw_parts(ptr::from_ref(message).cast(), size_of::<Message>() / 4) }
}

fn interesting(random: &mut Rng) -> u32 {
    let edge = [Message::BODY_BYTES as u32, 4096, 1 << 16, 1 << 31, 0][random.usize(..5)];
    match random.u8(..16) {
        0..9 => 0,
        9..12 => random.u32(..3),
        12 | 13 => random.u32(..64),
        14 => edge.wrapping_add(random.u32(..5)).wrapping_sub(2),
        _ => random.u32(..),
    }
}

#[test]
fn any_slot_is_refused_or_decodes_to_what_encodes_the_same() {
    let seeds = env::var("FAULT_SEEDS").unwrap_or("0..4".into());
    let (first, end) = seeds.split_once("..").expect("FAULT_SEEDS is FIRST..END");
    let (message, copy) = (blank(), blank());
    let [mut scratch, mut other_scratch] = [(); 2].map(|()| vec![0; Message::BODY_BYTES]);
    for seed in first.parse().unwrap()..end.parse().unwrap() {
        let mut random = Rng::with_seed(seed);
        let (mut calls, mut refused) = (HashSet::new(), 0);
        let (head, body) = words(&message).split_at(HEAD_WORDS);
        body.iter().for_each(|word| word.store(random.u32(..) | 0x0101_0101, Relaxed));
        for _ in 0..MESSAGES_PER_SEED {
            head.iter().for_each(|word| word.store(interesting(&mut random), Relaxed));
            head[0].fetch_add(random.u32(..48), Relaxed);
            body[0].store(random.u32(..) & 0x0707_0707, Relaxed);

            let _ = (message.answer(), message.reply_status());
            if let Some((address, length)) = message.reply() {
                let within = body.as_ptr_range();
                assert!(address >= within.start.addr(), "seed {seed}");
                assert!(address + length <= within.end.addr(), "seed {seed}");
            }
            let Some(request) = message.request(&mut scratch) else {
                refused += 1;
                continue;
            };
            calls.insert(mem::discriminant(&request.call));
            let [first, second] = request.targets.map(|target| target.path);
            assert!(!first.contains(&0) && !second.contains(&0), "seed {seed}");
            let lengths = [first, second, request.payload].map(|part| part.len() as u32);
            assert_eq!(lengths, [3, 4, 5].map(|at| head[at].load(Relaxed)), "seed {seed}");

            copy.put_request(request.call, &request.targets, request.payload.len()).unwrap();
            let again = copy.request(&mut other_scratch).unwrap();
            assert_eq!((again.call, again.targets), (request.call, request.targets), "seed {seed}");
        }
        assert!(calls.len() >= CALLS && refused > 0, "seed {seed}: {}, {refused}", calls.len());
    }
}
