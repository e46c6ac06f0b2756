//! Every system call that takes a path or a descriptor, and what becomes of it on the mount.
//!
//! This one table decides which call sites are patched and how each call is handled. The table in
//! `docs/semantics.md` is made from it, and a test keeps the two the same.
#![allow(non_upper_case_globals)]

use linux_raw_sys::general::*;

use super::attributes::{Precision, chmod, chown, set_times, set_times_at};
use super::io::Direction::{Read, Write};
use super::status::refuse;
use super::{
    Subject, Trap, descriptors, directories, exec, io, locks, mapping, names, open, processes,
    sockets, status, transfer, xattrs,
};
use crate::errno::{EINVAL, ENOSYS, EOPNOTSUPP, EPERM, Result, TO_KERNEL};

const PATH: Subject = Subject::path(0);
const LINK: Subject = Subject::path(0).no_follow();
const AT: Subject = Subject::at(0);
const FD: Subject = Subject::DESCRIPTOR;

macro_rules! table {
    ($trap:ident, $args:ident; $($meaning:literal { $($($number:ident)|+ $(=> $handler:expr)?,)* })*) => {
        pub fn is_routed(number: u32) -> bool {
            match number {
                $($($($number)|+ => table!(@has $($handler)?),)*)*
                _ => false,
            }
        }

        #[inline]
        pub fn run($trap: &Trap) -> Result<usize> {
            let $args = &$trap.raw.args;
            match $trap.raw.number {
                $($($($number)|+ => table!(@run $($handler)?),)*)*
                _ => Err(TO_KERNEL),
            }
        }

        #[cfg(test)]
        const ROWS: &[(&[&str], &str)] = &[$((&[$($(stringify!($number),)+)*], $meaning),)*];
    };
    (@has) => { false };
    (@has $handler:expr) => { true };
    (@run) => { Err(TO_KERNEL) };
    (@run $handler:expr) => { $handler };
}

table! { t, a;
    "Served in the calling process when the blocks are cached. `O_DIRECT` and `O_SYNC` change nothing." {
        __NR_read => io::plain(t, Read, false),
        __NR_write => io::plain(t, Write, false),
        __NR_pread64 => io::plain(t, Read, true),
        __NR_pwrite64 => io::plain(t, Write, true),
        __NR_readv => io::vectored(t, Read, None, 0),
        __NR_writev => io::vectored(t, Write, None, 0),
        __NR_preadv => io::vectored(t, Read, Some(a[3]), 0),
        __NR_pwritev => io::vectored(t, Write, Some(a[3]), 0),
        __NR_preadv2 => io::vectored_with_flags(t, Read),
        __NR_pwritev2 => io::vectored_with_flags(t, Write),
    }
    "Served, with `SEEK_DATA` and `SEEK_HOLE`." {
        __NR_lseek => io::seek(t),
    }
    "Served, with `O_PATH`, `O_TMPFILE` and the `RESOLVE_` flags. A device node gives `EACCES`." {
        __NR_open => open::open(t, PATH, a[1], a[2]),
        __NR_openat => open::open(t, AT, a[2], a[3]),
        __NR_openat2 => open::open_at2(t),
        __NR_creat => open::open(t, PATH, (O_CREAT | O_WRONLY | O_TRUNC) as usize, a[1]),
    }
    "Served." {
        __NR_close => descriptors::close(t),
        __NR_close_range => descriptors::close_range(t),
        __NR_dup => descriptors::duplicate(t),
        __NR_dup2 | __NR_dup3 => descriptors::duplicate_onto(t),
        __NR_flock => locks::flock(t),
        __NR_truncate => io::truncate(t, PATH),
        __NR_ftruncate => io::truncate(t, FD),
    }
    "Served: flags, copies, POSIX and OFD locks. Leases, seals and `F_NOTIFY` give `EINVAL`." {
        __NR_fcntl => descriptors::fcntl(t),
    }
    "`FIONREAD`, `FIONBIO`, `FIOASYNC`, `FIOCLEX`, `FIONCLEX` and `FIGETBSZ` are served. Cloning gives `EOPNOTSUPP` or `EXDEV`, and the rest `ENOTTY`." {
        __NR_ioctl => descriptors::ioctl(t),
    }
    "Succeed and do nothing: the commit is what makes data durable." {
        __NR_fsync | __NR_fdatasync | __NR_syncfs => io::sync(t),
        __NR_sync_file_range => io::sync_range(t),
        __NR_fadvise64 => io::advise(t),
        __NR_readahead => io::read_ahead(t),
    }
    "Sets the size, punches holes and zeroes ranges; reserves no space. Other modes give `EOPNOTSUPP`." {
        __NR_fallocate => io::allocate(t),
    }
    "Served by copying. `copy_file_range` between the mount and the host gives `EXDEV`." {
        __NR_sendfile => transfer::send_file(t),
        __NR_splice => transfer::splice(t),
        __NR_copy_file_range => transfer::copy_range(t),
    }
    "Served. `statfs` shows the quota, or else a nominal size." {
        __NR_stat => status::stat(t, PATH, a[1]),
        __NR_lstat => status::stat(t, LINK, a[1]),
        __NR_fstat => status::fstat(t, a[1]),
        __NR_newfstatat => status::stat_at(t),
        __NR_statx => status::statx(t),
        __NR_statfs => status::statfs(t),
        __NR_fstatfs => status::fstatfs(t),
        __NR_access => status::access(t, PATH, a[1], 0),
        __NR_faccessat => status::access(t, AT, a[2], 0),
        __NR_faccessat2 => status::access(t, AT, a[2], a[3]),
    }
    "Served, with nanosecond times. Reading does not change the atime." {
        __NR_chmod => chmod(t, PATH, a[1]),
        __NR_fchmod => chmod(t, FD, a[1]),
        __NR_fchmodat => chmod(t, AT, a[2]),
        __NR_fchmodat2 => chmod(t, AT.with_flags(a[3], 0), a[2]),
        __NR_chown => chown(t, PATH, 1),
        __NR_lchown => chown(t, LINK, 1),
        __NR_fchown => chown(t, FD, 1),
        __NR_fchownat => chown(t, AT.with_flags(a[4], 0), 2),
        __NR_utime => set_times(t, PATH, a[1], Precision::Seconds),
        __NR_utimes => set_times(t, PATH, a[1], Precision::Micros),
        __NR_futimesat => set_times_at(t, 0, Precision::Micros),
        __NR_utimensat => set_times_at(t, a[3], Precision::Nanos),
    }
    "Served for `user.`, `trusted.` and `security.` names. Others, ACLs among them, give `EOPNOTSUPP`." {
        __NR_getxattr => xattrs::get(t, PATH),
        __NR_lgetxattr => xattrs::get(t, LINK),
        __NR_fgetxattr => xattrs::get(t, FD),
        __NR_setxattr => xattrs::set(t, PATH),
        __NR_lsetxattr => xattrs::set(t, LINK),
        __NR_fsetxattr => xattrs::set(t, FD),
        __NR_listxattr => xattrs::list(t, PATH),
        __NR_llistxattr => xattrs::list(t, LINK),
        __NR_flistxattr => xattrs::list(t, FD),
        __NR_removexattr => xattrs::remove(t, PATH),
        __NR_lremovexattr => xattrs::remove(t, LINK),
        __NR_fremovexattr => xattrs::remove(t, FD),
    }
    "Served. Linking or renaming between the mount and the host gives `EXDEV`, and `RENAME_WHITEOUT` `EINVAL`." {
        __NR_mkdir => names::make_directory(t, PATH, a[1]),
        __NR_mkdirat => names::make_directory(t, AT, a[2]),
        __NR_mknod => names::make_node(t, PATH, 1),
        __NR_mknodat => names::make_node(t, AT, 2),
        __NR_symlink => names::make_symlink(t, Subject::path(1)),
        __NR_symlinkat => names::make_symlink(t, Subject::at(1)),
        __NR_readlink => names::read_link(t, PATH, 1),
        __NR_readlinkat => names::read_link(t, AT, 2),
        __NR_link => names::link(t, PATH, Subject::path(1), 0),
        __NR_linkat => names::link(t, AT, Subject::at(2), a[4]),
        __NR_rename => names::rename(t, PATH, Subject::path(1), 0),
        __NR_renameat => names::rename(t, AT, Subject::at(2), 0),
        __NR_renameat2 => names::rename(t, AT, Subject::at(2), a[4]),
        __NR_unlink => names::remove(t, PATH, 0),
        __NR_unlinkat => names::remove(t, AT, a[2]),
        __NR_rmdir => names::remove(t, PATH, AT_REMOVEDIR as usize),
    }
    "Served. Entries come in the order of their names' bytes." {
        __NR_getdents => directories::list_in_old_format(t),
        __NR_getdents64 => directories::list(t),
        __NR_chdir => directories::change(t),
        __NR_fchdir => directories::change_by_descriptor(t),
        __NR_getcwd => directories::working_directory(t),
    }
    "Served: see Mappings." {
        __NR_mmap => mapping::map(t),
        __NR_mremap => mapping::remap(t),
        __NR_munmap => mapping::unmap(t),
        __NR_msync => mapping::sync(t),
    }
    "Served for binaries and scripts: see Programs." {
        __NR_execve => exec::exec(t, PATH, 1),
        __NR_execveat => exec::exec(t, AT.with_flags(a[4], 0), 2),
    }
    "A socket with a name on the mount works within the instance." {
        __NR_bind | __NR_connect => sockets::with_address(t, 1),
        __NR_sendto => sockets::with_address(t, 4),
    }
    "Mount descriptors can be passed within the instance." {
        __NR_sendmsg => sockets::send_message(t),
        __NR_recvmsg => sockets::receive_message(t),
    }
    "Run by the kernel, and noted, so that descriptors, ids, the umask and the file size limit carry over." {
        __NR_fork => processes::clone(t, 0, 0),
        __NR_vfork => processes::clone(t, (CLONE_VM | CLONE_VFORK) as usize, 0),
        __NR_clone => processes::clone(t, a[0], a[1]),
        __NR_clone3 => processes::clone3(t),
        // Coming here is enough to tell the parent of a vfork child that it ran.
        __NR_exit_group => Err(TO_KERNEL),
        __NR_umask => processes::umask(t),
        __NR_setuid | __NR_setgid | __NR_setreuid | __NR_setregid | __NR_setresuid | __NR_setresgid
            | __NR_setfsuid | __NR_setfsgid | __NR_setgroups | __NR_capset => processes::change_credentials(t),
        __NR_setrlimit => processes::change_limit(t, a[0]),
        __NR_prlimit64 => processes::change_limit(t, a[1]),
        __NR_rt_sigaction => processes::signal_action(t),
    }
    "`EOPNOTSUPP`." {
        __NR_inotify_add_watch => refuse(t, Subject::path(1), EOPNOTSUPP),
        __NR_fanotify_mark => refuse(t, Subject { may_be_empty: true, ..Subject::at(3) }, EOPNOTSUPP),
        __NR_name_to_handle_at => refuse(t, Subject { may_be_empty: true, ..AT.no_follow() }, EOPNOTSUPP),
        __NR_open_by_handle_at | __NR_cachestat | __NR_quotactl_fd => refuse(t, FD, EOPNOTSUPP),
        __NR_file_getattr | __NR_file_setattr => refuse(t, AT.with_flags(a[4], 0), EOPNOTSUPP),
    }
    "`ENOSYS`, on which callers use the older calls." {
        __NR_setxattrat | __NR_getxattrat | __NR_listxattrat | __NR_removexattrat => refuse(t, AT.with_flags(a[2], 0), ENOSYS),
    }
    "`EPERM`." {
        __NR_chroot | __NR_pivot_root | __NR_umount2 | __NR_acct | __NR_uselib => refuse(t, PATH, EPERM),
        __NR_mount | __NR_quotactl => refuse(t, Subject::path(1), EPERM),
        __NR_open_tree | __NR_open_tree_attr | __NR_fspick | __NR_mount_setattr => refuse(t, Subject { may_be_empty: true, ..AT }, EPERM),
        __NR_move_mount => refuse(t, Subject { may_be_empty: true, ..Subject::at(2) }, EPERM),
    }
    "`EINVAL`." {
        __NR_swapon | __NR_swapoff => refuse(t, PATH, EINVAL),
    }
    "`ENOSYS`, for host files too, since a ring's requests cannot be seen. Programs fall back to ordinary calls." {
        __NR_io_uring_setup => Err(ENOSYS),
    }
    "Left to the kernel, which answers as for a regular file: always ready, or `EPERM` from `epoll_ctl`." {
        __NR_poll | __NR_ppoll | __NR_select | __NR_pselect6 | __NR_epoll_ctl,
    }
    "Left to the kernel, which refuses the placeholder behind a mount descriptor." {
        __NR_io_submit | __NR_tee | __NR_vmsplice | __NR_finit_module | __NR_kexec_file_load,
    }
    "Left to the kernel. A mount descriptor passed this way arrives as a placeholder, on which reads and writes fail." {
        __NR_sendmmsg | __NR_recvmmsg | __NR_pidfd_getfd,
    }
}

#[cfg(test)]
mod tests {
    use super::ROWS;

    #[test]
    fn the_manual_has_this_table() {
        let mut table = String::from("| Calls | On the mount |\n|---|---|\n");
        for (calls, meaning) in ROWS {
            let names: Vec<_> = calls
                .iter()
                .map(|call| format!("`{}`", call.trim_start_matches("__NR_")))
                .collect();
            table += &format!("| {} | {meaning} |\n", names.join(" "));
        }
        let manual =
            std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/semantics.md"))
                .unwrap_or_default();
        assert!(
            manual.contains(&format!("{table}\n")),
            "docs/semantics.md should have:\n\n{table}"
        );
    }
}
