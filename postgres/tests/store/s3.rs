//! Packs in moto's S3, behind a relay that spoils requests.

use std::sync::Arc;
use std::time::Duration;

use faasfs_postgres::{OpenError, Options, open_with};
use faasfs_store::conformance::fixture::{Volume, commit, noise};
use faasfs_store::conformance::{blobs, volumes};
use faasfs_store::{BlobId, PackId, Store, StoreError, StoredCommit};
use faasfs_test_servers::{Database, S3};

use crate::relay::{Fault, Relay};
use crate::{assert_says, options};

fn open(
    database: &Database,
    port: u16,
    blobs: Option<&str>,
    mut options: Options,
) -> Result<Arc<dyn Store>, OpenError> {
    options.environment.extend(S3::variables(port));
    open_with(&database.url, blobs, options)
}

fn write(volume: &Volume, data: &[u8]) -> BlobId {
    let pack = volume.stage(data);
    volume.commit(StoredCommit { packs: vec![pack], ..commit([]) });
    volume.store.release_pack(pack).unwrap();
    BlobId::Pack(pack)
}

#[test]
#[ignore = "needs PostgreSQL and moto"]
fn packs_conform_and_leave_the_bucket_when_nothing_needs_them() {
    let s3 = S3::start().unwrap();
    for case in [
        blobs::spans_give_exactly_their_bytes,
        blobs::a_released_pack_stays_only_if_a_commit_named_it,
        blobs::only_dead_data_is_removed,
        volumes::a_deleted_volume_frees_its_name_and_nothing_else,
    ] {
        let database = Database::create().unwrap();
        let open = |grace| open(&database, s3.port, Some(S3::URL), Options { grace, ..options() });
        case(&|| open(Duration::ZERO).unwrap());
        assert_eq!(database.psql("select count(*) from faasfs.frames").unwrap(), "0");

        let (store, before) = (open(Duration::from_secs(600)).unwrap(), s3.packs().unwrap());
        store.volumes().unwrap().iter().for_each(|volume| store.delete_volume(volume).unwrap());
        store.tidy().unwrap();
        assert!(!before.is_empty() && s3.packs().unwrap() == before, "they stay for a while");
        // Twice: a staged pack that is left first becomes an orphan.
        for _ in 0..2 {
            database.psql("update faasfs.packs set due = now()").unwrap();
            store.tidy().unwrap();
        }
        assert_eq!(s3.packs().unwrap(), [""; 0]);
    }
}

#[test]
#[ignore = "needs PostgreSQL and moto"]
fn errors_slowness_and_damage_give_a_retry_or_a_clear_error() {
    let (s3, database) = (S3::start().unwrap(), Database::create().unwrap());
    let relay = Relay::start(s3.port);
    let with_patience = |milliseconds| {
        let options = Options { patience: Duration::from_millis(milliseconds), ..options() };
        Volume::open(open(&database, relay.port, Some(S3::URL), options).unwrap(), "v")
    };
    let (volume, data) = (with_patience(20_000), noise(1, 300_000));
    let read = |volume: &Volume, blob| {
        volume.store.forget_cached();
        volume.read(blob, 0, data.len()).inspect(|bytes| assert!(*bytes == data))
    };

    let passing = [Fault::Status(500), Fault::Status(503), Fault::LoseReply, Fault::CutAt(10)];
    relay.spoil(&passing);
    let blob = write(&volume, &data);
    assert_eq!(relay.faults_left(), 0);
    relay.spoil(&[&passing[..], &[Fault::CutAt(100_000)]].concat());
    read(&volume, blob).unwrap();
    assert_eq!(relay.faults_left(), 0);
    assert_eq!(relay.requests_of(|| drop(volume.read(blob, 1000, 200_000))), 0, "it is cached");

    let hasty = with_patience(2000);
    relay.spoil(&[Fault::Stall]);
    read(&hasty, blob).unwrap();
    relay.spoil(&[Fault::Status(503); 100]);
    assert_says(
        read(&hasty, blob),
        "cannot reach the store: cannot read s3://bucket/prefix/packs/",
    );
    relay.spoil(&[Fault::Status(403)]);
    assert_says(hasty.store.stage_pack(PackId(1), &data), "403");
    relay.spoil(&[Fault::FlipAt(100_000)]);
    assert_says(read(&volume, blob), "damaged: frame 1 of pack");
    read(&volume, blob).unwrap();

    let key = s3.packs().unwrap().remove(0);
    let object = s3.request("GET", &key, b"").unwrap();
    let other = write(&volume, &data);
    let other_key = s3.packs().unwrap().into_iter().find(|other| *other != key).unwrap();
    s3.request("PUT", &other_key, &object).unwrap();
    assert_says(read(&volume, other), "fails its checksum");
    for length in [200_000, 65_544] {
        s3.request("PUT", &key, &object[..length]).unwrap();
        assert!(matches!(read(&volume, blob), Err(StoreError::Damaged(_))));
    }
    s3.request("DELETE", &key, b"").unwrap();
    assert_says(read(&volume, blob), &format!("damaged: s3://bucket/{key} is missing"));
}

#[test]
#[ignore = "needs PostgreSQL and moto"]
fn all_backends_use_the_first_bucket_that_worked() {
    let (s3, database) = (S3::start().unwrap(), Database::create().unwrap());
    let with = |blobs| open(&database, s3.port, blobs, options());
    let early = Volume::open(with(None).unwrap(), "v");
    let in_database = write(&early, b"before");

    assert_says(with(Some("bucket/prefix")), "must be s3://BUCKET");
    assert_says(with(Some("s3://mistyped")), "NoSuchBucket");
    let first = Volume::open(with(Some("s3://bucket/prefix/")).unwrap(), "v");
    let in_bucket = write(&first, b"after");
    assert_eq!(first.read(in_database, 0, 6).unwrap(), "before");
    assert_eq!(early.read(in_bucket, 0, 5).unwrap(), "after");
    write(&early, b"learned");
    write(&Volume::open(with(None).unwrap(), "v"), b"told");
    assert_eq!(s3.packs().unwrap().len(), 3);
    assert_says(with(Some("s3://bucket/other")), "keeps its blobs in s3://bucket/prefix");

    // As if this backend's endpoint were another service, with a bucket of the same name.
    database.psql("update faasfs.settings set id = 'another'").unwrap();
    assert_says(with(None), "this is not the store's own bucket");
}
