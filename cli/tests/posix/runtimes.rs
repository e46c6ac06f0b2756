//! Language runtimes and SQLite, working on the mount.

use crate::twin::{same_output, same_output_and_tree};

#[test]
#[ignore = "needs perl; run scripts/test"]
fn perl() {
    same_output_and_tree(&[
        r#"perl - <<'END'
use strict; use Fcntl; use File::Copy; use File::Find; use File::Path 'make_path'; use SDBM_File;
make_path 'lib/Deep';
open my $module, '>', 'lib/Deep/Thought.pm' or die; print $module 'sub answer { 42 } 1'; close $module;
copy 'lib/Deep/Thought.pm', 'copy' or die;
tie my %table, 'SDBM_File', 'table', O_RDWR | O_CREAT, 0644 or die;
$table{$_} = $_ ** 2 for 1 .. 500;
find { wanted => sub { print "$File::Find::name\n" }, preprocess => sub { sort @_ } }, '.';
mkdir 'many'; open my $file, '>', "many/$_" or die for 1 .. 2500;
opendir my $folder, 'many' or die;
for (1, 2) { print scalar(() = readdir $folder), "\n"; rewinddir $folder }
END"#,
        r"perl -Ilib -MDeep::Thought -le 'print answer()'; perl -i.old -pe s/42/43/ copy; rm -r many",
    ]);
}

#[test]
#[ignore = "needs node; run scripts/test"]
fn node() {
    same_output_and_tree(&[
        r#"mkdir -p node_modules/answer; echo 'module.exports = 42' > node_modules/answer/index.js
cat > main.js <<'END'
const fs = require('fs'), { pipeline } = require('stream/promises'), { execFileSync } = require('child_process');
const net = require('net'), { once } = require('events');
(async () => {
  await fs.promises.mkdir('a/b', { recursive: true });
  await Promise.all([...Array(200).keys()].map(n => fs.promises.writeFile(`a/b/${n}`, 'x'.repeat(n * 50))));
  await pipeline(fs.createReadStream('a/b/199'), fs.createWriteStream('streamed'));
  fs.copyFileSync('streamed', 'copied'); fs.symlinkSync('a/b', 'link'); fs.cpSync('a', 'c', { recursive: true });
  console.log(require('answer'), fs.statSync('copied').size, fs.realpathSync.native('link'), __filename);
  console.log(fs.readdirSync('.', { withFileTypes: true }).map(entry => entry.name + entry.isDirectory()));
  console.log(execFileSync('wc', ['-c', '7'], { cwd: 'link' }).toString());
  const server = net.createServer(peer => peer.end('hello')).listen('socket');
  console.log(`${await once(net.connect('socket'), 'data')}`);
  server.close(); fs.rmSync('a', { recursive: true });
})();
END"#,
        "node main.js",
    ]);
}

#[test]
#[ignore = "needs a JDK; run scripts/test"]
fn java() {
    same_output(&[
        r#"cat > Main.java <<'END'
import static java.nio.file.StandardOpenOption.*;
import java.nio.channels.FileChannel;
import java.nio.file.*;

public class Main {
    public static void main(String[] arguments) throws Exception {
        Path data = Files.createDirectories(Path.of("a/b")).resolve("data");
        try (var file = FileChannel.open(data, CREATE, READ, WRITE); var lock = file.lock();
             var copy = FileChannel.open(Path.of("copy"), CREATE, WRITE)) {
            file.map(FileChannel.MapMode.READ_WRITE, 0, 6).put("mapped".getBytes());
            file.transferTo(0, 6, copy);
        }
        Files.move(Files.copy(data, Path.of("new"), StandardCopyOption.COPY_ATTRIBUTES), Path.of("a/moved"));
        Files.walk(Path.of("a")).sorted().forEach(System.out::println);
        System.out.println(Files.readString(Path.of("copy")) + " " + data.toRealPath());
        System.out.write(new ProcessBuilder("cat", "a/moved").start().getInputStream().readAllBytes());
    }
}
END
        javac -d classes Main.java; jar -cfe main.jar Main -C classes ."#,
        "java -Djava.io.tmpdir=$M -jar main.jar",
        "cat a/b/data",
    ]);
}

#[test]
#[ignore = "needs a JDK; run scripts/test"]
fn java_finds_the_file_system_of_a_file() {
    same_output(&[
        r#"echo 'class Main { public static void main(String[] arguments) throws Exception {
            var store = java.nio.file.Files.getFileStore(java.nio.file.Path.of("Main.java"));
            System.out.println(store.getUsableSpace() > 0 && !store.isReadOnly());
        } }' > Main.java; java Main.java"#,
    ]);
}

#[test]
#[ignore = "needs python3; run scripts/test"]
fn python_threads_children_and_signal_handlers() {
    same_output_and_tree(&[r#"python3 -B - <<'END'
import ctypes, multiprocessing, os, pathlib, signal, subprocess, threading

def square(number):
    return pathlib.Path(f"square{number}").write_text(str(number ** 2))

with multiprocessing.Pool(3) as pool:
    print(pool.map(square, range(20)))
thread = threading.Thread(target=square, args=[99])
thread.start(); thread.join()
os.mkdir("d")
with open("log", "w", buffering=1) as log:
    print("before", file=log)
    subprocess.run(["pwd"], stdout=log, cwd="d", check=True)
    print("after", os.getcwd(), file=log)
os.closerange(50, 1 << 20)
signal.signal(signal.SIGALRM, lambda *_: os.stat("log"))
signal.setitimer(signal.ITIMER_REAL, 0.001, 0.001)
print(sum(os.stat("square99").st_size for _ in range(5000)))
signal.setitimer(signal.ITIMER_REAL, 0)
libc = ctypes.CDLL(None, use_errno=True)
print(libc.unlink(None), ctypes.get_errno(), libc.syscall(21, b"log", os.R_OK), flush=True)
os.sendfile(1, os.open("log", os.O_RDONLY), 0, 6)
END"#]);
}

#[test]
#[ignore = "needs sqlite3; run scripts/test"]
fn sqlite_in_wal_mode() {
    same_output(&[
        "sqlite3 db 'pragma journal_mode = wal; create table t(writer, n, padding)'",
        r#"for writer in 1 2 3 4; do
               for n in {1..50}; do echo "insert into t values($writer, $n, zeroblob(3000));"; done |
                   sqlite3 -bail -cmd '.timeout 60000' db &
               writers+=($!)
           done
           for writer in ${writers[@]}; do wait $writer; done; sqlite3 db 'select count(*), sum(n) from t'; ls"#,
        // The writer is killed, so its log is still there at the commit.
        "{ sqlite3 db 'delete from t where writer = 2' '.shell kill -9 $PPID' || ls; } 2> /dev/null",
        "sqlite3 db 'pragma mmap_size = 100000000; select count(*) from t; pragma integrity_check;
            pragma wal_checkpoint(truncate); vacuum; select sum(writer) from t'; ls",
    ]);
}
