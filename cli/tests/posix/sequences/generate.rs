//! Makes a sequence from a seed. Few names and few descriptors are used, so that calls meet.
//!
//! No path leaves the tree: `..` only follows a name, and every symlink's target ends in a name,
//! so every name leads at least one level below the top.

use super::observe::CHOSEN_TIMES_END;

const TRANSACTIONS: usize = 4;
const CALLS_PER_TRANSACTION: usize = 200;

const FILES: &[&str] = &["f", "g", "h"];
const DIRECTORIES: &[&str] = &["d", "e"];
const SYMLINKS: &[&str] = &["l", "m"];
const NAMES: &[&str] = &["f", "g", "h", "d", "e", "l", "m"];

/// Each `<hole>` is filled at random. Lines that share `<len>` get the same one.
const DATA_CALLS: &[(u32, &str)] = &[
    (6, "close <fd>\nopenat <at> <file> O_RDWR|O_CREAT 0o644"),
    (8, "write <fd> data:<len>:<seed> <len>"),
    (8, "pwrite64 <fd> data:<len>:<seed> <len> <offset>"),
    (6, "read <fd> out:<len> <len>"),
    (6, "pread64 <fd> out:<len> <len> <offset>"),
    (2, "writev <fd> iov:data:<size>:<seed>+data:<size>:<seed>+data:<size>:<seed> 3"),
    (2, "readv <fd> iov:out:<size>+out:<size>+out:<size> 3"),
    (
        2,
        "pwritev2 <fd> iov:data:<size>:<seed>+data:<size>:<seed> 2 <-1,offset> 0 <0,RWF_APPEND,RWF_DSYNC>",
    ),
    (2, "preadv2 <fd> iov:out:<size>+out:<size> 2 <-1,offset> 0 0"),
    (3, "lseek <fd> <offset> <SEEK_SET,SEEK_SET,SEEK_CUR,SEEK_END>"),
    (3, "lseek <fd> <0,0,-1,-4096,-5000> <SEEK_SET,SEEK_CUR,SEEK_END>"),
    (3, "ftruncate <fd> <offset>"),
    (1, "truncate <file> <offset>"),
    (2, "fallocate <fd> FALLOC_FL_PUNCH_HOLE|FALLOC_FL_KEEP_SIZE <offset> <size>"),
    (2, "fallocate <fd> <0,FALLOC_FL_ZERO_RANGE>|<0,0,FALLOC_FL_KEEP_SIZE> <offset> <size>"),
    (2, "copy_file_range <fd> <position> <fd> <position> <size> 0"),
    (2, "sendfile <fd> <fd> <position> <size>"),
    (3, "fstat <fd> out:256"),
    (1, "fsync <fd>"),
];

const MAPPING_CALLS: &[(u32, &str)] = &[
    (3, "map <0,1> <fd> <0,0,0,4096,65536> <size> PROT_READ|<0,PROT_WRITE,PROT_WRITE>"),
    (1, "remap <0,1> <size>"),
    (1, "unmap <0,1>"),
    (5, "load <0,1> <0,size> <size>"),
    (5, "store <0,1> <0,size> <size> <seed>"),
    (1, "map_privately <fd> <0,4096> <size>"),
];

const DESCRIPTOR_CALLS: &[(u32, &str)] = &[
    (6, "close <fd>\nopenat <at> <file> <flags> <mode>"),
    (2, "close <fd>\nopenat <at> <any> <flags> <mode>"),
    (1, "close <fd>\nopenat <at> <directory> O_TMPFILE|<O_RDWR,O_WRONLY,O_RDWR|O_EXCL> <mode>"),
    (
        2,
        "close <fd>\nopenat2 <at> <any> words:<O_RDONLY,O_RDWR,O_PATH>,0,<0,RESOLVE_BENEATH,RESOLVE_IN_ROOT,RESOLVE_NO_SYMLINKS> 24",
    ),
    (1, "close <fd>\ndup <fd>"),
    (1, "dup3 <fd> <fd> <0,O_CLOEXEC>"),
    (1, "close <fd>\nfcntl <fd> F_DUPFD_CLOEXEC <fd>"),
    (2, "fcntl <fd> <F_GETFL,F_GETFD>"),
    (1, "fcntl <fd> F_SETFD <0,1>"),
    (1, "fcntl <fd> F_SETFL <0,O_APPEND>|<0,O_NONBLOCK>"),
    (
        4,
        "fcntl <fd> <F_SETLK,F_OFD_SETLK> words:<F_RDLCK,F_WRLCK,F_UNLCK>,<0,5,10,offset>,<0,5,-5,size>,0",
    ),
    (2, "flock <fd> <LOCK_SH,LOCK_EX,LOCK_UN>|LOCK_NB"),
];

const NAME_CALLS: &[(u32, &str)] = &[
    (5, "mkdirat <at> <directory> <0o755,0o777,mode>"),
    (2, "mknodat <at> <file> <S_IFREG,S_IFREG,S_IFSOCK>|<mode> 0"),
    (4, "symlinkat <target> <at> <symlink>"),
    (3, "linkat <at> <file,any> <at> <file> <0,AT_SYMLINK_FOLLOW>"),
    (1, "linkat AT_FDCWD '/proc/self/fd/<fd> <at> <file> AT_SYMLINK_FOLLOW"),
    (4, "unlinkat <at> <file,any> 0"),
    (2, "unlinkat <at> <directory> AT_REMOVEDIR"),
    (3, "renameat2 <at> <file> <at> <file> <rename>"),
    (3, "renameat2 <at> <directory> <at> <directory> <rename>"),
    (2, "renameat2 <at> <any> <at> <any> <rename>"),
    (2, "readlinkat <at> <symlink> out:4096 4096"),
    (3, "newfstatat <at> <any> out:256 <0,AT_SYMLINK_NOFOLLOW>"),
    (2, "statx <at> <any> <0,AT_SYMLINK_NOFOLLOW>|<0,AT_EMPTY_PATH> STATX_BASIC_STATS out:256"),
    (
        4,
        "close <7,8>\nopenat <at> <directory,'.> <O_RDONLY,O_DIRECTORY,O_PATH> 0\nlist <7,8,fd> <32,100,4096>",
    ),
    (1, "chdir <directory,'ROOT,'ROOT>"),
    (1, "fchdir <7,8>\ngetcwd out:4096 4096\nchdir <'.,'ROOT>"),
];

const ATTRIBUTE_CALLS: &[(u32, &str)] = &[
    (2, "fchmodat <at> <file,any> <mode>"),
    (2, "fchmod <fd> <mode>"),
    (1, "fchownat <at> <any> <-1,-1,1> <-1,-1,2> <0,AT_SYMLINK_NOFOLLOW>"),
    (1, "fchownat <fd> ' <-1,-1,1> <-1,-1,2> AT_EMPTY_PATH"),
    (3, "utimensat <at> <any> words:<time>,<time> <0,AT_SYMLINK_NOFOLLOW>"),
    (2, "utimensat <fd> 0 words:<time>,<time> 0"),
    (1, "umask <0,0o22,0o77,0o27>"),
    (2, "faccessat2 <at> <any> <0,1,2,4,6,7> <0,AT_EACCESS,AT_SYMLINK_NOFOLLOW>"),
    (
        3,
        "<setxattr,lsetxattr> <file,any> <attribute> data:200:<seed> <0,1,200> <0,0,XATTR_CREATE,XATTR_REPLACE>",
    ),
    (3, "fsetxattr <fd> <attribute> data:200:<seed> <0,1,200> <0,0,XATTR_CREATE,XATTR_REPLACE>"),
    (2, "getxattr <file,any> <attribute> out:200 <0,1,200>"),
    (2, "fgetxattr <fd> <attribute> out:200 <0,1,200>"),
    (1, "listxattr <any> out:4096 4096"),
    (2, "removexattr <file,any> <attribute>"),
    (2, "fremovexattr <fd> <attribute>"),
];

/// Gives most descriptors something to refer to.
const OPENING: &str = "mkdirat AT_FDCWD 'd 0o755
openat AT_FDCWD 'f O_RDWR|O_CREAT 0o644
openat AT_FDCWD 'g O_RDWR|O_CREAT 0o644
openat AT_FDCWD <file> O_RDWR|O_CREAT|<0,O_APPEND> 0o644
openat AT_FDCWD 'f <O_RDONLY,O_WRONLY|O_APPEND,O_RDWR> 0
openat AT_FDCWD '. O_RDONLY 0
openat AT_FDCWD 'd O_RDONLY 0";

pub fn sequence(seed: u64) -> Vec<String> {
    let mut generator = Generator { random: fastrand::Rng::with_seed(seed), len: 0 };
    // Each sequence leans on some families of calls and leaves others out.
    let mut templates = Vec::new();
    for family in [DATA_CALLS, MAPPING_CALLS, DESCRIPTOR_CALLS, NAME_CALLS, ATTRIBUTE_CALLS] {
        let emphasis = generator.random.u32(u32::from(family == DATA_CALLS)..4);
        for (weight, template) in family {
            templates.extend((0..weight * emphasis).map(|_| *template));
        }
    }
    let mut lines = Vec::new();
    for _ in 0..TRANSACTIONS {
        lines.push(generator.fill(OPENING));
        for _ in 0..CALLS_PER_TRANSACTION {
            generator.len = generator.size();
            let template = generator.pick(&templates);
            let runner = generator.rarely(40, "child ");
            lines.push(format!("{runner}{}", generator.fill(template)));
        }
        lines.push(
            generator.pick(&["commit", "commit", "commit", "abort", "abort", "autocommit"]).into(),
        );
    }
    lines.iter().flat_map(|lines| lines.lines()).map(String::from).collect()
}

struct Generator {
    random: fastrand::Rng,
    len: usize,
}

impl Generator {
    fn pick<'a>(&mut self, choices: &[&'a str]) -> &'a str {
        choices[self.random.usize(..choices.len())]
    }

    fn rarely<'a>(&mut self, one_in: u32, text: &'a str) -> &'a str {
        if self.random.u32(..one_in) == 0 { text } else { "" }
    }

    /// A hole is a name below, or a list of such names and literal words to choose from.
    fn fill(&mut self, template: &str) -> String {
        let Some((before, rest)) = template.split_once('<') else { return template.into() };
        let (hole, after) = rest.split_once('>').unwrap();
        let word = match self.pick(&hole.split(',').collect::<Vec<_>>()) {
            "fd" => self.fill("<3,3,3,4,4,4,5,5,5,6,6,6,7,8>"),
            "at" if self.random.u32(..5) == 0 => self.fill("<7,7,8,8,fd>"),
            "at" => "AT_FDCWD".into(),
            "file" => self.path(FILES),
            "directory" => self.path(DIRECTORIES),
            "symlink" => self.path(SYMLINKS),
            "any" => self.path(NAMES),
            "target" => self.target(),
            "flags" => self.flags(),
            "len" => self.len.to_string(),
            "size" => self.size().to_string(),
            "offset" => (self.size() * self.random.usize(1..4)).to_string(),
            "position" if self.random.bool() => self.fill("words:<offset>"),
            "position" => "0".into(),
            "seed" => self.random.u16(..).to_string(),
            "mode" => self.fill("<0o755,0o755,0o777,0o700,0o6755,0o2745,0o1777,0o644,0o555,0o300>"),
            "rename" => self.fill("<0,0,RENAME_NOREPLACE,RENAME_EXCHANGE>"),
            "attribute" => self.fill("<'user.a,'user.a,'user.a,'user.b,'user.b,'user.,'unknown.a>"),
            "time" => {
                let seconds = self.random.i64(-1000..CHOSEN_TIMES_END);
                format!("{seconds},{}", self.fill("<0,123456789,999999999,UTIME_NOW,UTIME_OMIT>"))
            }
            literal => literal.into(),
        };
        format!("{before}{word}{}", self.fill(after))
    }

    /// Small, around a block's edge, or more than the smallest cache and one message hold.
    fn size(&mut self) -> usize {
        match self.random.u32(..10) {
            0..3 => self.random.usize(..100),
            3..5 => 4096 * self.random.usize(..5),
            5 => 4096 * self.random.usize(1..40) + self.random.usize(..3) - 1,
            6..9 => self.random.usize(..20_000),
            _ => self.random.usize(..400_000),
        }
    }

    fn flags(&mut self) -> String {
        let mut flags = self.fill("<O_RDONLY,O_WRONLY,O_RDWR,O_RDWR>");
        for flag in ["|O_CREAT", "|O_TRUNC", "|O_APPEND"] {
            flags += self.rarely(3, flag);
        }
        for flag in ["|O_EXCL", "|O_NOFOLLOW", "|O_CLOEXEC", "|O_SYNC", "|O_NOATIME", "|O_PATH"] {
            flags += self.rarely(10, flag);
        }
        // What O_DIRECTORY does beside O_CREAT depends on the kernel's version.
        if !flags.contains("O_CREAT") {
            flags += self.rarely(10, "|O_DIRECTORY");
        }
        flags
    }

    fn target(&mut self) -> String {
        let mut path = format!("'{}", self.rarely(5, "ROOT/"));
        while self.random.u32(..3) == 0 {
            let names = if self.random.u32(..4) == 0 { NAMES } else { DIRECTORIES };
            path += self.pick(names);
            path += self.pick(&["/", "/", "/", "/", "//", "/./", "/../"]);
        }
        path + self.pick(NAMES) + self.rarely(15, "/")
    }

    fn path(&mut self, usual_names: &[&str]) -> String {
        let mut path = self.target();
        path.truncate(path.trim_end_matches('/').len() - 1);
        let names = if self.random.u32(..8) == 0 { NAMES } else { usual_names };
        path += self.pick(names);
        match self.random.u32(..100) {
            0 => "'".into(),
            1 => path + "LONG",
            2..14 => path + self.pick(&["/", "/", "//", "/.", "/.."]),
            _ => path,
        }
    }
}
