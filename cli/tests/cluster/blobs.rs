//! Large extents in S3.

use faasfs_test_servers::{Database, S3};

use crate::{Backend, Drive, Sandbox, serve};

#[test]
#[ignore = "needs PostgreSQL and moto"]
fn large_writes_go_to_the_bucket_and_a_missing_object_is_an_error() {
    let (sandbox, database, s3) =
        (Sandbox::new(), Database::create().unwrap(), S3::start().unwrap());
    let start = |options: &[&str]| {
        Backend::run(serve(&sandbox, &database.url).args(options).envs(S3::variables(s3.port)))
    };
    let writer = start(&["--blobs", S3::URL]);
    writer.script(&sandbox, "echo small > $M/small").succeeds();
    assert_eq!(s3.packs().unwrap().len(), 0);
    writer.script(&sandbox, "head -c 6M /dev/urandom > $W/big; cp $W/big $M").succeeds();
    let packs = s3.packs().unwrap();
    assert_eq!(packs.len(), 2);

    let warm = start(&[]);
    warm.script(&sandbox, "cmp $W/big $M/big").succeeds();
    s3.request("DELETE", &packs[0], b"").unwrap();
    warm.script(&sandbox, "cmp $W/big $M/big").succeeds();

    let cold = start(&[]);
    let failed = cold.script(&sandbox, "cat $M/big > /dev/null").start().finish();
    assert!(!failed.status.success(), "{failed:?}");
    assert!(failed.stderr.contains(&format!("{} is missing", packs[0])), "{failed:?}");
    assert_eq!(cold.script(&sandbox, "cat $M/small").succeeds(), "small\n");
    let check = sandbox.faasfs(&["check"]).args(warm.option()).start().finish();
    assert!(!check.status.success() && format!("{check:?}").contains("is missing"), "{check:?}");
}
