//! Each kind of fault in a tree, written straight to the store, is found.

use faasfs_proto::wire::Inode;
use prost::Message;

use super::*;
use crate::fixture::mutations::*;
use crate::fixture::{Fixture, load};
use crate::store::{CommitId, Group, Head, Rows, StoredCommit, encode_numbers};
use crate::view::{chunk_key, entry_key, inode_key};

const DIRECTORY: u64 = B;

fn problems_after(damage: impl Fn(&Fixture) -> Rows) -> String {
    let fixture = Fixture::new();
    let tree = [folder(ROOT, "d", DIRECTORY), file(DIRECTORY, "a", A), vec![append(A, b"data")]];
    fixture.commit(tree.concat()).unwrap();
    let (store, head, version) =
        (&fixture.volume.store, fixture.volume.tip().head.clone(), Version(2));
    let (rows, log_pages) = (damage(&fixture), log::encode(Default::default(), &[]));
    let commit = StoredCommit {
        version,
        id: CommitId::default(),
        rows,
        log_pages,
        small_blobs: vec![],
        packs: vec![],
    };
    let group = Group { commits: vec![commit], ..Group::default() };
    store
        .append(fixture.volume.id, &Head { version, appends: head.appends + 1, ..head }, group, 0)
        .unwrap();
    let mut problems = Vec::new();
    check(&load(store.clone()), &mut |progress| {
        problems.extend(progress.problems);
        true
    })
    .unwrap();
    problems.join("\n")
}

#[test]
fn every_fault_is_found_and_named() {
    assert_eq!(problems_after(|_| Rows::new()), "");
    type Edit = fn(&mut Inode);
    let edits: [(u64, Edit, &str); 6] = [
        (A, |inode| inode.nlink = 2, "has 1 names, but a link count of 2"),
        (A, |inode| inode.size = 1, "\"/d/a\": it has data past its end"),
        (A, |inode| inode.data_bytes = 1, "not as much as its inode says"),
        (DIRECTORY, |inode| inode.size = 2, "\"/d\": its size is not"),
        (DIRECTORY, |inode| inode.nlink = 3, "does not match its subdirectories"),
        (DIRECTORY, |inode| inode.parent = DIRECTORY, "another place"),
    ];
    for (ino, edit, expected) in edits {
        let found = problems_after(|fixture| {
            let mut inode = fixture.inode(ino).unwrap();
            edit(&mut inode);
            Rows::from([(inode_key(ino), Some(inode.encode_to_vec().into()))])
        });
        assert!(found.contains(expected), "{expected} in {found}");
    }
    let missing_data = crate::store::Span {
        blob: crate::store::BlobId::Small { version: Version(2), index: 0 },
        offset: 0,
        len: 4,
    };
    let rows = [
        (inode_key(A), None, "is missing"),
        (entry_key(DIRECTORY, "a".into()), None, "2 can be reached"),
        (
            entry_key(DIRECTORY, "loop".into()),
            Some(encode_numbers([DIRECTORY]).into()),
            "\"/d/loop\"",
        ),
        (entry_key(ROOT, "twin".into()), Some(encode_numbers([A]).into()), "4 can be reached"),
        (
            chunk_key(A, 0),
            Some(Chunk { pieces: vec![Piece { at: 0, span: missing_data }] }.encode()),
            "\"/d/a\" in version 2: file data is missing",
        ),
    ];
    for (key, value, expected) in rows {
        let found = problems_after(|_| Rows::from([(key.clone(), value.clone())]));
        assert!(found.contains(expected), "{expected} in {found}");
    }
}
