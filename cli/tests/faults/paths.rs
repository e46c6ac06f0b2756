//! Random paths through a maze of symlinks that spans the mount and the host lead where the kernel
//! would take them. The kernel's turn comes first, with a real folder at the mount's path.

use std::fs::{self, File};
use std::os::fd::AsFd;
use std::os::unix::fs::{MetadataExt, symlink};
use std::path::{Path, PathBuf};
use std::{env, io};

use fastrand::Rng;
use nix::fcntl::{AT_FDCWD, OFlag, openat};
use nix::sys::stat::{Mode, UtimensatFlags, utimensat};
use nix::sys::time::TimeSpec;

use crate::sandbox::{Drive, Sandbox};
use crate::{AS_PROGRAM, as_program, seeds};

const DIRECTORIES: [&str; 4] = ["", "d", "d/d", "e"];
const LINKS: [&str; 3] = ["x", "y", "z"];
const QUERIES: usize = 1500;
/// What the maze holds is known by its modification time, which is below this.
const MAX_TAG: i64 = 1000;

struct Maze {
    /// The mount, and a folder on the host.
    tops: [PathBuf; 2],
    random: Rng,
}

impl Maze {
    fn path(&mut self, most_parts: usize) -> String {
        let [mount, host] = self.tops.each_ref().map(|top| top.display().to_string());
        let mut path = match self.random.u8(..12) {
            0..3 => format!("{mount}/"),
            3 | 4 => format!("{host}/"),
            5 => format!("{host}/../../mnt/./faasfs//"),
            6 => format!("{mount}/../../work/maze/"),
            _ => String::new(),
        };
        let long = "n".repeat(self.random.usize(255..257));
        let usual = ["d", "d", "d", "e", "x", "y", "z", "f", ".", "..", ".."];
        let rare = ["../faasfs", "../../mnt", "faasfs", "../../work/maze", "missing", "", &long];
        let parts = (0..self.random.usize(1..=most_parts)).map(|_| {
            let choices = if self.random.u8(..8) == 0 { &rare[..] } else { &usual };
            choices[self.random.usize(..choices.len())]
        });
        let parts = parts.collect::<Vec<_>>().join("/");
        // An empty first part would start at the host's root.
        path +=
            if path.is_empty() && (parts.is_empty() || parts.starts_with('/')) { "." } else { "" };
        path + &parts + ["", "", "", "", "/", "/."][self.random.usize(..6)]
    }

    fn build(&mut self) {
        let mut planted = Vec::new();
        for top in self.tops.clone() {
            for directory in DIRECTORIES.map(|name| top.join(name)) {
                fs::create_dir_all(&directory).unwrap();
                fs::write(directory.join("f"), "").unwrap();
                for link in LINKS {
                    symlink(self.path(2), directory.join(link)).unwrap();
                }
                planted.extend(LINKS.iter().chain(&["f", "."]).map(|name| directory.join(name)));
            }
        }
        for (tag, path) in (0..).zip(planted) {
            let time = &TimeSpec::new(tag, 0);
            utimensat(AT_FDCWD, &path, time, time, UtimensatFlags::NoFollowSymlink).unwrap();
        }
    }

    /// Only looks, since a path may lead anywhere on the host.
    fn ask(&mut self) {
        let top = &self.tops[self.random.usize(..2)];
        let start = top.join(DIRECTORIES[self.random.usize(..DIRECTORIES.len())]);
        let (path, base) = (self.path(4), File::open(&start).unwrap());
        env::set_current_dir(&start).unwrap();
        let tag = |found: fs::Metadata| (found.mode() >> 12, found.mtime().min(MAX_TAG));
        let open = |flags| {
            let opened = openat(base.as_fd(), &*path, flags | OFlag::O_CLOEXEC, Mode::empty())?;
            File::from(opened).metadata().map(tag)
        };
        fn show<T: std::fmt::Debug>(result: io::Result<T>) -> String {
            format!("{:?}", result.map_err(|error| error.raw_os_error()))
        }
        let answers = [
            show(fs::metadata(&path).map(tag)),
            show(fs::symlink_metadata(&path).map(tag)),
            show(fs::read_link(&path)),
            show(fs::canonicalize(&path)),
            show(open(OFlag::O_RDONLY)),
            show(open(OFlag::O_PATH | OFlag::O_NOFOLLOW)),
            show(open(OFlag::O_DIRECTORY | OFlag::O_NOFOLLOW)),
            show(env::set_current_dir(&path).and_then(|()| env::current_dir())),
        ];
        println!("from {start:?}, {path:?}: {}", answers.join(" "));
    }
}

#[test]
fn paths_lead_where_the_kernel_would_take_them() {
    if let Ok(seed) = env::var(AS_PROGRAM) {
        let variable = |name| PathBuf::from(env::var(name).unwrap());
        let tops = [variable("M"), variable("W").join("maze")];
        let mut maze = Maze { tops, random: Rng::with_seed(seed.parse().unwrap()) };
        maze.build();
        return (0..QUERIES).for_each(|_| maze.ask());
    }
    for seed in seeds(2) {
        let (sandbox, program) = (Sandbox::new(), as_program(seed));
        let answers = |output: String| {
            fs::remove_dir_all(sandbox.work.join("maze")).unwrap();
            let lines = output.lines().filter_map(|line| line.split_once("from "));
            lines.map(|(_, answer)| answer.to_owned()).collect::<Vec<_>>()
        };
        let expected = answers(sandbox.command(&program[0]).args(&program[1..]).succeeds());
        let successes = expected.iter().filter(|line| line.contains(": Ok")).count();
        assert!(expected.len() == QUERIES && successes > QUERIES / 10, "{successes}");
        // Every other time the host keeps files at the mount's path, which must stay hidden.
        if seed % 2 == 0 {
            fs::remove_dir_all(sandbox.mount.parent().unwrap()).unwrap();
        } else {
            spoil_tags(&sandbox, &sandbox.mount);
        }
        let found = answers(sandbox.faasfs(&["run", "--"]).args(&program).succeeds());
        assert_eq!(found.len(), QUERIES);
        let wrong = expected.iter().zip(&found).filter(|(expected, found)| expected != found);
        let wrong = wrong.map(|(expected, found)| format!("kernel {expected}\nfaasfs {found}\n"));
        let wrong: Vec<_> = wrong.collect();
        assert!(
            wrong.is_empty(),
            "seed {seed}: {} differ\n{}",
            wrong.len(),
            wrong[..wrong.len().min(5)].concat()
        );
    }
}

fn spoil_tags(sandbox: &Sandbox, top: &Path) {
    sandbox.shell(&format!("touch -hc {top:?}/{{.,d,d/d,e}}/{{.,*}}")).succeeds();
}
