//! Unmodified programs give the same results on the mount as on a disk.

use std::fs;

use crate::sandbox::{Drive, Sandbox};

/// Prints every name, type, mode, link count, link target and checksum below the working directory.
const DESCRIBE_TREE: &str = r#"shopt -s globstar dotglob nullglob
    for path in **; do
        if [[ -d $path && ! -L $path ]]; then stat -c '%N %A' "$path"; continue; fi
        stat -c '%N %A %h %s' "$path"
        if [[ -f $path ]]; then cksum < "$path"; fi
    done"#;

/// Runs each step in a folder on the disk, and as a transaction of its own on the mount. The
/// output of each, and the tree after each, must agree.
fn same_as_on_disk(steps: &[&str]) {
    let sandbox = Sandbox::new();
    fs::create_dir(sandbox.work.join("disk")).unwrap();
    for step in steps.iter().flat_map(|step| [step, DESCRIBE_TREE]) {
        let script = format!("set -o pipefail; cd $1; {step}");
        let on_disk = sandbox.shell(&script).arg("bash").arg(sandbox.work.join("disk")).succeeds();
        let on_mount = sandbox.run(&script).arg("bash").arg(&sandbox.mount).succeeds();
        assert_eq!(on_mount, on_disk, "{step}");
    }
}

const MAKE_TREE: &str = "mkdir -p tree/a/b tree/empty; seq 100000 > tree/a/big; : > tree/zero
    echo text > 'tree/a/b/with space é'; echo hidden > tree/.dot; chmod 750 tree/a/big
    ln -s a/big tree/link; ln -s nowhere tree/dangling; ln tree/a/big tree/hard";

#[test]
#[ignore = "needs sqlite3; run scripts/test"]
fn the_headline_command_counts_up_with_every_default() {
    let sql = "create table if not exists t(x); insert into t values(1); select count(*) from t";
    for sandbox in [Sandbox::new(), Sandbox::unprivileged()] {
        let mut command = sandbox.faasfs(&["run", "--", "sqlite3", "/mnt/faasfs/app.db", sql]);
        command.env_remove("FAASFS_STORE").env_remove("FAASFS_MOUNT");
        assert_eq!(command.succeeds(), "1\n");
        assert_eq!(command.succeeds(), "2\n");
        assert!(sandbox.root.join(".local/share/faasfs/FORMAT").exists());
    }
}

#[test]
fn bash_redirections_and_pipelines() {
    same_as_on_disk(&[
        "echo one > f; echo two >> f; cat < f; { echo a; /bin/echo b; echo c; } > g; cat g",
        "exec 3<> f; read line <&3; echo $line; echo TWO >&3; exec 4>&3 3>&-; echo 3 >&4; cat f",
        "seq 50000 | tee copy | sort -r > sorted; head -3 sorted; wc -l < copy; (cat; cat) < g",
        "ls missing > both 2>&1 || cat both; set -C; (: > f) 2> /dev/null || echo kept; : >| g",
        "cat > here <<END\n$(cat f)\nEND\nwhile read x; do echo \"<$x>\"; done < here; echo *o*",
    ]);
}

#[test]
fn cp_mv_and_rm() {
    same_as_on_disk(&[
        MAKE_TREE,
        "cp -a tree copy; cp -r tree plain; cp tree/a/big one; cp tree/.dot one",
        "mv copy/a moved; mv one moved/big; mv -T plain tree/empty; mv -T moved tree 2>&1 || true",
        "mv moved $W/outside; mv $W/outside back; cp -a back $W/kept; cat $W/kept/big; rm -r $W/kept",
        "rmdir tree 2>&1 || true; rm -r tree copy; ls -A",
    ]);
}

#[test]
fn ls_long() {
    // A folder's own size, and the block totals, differ between any two file systems.
    same_as_on_disk(&[
        MAKE_TREE,
        "shopt -s globstar dotglob; touch -h -d '2020-02-03 04:05:06.789' tree/**",
        "cd tree; ls -ld --full-time a/big a/b/* .dot dangling hard link zero; ls -AFR",
        "ls -lA --full-time tree/a/b | tail -n +2; ls -l tree | tail -n +2 | cut -c 1-10",
    ]);
}

#[test]
#[ignore = "needs tar; run scripts/test"]
fn tar() {
    same_as_on_disk(&[
        MAKE_TREE,
        "tar --sort=name --mtime=@1000000000 -cf tree.tar tree; tar -tvf tree.tar",
        "mkdir out; tar -C out -xf tree.tar; tar -C out -df tree.tar; stat -c %Y out/tree/*",
        "mkdir piped; tar -c tree | tar -x -C piped; tar -C out -xf tree.tar",
    ]);
}

#[test]
#[ignore = "needs sqlite3; run scripts/test"]
fn sqlite() {
    same_as_on_disk(&[
        "sqlite3 db 'create table t(n integer primary key, s); create index i on t(s);
            insert into t select value, printf(\"%0200d\", value) from generate_series(1, 20000)'",
        "sqlite3 db 'begin; delete from t; rollback; update t set s = n where n % 7 = 0;
            select count(*), sum(length(s)) from t'",
        "sqlite3 db 'delete from t where n > 500; vacuum; pragma integrity_check' '.backup copy'",
    ]);
}

#[test]
#[ignore = "needs python3; run scripts/test"]
fn python() {
    same_as_on_disk(&[
        MAKE_TREE,
        r#"python3 -B - <<'END'
import concurrent.futures, errno, os, pathlib, shutil, subprocess, tempfile

shutil.copytree("tree", "copy", symlinks=True)
print(sorted((top, sorted(dirs), sorted(files)) for top, dirs, files in os.walk("copy")))
with open("sparse", "w+b") as f:
    f.seek(10000); f.write(b"end"); f.truncate(10002); f.seek(-4, os.SEEK_END); print(f.read())
with tempfile.NamedTemporaryFile(dir=".", delete=False) as f:
    f.write(b"VALUE = 42\n")
os.replace(f.name, "module.py")
with concurrent.futures.ThreadPoolExecutor(8) as pool:
    print(sum(pool.map(lambda n: pathlib.Path(f"t{n}").write_text("x" * n), range(64))))
with open("child", "w") as f:
    subprocess.run(["ls"], cwd="tree/a", stdout=f, check=True)
for call, path in [(os.mkdir, "tree"), (os.rmdir, "tree"), (open, "tree"), (open, "child/x")]:
    try:
        call(path)
    except OSError as error:
        print(errno.errorcode[error.errno])
shutil.rmtree("tree")
END"#,
        "python3 -B -c 'import module; print(module.VALUE, open(\"child\").read())'",
    ]);
}

#[test]
fn a_gibibyte_goes_in_and_out_through_a_small_cache() {
    let sandbox = Sandbox::new();
    let script = "set -o pipefail; export FAASFS_CACHE_SIZE=64M
        head -c 1G /dev/urandom > original
        faasfs run -- cp original $M/file
        faasfs run -- cmp original $M/file
        faasfs run -- stat -c %s $M/file";
    assert_eq!(sandbox.shell(script).succeeds(), "1073741824\n");
}
