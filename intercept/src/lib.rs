//! The preloaded library: takes a program's system calls and serves those that concern the mount.
//!
//! [`patch`] brings each call to [`calls`], which looks at its descriptor or path (`route`). Calls
//! on the host go on to the kernel. Those on the mount are served from shared memory
//! (`fast_path`, `known_paths`) or sent to the local server (`server`).
//!
//! All of this can run inside `malloc`, a signal handler or a vfork child. So there is no libc,
//! no heap and no lock that an interrupted thread could be holding.

#![cfg_attr(not(test), no_std)]

pub mod arch;
pub mod calls;

mod context;
pub mod errno;
mod fast_path;
pub mod fault;
pub mod instance;
mod known_paths;
mod member;
pub mod patch;
pub mod report;
mod route;
mod scratch;
mod script;
mod server;
pub mod startup;
mod sys;
pub mod user;
mod vdso;
