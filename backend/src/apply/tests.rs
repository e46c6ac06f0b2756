use faasfs_proto::limits::{INO_LIMIT, MAX_FILE_BYTES, MAX_LINKS, MAX_XATTR_TOTAL_BYTES};
use faasfs_proto::wire::Mutation;

use super::*;
use crate::fixture::Fixture;
use crate::fixture::mutations::*;

const NEW: u64 = 200_000;

/// `/a/b/c`, of which `c` is a file.
fn tree() -> Fixture {
    let fixture = Fixture::new();
    let setup = [folder(ROOT, "a", A), folder(A, "b", B), file(B, "c", C), vec![append(C, b"x")]];
    fixture.commit(setup.concat()).unwrap();
    fixture
}

fn counts(fixture: &Fixture, ino: u64) -> (u32, u64) {
    fixture.inode(ino).map(|inode| (inode.nlink, inode.size)).unwrap()
}

#[test]
fn a_bad_commit_is_refused_and_leaves_no_trace() {
    let fixture = tree();
    let head = fixture.volume.tip().head.clone();
    let island = [folder(NEW + 1, "x", NEW), vec![bind(NEW, "y", NEW + 1)]].concat();
    for (mutations, cause) in [
        (vec![bind(ROOT, "x", NEW)], "does not exist"),
        (vec![create(NEW, FileKind::Regular)], "never given a name"),
        ([file(ROOT, "x", NEW), file(ROOT, "y", NEW)].concat(), "created twice"),
        (vec![bind(ROOT, "a", 0), bind(B, "a", A)], "cycle"),
        (vec![bind(A, "b", 0), bind(B, "b", B)], "cycle"),
        ([vec![create(NEW + 1, FileKind::Directory)], island].concat(), "cycle"),
        (vec![bind(ROOT, "x", B)], "2 names"),
        (vec![bind(B, "x", ROOT)], "root"),
        (vec![bind(A, "b", 0)], "not empty"),
        (file(A, "b", NEW), "not empty"),
        ([vec![bind(A, "b", 0), bind(B, "c", 0)], file(B, "x", NEW)].concat(), "not empty"),
        (vec![bind(C, "x", C)], "not a directory"),
        (vec![write(A, 0, b"x")], "not a regular file"),
        (vec![truncate(A, 0)], "not a regular file"),
        (vec![bind(ROOT, "..", C)], "not a valid name"),
        (vec![bind(ROOT, "x/\n", C)], r#""x/\n" is not a valid name"#),
        (vec![bind(ROOT, &"n".repeat(256), C)], "not a valid name"),
        (file(ROOT, "x", 5), "outside"),
        (file(ROOT, "x", INO_LIMIT), "outside"),
        (vec![create(NEW, FileKind::Symlink), bind(ROOT, "x", NEW)], "target"),
        (vec![chmod(C, 0o40755)], "permission bits"),
        (vec![set_xattr(C, vec![0; MAX_XATTR_TOTAL_BYTES])], "xattrs"),
        (vec![write(C, u64::MAX, b"x")], "larger than"),
        (vec![truncate(C, MAX_FILE_BYTES), append(C, b"x")], "larger than"),
        ((0..MAX_LINKS).map(|n| bind(ROOT, &n.to_string(), C)).collect(), "65001 names"),
        (vec![Mutation { ino: C, change: None }], "unknown kind"),
    ] {
        match fixture.commit(mutations) {
            Err(Rejection::Error(CallError::Invalid(message))) => {
                assert!(message.contains(cause), "{message} does not say {cause}");
            }
            other => panic!("{cause}: {other:?}"),
        }
    }
    assert_eq!(fixture.volume.store.head(fixture.volume.id).unwrap(), head);
}

#[test]
fn counts_and_places_follow_the_bindings() {
    let fixture = tree();
    assert_eq!([ROOT, A, B, C].map(|ino| counts(&fixture, ino)), [(3, 1), (3, 1), (2, 1), (1, 1)]);
    // Parent and child change places, which passes through a cycle on the way.
    let swap = vec![bind(B, "up", A), bind(ROOT, "a", B), bind(A, "b", C)];
    fixture.commit(swap).unwrap();
    assert_eq!([ROOT, A, B, C].map(|ino| counts(&fixture, ino)), [(3, 1), (2, 1), (3, 2), (2, 1)]);
    let place = |ino| fixture.inode(ino).map(|inode| (inode.parent, inode.name));
    assert_eq!([A, B].map(place), [Some((B, "up".into())), Some((ROOT, "a".into()))]);
}

#[test]
fn a_removed_tree_goes_with_its_data() {
    let fixture = tree();
    fixture.commit(vec![bind(ROOT, "a", 0), bind(B, "c", 0), bind(A, "b", 0)]).unwrap();
    assert_eq!([A, B, C].map(|ino| fixture.inode(ino)), [None, None, None]);
    assert_eq!(counts(&fixture, ROOT), (2, 0));
    let chunks = |version| fixture.volume.view(Version(version)).chunks(C, 0..1).unwrap().len();
    assert_eq!([1, 2].map(chunks), [1, 0]);
}

#[test]
fn a_scratch_file_leaves_nothing() {
    let fixture = tree();
    let scratch = [file(ROOT, "x", NEW), vec![append(NEW, b"x"), bind(ROOT, "x", 0)]];
    fixture.commit(scratch.concat()).unwrap();
    assert_eq!(fixture.volume.recent(Version(1), fixture.volume.newest())[0].changes, []);
}

#[test]
fn derived_fields_from_the_client_are_ignored() {
    let fixture = tree();
    let link = Inode { mode: 0o120777, symlink_target: "to".into(), ..Inode::default() };
    let claimed = Inode { ino: 9, nlink: 9, size: 9, data_bytes: 9, parent: 9, ..link.clone() };
    let change = Some(faasfs_proto::wire::mutation::Change::Create(claimed));
    fixture.commit(vec![Mutation { ino: NEW, change }, bind(ROOT, "x", NEW)]).unwrap();
    assert_eq!(
        fixture.inode(NEW),
        Some(Inode {
            ino: NEW,
            nlink: 1,
            size: 2,
            first_parent: ROOT,
            first_name: "x".into(),
            ..link
        })
    );
}
