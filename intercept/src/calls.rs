//! Decides what becomes of each system call.

use linux_raw_sys::general::*;

use crate::arch::Syscall;
use crate::errno::{self, ENOTCONN};
use crate::{fault, user};

#[allow(non_upper_case_globals)]
pub fn is_routed(number: u32) -> bool {
    matches!(
        number,
        __NR_read..=__NR_lstat
            | __NR_lseek
            | __NR_mmap
            | __NR_rt_sigaction
            | __NR_ioctl..=__NR_access
            | __NR_mremap
            | __NR_dup
            | __NR_dup2
            | __NR_sendfile
            | __NR_connect
            | __NR_sendmsg
            | __NR_recvmsg
            | __NR_bind
            | __NR_clone..=__NR_execve
            | __NR_fcntl..=__NR_umask
            | __NR_setuid
            | __NR_statfs
            | __NR_setxattr..=__NR_fremovexattr
            | __NR_getdents64
            | __NR_openat..=__NR_faccessat
            | __NR_splice
            | __NR_utimensat
            | __NR_fallocate
            | __NR_dup3
            | __NR_renameat2
            | __NR_execveat
            | __NR_copy_file_range..=__NR_pwritev2
            | __NR_statx
            | __NR_clone3..=__NR_faccessat2
    )
}

pub fn dispatch(call: &Syscall) -> Option<isize> {
    if call.number == __NR_rt_sigaction {
        return fault::sigaction(call, false);
    }
    if call.number == __NR_openat {
        let path = user::c_string(call.args[1], PATH_MAX as usize - 1).ok()?;
        return path.starts_with(b"/mnt/faasfs/").then(|| errno::encode(Err(ENOTCONN)));
    }
    None
}
