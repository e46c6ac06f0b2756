//! What a program can ask of the server.
//!
//! One call stands for a whole family of system calls: `chmod`, `fchmod` and `fchmodat` differ
//! only in their [`Target`](crate::Target). Flags and modes are Linux's own.

/// A uid or gid that `Chown` leaves as it is.
pub const NO_CHANGE: u32 = u32::MAX;

pub(crate) const ARGUMENT_WORDS: usize = 5;

trait Word: Sized {
    fn to_word(self) -> u64;
    fn from_word(word: u64) -> Option<Self>;
}

macro_rules! integer_words {
    ($($type:ty)*) => {$(
        impl Word for $type {
            fn to_word(self) -> u64 {
                self as u64
            }
            fn from_word(word: u64) -> Option<$type> {
                Some(word as $type)
            }
        }
    )*};
}
integer_words!(u32 u64 i64);

macro_rules! choice_words {
    ($($type:ty: $($value:expr),*;)*) => {$(
        impl Word for $type {
            fn to_word(self) -> u64 {
                self as u64
            }
            fn from_word(word: u64) -> Option<$type> {
                [$($value),*].into_iter().find(|value| *value as u64 == word)
            }
        }
    )*};
}
choice_words! {
    bool: false, true;
    LockKind: LockKind::Unlock, LockKind::Shared, LockKind::Exclusive;
    LockScope: LockScope::Process, LockScope::Description, LockScope::WholeFile;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum LockKind {
    Unlock,
    Shared,
    Exclusive,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LockScope {
    /// `F_SETLK`.
    Process,
    /// `F_OFD_SETLK`.
    Description,
    /// `flock`, which the other two ignore.
    WholeFile,
}

macro_rules! calls {
    ($($(#[$doc:meta])* $code:literal $name:ident $({ $($field:ident: $type:ty),* })?,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Call {
            $($(#[$doc])* $name $({ $($field: $type),* })?,)*
        }

        impl Call {
            pub(crate) fn encode(self) -> (u32, [u64; ARGUMENT_WORDS]) {
                let mut words = [0; ARGUMENT_WORDS];
                let mut slots = words.iter_mut();
                let mut put = |word| slots.next().map(|slot| *slot = word);
                let code = match self {
                    $(Call::$name $({ $($field),* })? => {
                        $($(put($field.to_word());)*)?
                        $code
                    })*
                };
                (code, words)
            }

            pub(crate) fn decode(code: u32, words: [u64; ARGUMENT_WORDS]) -> Option<Call> {
                let mut words = words.into_iter();
                Some(match code {
                    $($code => Call::$name $({ $($field: Word::from_word(words.next()?)?),* })?,)*
                    _ => return None,
                })
            }
        }
    };
}

calls! {
    /// Puts a new description in the caller's table at `fd`. `resolve` is openat2's.
    1 Open { fd: u32, flags: u32, mode: u32, resolve: u32 },
    /// Answers with a [`Status`](crate::Status).
    2 Stat,
    3 Access { mode: u32, real_ids: bool },
    4 ReadLink,
    /// Any type of file. A symlink's target is the payload.
    5 Make { mode: u32, rdev: u64 },
    6 Link,
    7 Rename { flags: u32 },
    8 Remove { directory: bool },
    9 Chmod { mode: u32 },
    10 Chown { uid: u32, gid: u32 },
    /// The nanoseconds may be `UTIME_NOW` or `UTIME_OMIT`.
    11 SetTimes { atime: i64, atime_nanos: u32, mtime: i64, mtime_nanos: u32 },
    /// By descriptor, the caller has checked that it is open for writing.
    12 Truncate { size: u64, by_descriptor: bool },
    13 Allocate { mode: u32, offset: u64, len: u64 },
    /// The payload is the name; for `SetXattr`, the name and then the value.
    14 GetXattr,
    15 SetXattr { name_len: u32, flags: u32 },
    16 ListXattrs,
    17 RemoveXattr,
    18 ChangeDirectory,
    /// Answers with the absolute path, and 1 if it has been deleted.
    19 PathOf,
    /// Answers with `linux_dirent64` records, and advances the description.
    20 ReadDirectory { capacity: u32 },
    /// Answers with the bytes, and brings those around them into the cache.
    21 Read { offset: u64, len: u32 },
    /// Writes the payload. The caller holds the file's lock.
    22 Write { offset: u64 },
    23 Seek { offset: u64, to_hole: bool },
    /// `EAGAIN` if it is held. A caller that will try again says `waiting`, to have deadlocks found.
    24 Lock { scope: LockScope, kind: LockKind, start: u64, end: u64, waiting: bool },
    /// Answers with the kind, start, end and pid of a lock that is in the way.
    25 TestLock { scope: LockScope, kind: LockKind, start: u64, end: u64 },
    26 StopWaiting,
    /// Takes `fd` out of the caller's table, releasing the locks that go with it.
    27 Close { fd: u32 },
    /// The file's lock has been held for long: take it back if its holder is dead.
    28 Recover,
    /// Fills part of the file's window.
    29 Map { offset: u64, len: u64, writable: bool },
    /// Answers with the host path that stands in for a socket.
    30 SocketPath,
    /// Keeps a description alive while it travels through a socket. Answers with a ticket.
    31 Send,
    /// Puts the description that `ticket` names in the caller's table at `fd`.
    32 Receive { ticket: u64, fd: u32, peek: bool },
    /// As `Map`, for a mapping that has grown. `position` is in the session's memfd.
    33 Remap { position: u64, len: u64 },
    /// Begins a transaction for one read or write of the caller's, and answers 1. Answers 0 if one
    /// is open to all by now.
    34 Enter,
    /// Ends it. `ECANCELED`: it conflicted, and is to be done again.
    35 Leave { commit: bool },
    /// Outside a transaction, commits the stores made through mappings.
    36 Sync,
    /// A write to a control file. The payload is the command.
    37 Control,
    38 ReadControl { offset: u64 },
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_call_survives_the_round_trip() {
        let calls: Vec<Call> =
            (0..100).filter_map(|code| Call::decode(code, [1; ARGUMENT_WORDS])).collect();
        assert_eq!(calls.len(), 38);
        for call in calls {
            let (code, words) = call.encode();
            assert_eq!(Call::decode(code, words), Some(call));
        }
    }

    #[test]
    fn an_impossible_argument_is_refused() {
        let (code, _) = Call::Remove { directory: true }.encode();
        assert_eq!(Call::decode(code, [2; ARGUMENT_WORDS]), None);
    }
}
