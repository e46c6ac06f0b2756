//! File data against a model, sparse files, and damage.

use std::os::unix::fs::FileExt;

use faasfs_proto::wire::Mutation;
use fastrand::Rng;
use tonic::Code;

use crate::harness::*;
use crate::mutations::*;

fn random_edit(random: &mut Rng, model: &mut Vec<u8>, scale: usize) -> Mutation {
    let longest = random.choice([4, 300, 9000, scale / 2]).unwrap();
    let data = noise(random.u64(..), random.usize(..=longest));
    let start = random.usize(..scale);
    let end = start + data.len();
    match random.u8(..40) {
        0 => {
            model.resize(start, 0);
            truncate(A, start as u64)
        }
        1..5 => {
            model.iter_mut().take(end).skip(start).for_each(|byte| *byte = 0);
            punch(A, start as u64..end as u64)
        }
        5..12 => {
            model.extend(&data);
            append(A, &data)
        }
        _ => {
            if !data.is_empty() {
                model.resize(model.len().max(end), 0);
                model[start..end].copy_from_slice(&data);
            }
            write(A, start as u64, &data)
        }
    }
}

#[tokio::test]
async fn every_version_matches_a_model() {
    for (seed, scale) in [(1, 2000), (2, 40_000), (3, 300_000), (4, 900_000)] {
        let mut random = Rng::with_seed(seed);
        let server = Server::start().await;
        let mut client = server.client().await;
        client.change(file(ROOT, "a", A)).await;
        let (mut model, mut history) = (Vec::new(), Vec::new());
        for _ in 0..80 {
            let count = random.usize(1..8);
            let edits = (0..count).map(|_| random_edit(&mut random, &mut model, scale)).collect();
            history.push((client.change(edits).await, model.clone()));
        }
        let server = server.restart().await;
        let mut client = server.client().await;
        for (at, model) in history {
            let context = format!("seed {seed}, version {}", at.version);
            assert!(client.content(&at, A).await == model, "{context}");
            let start = random.usize(..=model.len());
            let part = client.read(&at, A, start as u64..model.len() as u64 + 9).await.unwrap();
            assert!(part == [&model[start..], &[0; 9]].concat(), "{context}");

            let (mut holes, mut mapped) = (model, 0);
            for range in client.map(&at, A, 0).await {
                holes[range.start as usize..range.end as usize].fill(0);
                mapped += range.end - range.start;
            }
            assert!(holes.iter().all(|&byte| byte == 0), "{context}");
            assert_eq!(client.inode(&at, A).await.unwrap().data_bytes, mapped, "{context}");
        }
    }
}

#[tokio::test]
async fn very_many_tiny_writes_in_one_commit_are_kept() {
    let server = Server::start().await;
    let mut client = server.client().await;
    let (mut random, mut model) = (Rng::with_seed(1), vec![0; 6 << 20]);
    let mut mutations = [file(ROOT, "a", A), vec![truncate(A, 6 << 20)]].concat();
    for _ in 0..50_000 {
        let offset = random.usize(..model.len());
        model[offset] = random.u8(1..);
        mutations.push(write(A, offset as u64, &[model[offset]]));
    }
    let at = client.change(mutations).await;
    assert!(client.content(&at, A).await == model);
}

#[tokio::test]
async fn a_sparse_terabyte_is_mapped_and_truncated() {
    const TIB: u64 = 1 << 40;
    let server = Server::start().await;
    let mut client = server.client().await;
    let islands: Vec<_> = (0..20_000).map(|n| n * (TIB / 20_000)).map(|at| at..at + 3).collect();
    let writes = islands.iter().map(|island| write(A, island.start, b"abc")).collect();
    let full = client.change([file(ROOT, "a", A), writes, vec![truncate(A, TIB)]].concat()).await;
    let cut = client.change(vec![truncate(A, 2), truncate(A, TIB), append(A, b"z")]).await;

    assert_eq!(client.map(&full, A, 0).await, islands);
    assert_eq!(client.map(&cut, A, 1).await, [1..2, TIB..TIB + 1]);
    let inode = client.inode(&cut, A).await.unwrap();
    assert_eq!((inode.size, inode.data_bytes), (TIB + 1, 3));
}

#[tokio::test]
async fn damaged_data_is_an_error() {
    let server = Server::start().await;
    let mut client = server.client().await;
    let data = noise(1, 1 << 20);
    let at = client.change([file(ROOT, "a", A), vec![write(A, 0, &data)]].concat()).await;
    eventually("the pack is kept", || server.files("packs").len() == 1).await;
    let path = server.files("packs").remove(0);
    let pack = std::fs::File::options().write(true).open(&path).unwrap();

    pack.write_all_at(b"damage", 500_000).unwrap();
    assert_eq!(client.read(&at, A, 0..1 << 20).await.unwrap_err().code(), Code::DataLoss);
    assert_eq!(client.read(&at, A, 0..4096).await.unwrap(), data[..4096]);
    assert_eq!(client.list(&at, ROOT, 9).await[0].content, None);
    pack.set_len(4100).unwrap();
    assert_eq!(client.read(&at, A, 0..1).await.unwrap_err().code(), Code::DataLoss);
    std::fs::remove_file(path).unwrap();
    assert_eq!(client.read(&at, A, 0..1).await.unwrap_err().code(), Code::DataLoss);
}
