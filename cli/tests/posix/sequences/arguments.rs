//! The words of a call.
//!
//! | Word | Meaning |
//! |---|---|
//! | `7`, `0o644`, `O_RDWR\|O_CREAT` | A number |
//! | `'d/f` | A string, in which `ROOT` is the top of the tree and `LONG` an overlong name |
//! | `data:LEN:SEED` | Random bytes |
//! | `out:LEN` | Space for a result |
//! | `words:1,2` | 64-bit numbers, which the call may change |
//! | `iov:data:1:1+data:2:2` | A vector of buffers |

use std::hash::{DefaultHasher, Hasher};

macro_rules! named {
    ($($name:ident)*) => { &[$((stringify!($name), libc::$name as i64)),*] };
}

const CALLS: &[(&str, i64)] = named! {
    SYS_openat SYS_openat2 SYS_close SYS_dup SYS_dup3 SYS_fcntl SYS_flock SYS_fsync SYS_lseek
    SYS_read SYS_write SYS_pread64 SYS_pwrite64 SYS_readv SYS_writev SYS_preadv2 SYS_pwritev2
    SYS_truncate SYS_ftruncate SYS_fallocate SYS_sendfile SYS_copy_file_range
    SYS_mkdirat SYS_mknodat SYS_symlinkat SYS_linkat SYS_unlinkat SYS_renameat2 SYS_readlinkat
    SYS_fchmod SYS_fchmodat SYS_fchownat SYS_utimensat SYS_umask SYS_faccessat2
    SYS_newfstatat SYS_fstat SYS_statx SYS_chdir SYS_fchdir SYS_getcwd
    SYS_setxattr SYS_lsetxattr SYS_fsetxattr SYS_getxattr SYS_fgetxattr SYS_listxattr
    SYS_removexattr SYS_fremovexattr
};

const CONSTANTS: &[(&str, i64)] = named! {
    O_RDONLY O_WRONLY O_RDWR O_CREAT O_EXCL O_TRUNC O_APPEND O_NONBLOCK O_CLOEXEC O_SYNC O_NOATIME
    O_DIRECTORY O_NOFOLLOW O_PATH O_TMPFILE RESOLVE_BENEATH RESOLVE_IN_ROOT RESOLVE_NO_SYMLINKS
    AT_FDCWD AT_EMPTY_PATH AT_SYMLINK_NOFOLLOW AT_SYMLINK_FOLLOW AT_REMOVEDIR AT_EACCESS
    SEEK_SET SEEK_CUR SEEK_END RWF_APPEND RWF_DSYNC RENAME_NOREPLACE RENAME_EXCHANGE
    FALLOC_FL_KEEP_SIZE FALLOC_FL_PUNCH_HOLE FALLOC_FL_ZERO_RANGE XATTR_CREATE XATTR_REPLACE
    F_GETFL F_SETFL F_GETFD F_SETFD F_DUPFD_CLOEXEC F_SETLK F_OFD_SETLK F_RDLCK F_WRLCK F_UNLCK
    LOCK_SH LOCK_EX LOCK_UN LOCK_NB PROT_READ PROT_WRITE UTIME_NOW UTIME_OMIT
    S_IFREG S_IFSOCK STATX_BASIC_STATS
};

pub fn call_names() -> impl Iterator<Item = &'static str> {
    CALLS.iter().map(|(name, _)| &name["SYS_".len()..])
}

pub fn call_number(name: &str) -> i64 {
    CALLS[call_names().position(|known| known == name).expect(name)].1
}

pub fn number(word: &str) -> i64 {
    let term = |term: &str| match CONSTANTS.iter().find(|(name, _)| *name == term) {
        Some((_, value)) => *value,
        None if term.starts_with("0o") => i64::from_str_radix(&term[2..], 8).expect(term),
        None => term.parse().expect(term),
    };
    word.split('|').map(term).fold(0, |all, bits| all | bits)
}

pub fn digest(bytes: &[u8]) -> String {
    let mut hasher = DefaultHasher::new();
    hasher.write(bytes);
    format!("{:08x}", hasher.finish() as u32)
}

#[derive(Default)]
pub struct Argument {
    number: Option<i64>,
    pub bytes: Vec<u8>,
    parts: Vec<Argument>,
    is_output: bool,
}

impl Argument {
    pub fn parse(word: &str, root: &str) -> Argument {
        let mut argument = Argument::default();
        if let Some(text) = word.strip_prefix('\'') {
            let text = text.replace("LONG", &"n".repeat(256)).replace("ROOT", root);
            argument.bytes = [text.as_bytes(), &[0]].concat();
            return argument;
        }
        match word.split_once(':') {
            Some(("data", rest)) => {
                let (len, seed) = rest.split_once(':').unwrap();
                argument.bytes = vec![0; number(len) as usize];
                fastrand::Rng::with_seed(number(seed) as u64).fill(&mut argument.bytes);
            }
            Some(("out", len)) => {
                (argument.bytes, argument.is_output) = (vec![b'?'; number(len) as usize], true);
            }
            Some(("words", words)) => {
                argument.bytes =
                    words.split(',').flat_map(|word| number(word).to_ne_bytes()).collect();
                argument.is_output = true;
            }
            Some(("iov", parts)) => {
                argument.parts = parts.split('+').map(|part| Argument::parse(part, root)).collect();
                let entry = |part: &mut Argument| [part.value(), part.bytes.len() as i64];
                let entries = argument.parts.iter_mut().flat_map(entry);
                argument.bytes = entries.flat_map(i64::to_ne_bytes).collect();
            }
            _ => argument.number = Some(number(word)),
        }
        argument
    }

    /// What goes into the call's register.
    pub fn value(&mut self) -> i64 {
        self.number.unwrap_or(self.bytes.as_mut_ptr() as i64)
    }

    /// Stands for all that the call may have written here.
    pub fn output(&self) -> String {
        match self.is_output {
            true => format!(" {}", digest(&self.bytes)),
            false => self.parts.iter().map(Argument::output).collect(),
        }
    }
}
