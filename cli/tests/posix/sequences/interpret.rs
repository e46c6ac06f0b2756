//! Runs one transaction's calls, and prints the tree, each result, and the tree again.
//!
//! A line is a system call, one of [`COMPOSITE_CALLS`] or the end of the run. After `child`, it
//! runs in a forked process.

use std::collections::HashMap;
use std::{env, fs, process};

use nix::errno::Errno;
use nix::sys::stat::{FileStat, Mode, umask};

use super::arguments::{Argument, call_number, digest, number};
use super::kernel::{self, Mapping};
use super::observe::{self, Status};

pub const COMPOSITE_CALLS: [&str; 7] =
    ["list", "map", "remap", "unmap", "load", "store", "map_privately"];

pub extern "C" fn run_if_asked() {
    let (Ok(file), Ok(root)) = (env::var("SEQUENCE_FILE"), env::var("SEQUENCE_ROOT")) else {
        return;
    };
    let calls = fs::read_to_string(file).unwrap();
    umask(Mode::from_bits_truncate(0o022));
    // Relative paths must never start anywhere else.
    if env::set_current_dir(&root).is_ok() {
        observe::print_tree(&root);
        let mut interpreter = Interpreter { root: &root, mappings: HashMap::new() };
        for line in calls.lines().filter(|line| !super::is_boundary(line)) {
            match line.strip_prefix("child ") {
                Some(line) => kernel::in_child(|| interpreter.run(line)),
                None => interpreter.run(line),
            }
        }
        observe::print_tree(&root);
        // The transaction ends with these still in place.
        std::mem::forget(interpreter);
    }
    process::exit(calls.ends_with("abort").into())
}

struct Interpreter<'a> {
    root: &'a str,
    mappings: HashMap<i64, Mapping>,
}

impl Interpreter<'_> {
    fn run(&mut self, line: &str) {
        let mut words = line.split(' ');
        let name = words.next().unwrap();
        let result = match COMPOSITE_CALLS.contains(&name) {
            true => self.composite(name, &words.map(number).collect::<Vec<_>>()),
            false => {
                system_call(name, words.map(|word| Argument::parse(word, self.root)).collect())
            }
        };
        match result {
            Ok(shown) => println!("{line} = ok {}", shown.replace(self.root, "ROOT")),
            Err(errno) => println!("{line} = {errno:?}"),
        }
    }

    fn mapping(&mut self, slot: i64) -> nix::Result<&mut Mapping> {
        self.mappings.get_mut(&slot).ok_or(Errno::UnknownErrno)
    }

    fn composite(&mut self, name: &str, numbers: &[i64]) -> nix::Result<String> {
        let range = |start: i64, len: i64| start as usize..(start + len) as usize;
        let map = |fd: i64, offset: i64, len: i64, protection: i64, flags| {
            Mapping::new(fd as i32, offset as usize, len as usize, protection as i32, flags)
        };
        match (name, numbers) {
            ("list", &[fd, room]) => return observe::list(fd, room),
            ("map", &[slot, fd, offset, len, protection]) => {
                self.mappings.insert(slot, map(fd, offset, len, protection, libc::MAP_SHARED)?);
            }
            ("remap", &[slot, len]) => self.mapping(slot)?.resize(len as usize)?,
            ("unmap", &[slot]) => drop(self.mappings.remove(&slot)),
            ("load", &[slot, at, len]) => {
                return Ok(digest(self.mapping(slot)?.bytes(range(at, len))));
            }
            ("store", &[slot, at, len, seed]) => {
                let mapping = self.mapping(slot)?;
                if !mapping.is_writable {
                    return Err(Errno::UnknownErrno);
                }
                fastrand::Rng::with_seed(seed as u64).fill(mapping.bytes(range(at, len)));
                mapping.touch();
            }
            // Whether later writes show in a private mapping is unspecified, so none is kept.
            ("map_privately", &[fd, offset, len]) => {
                let protection = (libc::PROT_READ | libc::PROT_WRITE).into();
                let mut mapping = map(fd, offset, len, protection, libc::MAP_PRIVATE)?;
                mapping.bytes(range(len / 3, len / 3)).fill(7);
                return Ok(digest(mapping.bytes(range(0, len))));
            }
            _ => panic!("{name} does not take {numbers:?}"),
        }
        Ok(String::new())
    }
}

/// Whether the result may differ between any two file systems.
fn is_unspecified(name: &str, arguments: &mut [Argument]) -> bool {
    let status = |fd: &mut Argument| kernel::status(fd.value() as i32).ok();
    let is_directory = |file: FileStat| file.st_mode & libc::S_IFMT == libc::S_IFDIR;
    match (name, arguments) {
        ("lseek", [fd, ..]) => status(fd).is_some_and(is_directory),
        ("sendfile", [to, from, ..]) => status(from).is_some_and(|from| {
            is_directory(from) || status(to).is_some_and(|to| to.st_ino == from.st_ino)
        }),
        // The other path may well be wrong too, and then either error is right.
        ("linkat" | "renameat2", [from_directory, from, to_directory, to, ..]) => {
            is_malformed(from_directory, from) || is_malformed(to_directory, to)
        }
        _ => false,
    }
}

/// Whether a path is empty, has an overlong name, or starts at a closed descriptor.
fn is_malformed(directory: &mut Argument, path: &Argument) -> bool {
    let path = str::from_utf8(&path.bytes).unwrap().trim_end_matches('\0');
    let fd = path.strip_prefix("/proc/self/fd/").map_or_else(|| directory.value(), number) as i32;
    path.is_empty()
        || path.split('/').any(|name| name.len() > 255)
        || fd != libc::AT_FDCWD && kernel::status(fd).is_err()
}

fn system_call(name: &str, mut arguments: Vec<Argument>) -> nix::Result<String> {
    if is_unspecified(name, &mut arguments) {
        return Err(Errno::UnknownErrno);
    }
    let result = kernel::call(call_number(name), &mut arguments)?;
    let filled = |index: usize| &arguments[index].bytes[..result as usize];
    Ok(match name {
        "fstat" => Status::from_stat(&arguments[1].bytes).describe(),
        "newfstatat" => Status::from_stat(&arguments[2].bytes).describe(),
        "statx" => Status::from_statx(&arguments[4].bytes).describe(),
        "getcwd" => filled(0).escape_ascii().to_string(),
        "readlinkat" => filled(2).escape_ascii().to_string(),
        "listxattr" => observe::attribute_names(filled(1)).join(" "),
        _ => format!("{result}{}", arguments.iter().map(Argument::output).collect::<String>()),
    })
}
