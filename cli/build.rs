//! Builds the preloaded library, which the binary carries inside itself.
//!
//! The library needs its own profile, crate type and link flags, so a second Cargo builds it.

use std::env;
use std::error::Error;
use std::hash::{DefaultHasher, Hasher};
use std::path::{Path, PathBuf};
use std::process::Command;

const INPUTS: [&str; 5] = ["intercept", "ipc", "shim-c", "Cargo.toml", "Cargo.lock"];

const LINK_ARGUMENTS: [&str; 7] = [
    "-nostdlib",
    "-Wl,-z,defs",
    "-Wl,-z,initfirst",
    "-Wl,-z,nodelete",
    // Each segment and each change of protection is paid for at every program's start.
    "-Wl,-z,norelro",
    "-Wl,-z,noseparate-code",
    "-Wl,-Bsymbolic",
];

fn main() -> Result<(), Box<dyn Error>> {
    let workspace = Path::new("..");
    for input in INPUTS {
        println!("cargo::rerun-if-changed={}", workspace.join(input).display());
    }
    let target = env::var("TARGET")?;
    let target_dir = PathBuf::from(env::var("OUT_DIR")?).join("preload");

    let mut cargo = Command::new(env::var("CARGO")?);
    cargo
        .current_dir(workspace)
        .args(["rustc", "--package", "faasfs-intercept", "--lib", "--locked"])
        .args(["--profile", "preload", "--features", "preload", "--crate-type", "cdylib"])
        .args(["--target", &target, "--target-dir"])
        .arg(&target_dir)
        .arg("--")
        .args(LINK_ARGUMENTS.map(|argument| format!("-Clink-arg={argument}")))
        // This overrides the user's flags from every source: `target-cpu=native` would bring in
        // registers that the trampoline does not save. Thread cancellation needs unwind tables.
        .env("CARGO_ENCODED_RUSTFLAGS", "-Cforce-unwind-tables=yes")
        // A build directory shared with the outer Cargo would wait for its lock for ever.
        .env("CARGO_BUILD_BUILD_DIR", &target_dir)
        .env_remove("RUSTC_WORKSPACE_WRAPPER")
        .stdout(std::io::stderr());
    if !cargo.status()?.success() {
        return Err("the preloaded library did not build".into());
    }

    let library = target_dir.join(target).join("preload/libfaasfs_intercept.so");
    let mut hasher = DefaultHasher::new();
    hasher.write(&std::fs::read(&library)?);
    println!("cargo::rustc-env=FAASFS_LIBRARY={}", library.display());
    println!("cargo::rustc-env=FAASFS_LIBRARY_HASH={:016x}", hasher.finish());
    Ok(())
}
