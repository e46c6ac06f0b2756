//! The preloaded library: takes a program's system calls and serves those that concern the mount.

#![cfg_attr(not(test), no_std)]

pub mod arch;
pub mod calls;
pub mod errno;
pub mod fault;
pub mod instance;
pub mod patch;
pub mod report;
pub mod startup;
pub mod user;
