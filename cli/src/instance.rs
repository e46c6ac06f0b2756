//! Turning options into a local server in this process.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::{env, io};

use faasfs_local_server::{Behaviour, Config, Dial, Notice};
use nix::fcntl::{FcntlArg, fcntl};
use nix::unistd::close;

use crate::args::{InstanceOptions, Source, VolumeOptions, resolve_existing};
use crate::status::{Failure, say};
use crate::{backends, heap, serve};

const MIN_HEAP_BYTES: u64 = 4 << 20;

pub fn backend(options: &InstanceOptions) -> Result<Arc<dyn Dial>, Failure> {
    match &options.volume.source {
        Source::Store(store) if store.starts_with(&options.mount) => {
            Err(Failure::new(format_args!(
                "the store {} is inside the mount {}; move one of them",
                store.display(),
                options.mount.display()
            )))
        }
        _ => Ok(backends::of(&options.volume)),
    }
}

/// So that `faasfs log` and the like, run by CMD, are about the volume that CMD sees.
pub fn pass_on_volume(volume: &VolumeOptions, command: &mut Command) {
    command
        .env("FAASFS_VOLUME", &volume.name)
        .env_remove("FAASFS_STORE")
        .env_remove("FAASFS_BACKEND");
    match &volume.source {
        Source::Store(path) => command.env("FAASFS_STORE", path),
        Source::Postgres(url) => command.env("FAASFS_STORE", url),
        Source::Backends(addresses, _) => command.env(
            "FAASFS_BACKEND",
            addresses.iter().map(ToString::to_string).collect::<Vec<_>>().join(","),
        ),
    };
}

/// Call this before starting any thread. `label` is what the history will say ran.
pub fn configure(options: &InstanceOptions, backend: Arc<dyn Dial>, label: Vec<u8>) -> Config {
    grow_descriptor_table();
    choose_temporary_folder(&options.mount);
    limit_heap(options);
    let verbose = options.verbose;
    let notify = move |notice: Notice<'_>| match notice {
        Notice::Conflict(cause) if verbose => say(format_args!("conflict: {cause}")),
        Notice::Conflict(_) => {}
        Notice::Failure(error) => say(error),
    };
    Config {
        backend,
        volume: options.volume.name.clone(),
        mount: options.mount.clone(),
        cache_bytes: options.cache_bytes,
        label,
        behaviour: Behaviour {
            autocommit: options.autocommit,
            cache_policy: options.cache_policy,
            validate_times: options.validate_times,
            lease: options.lease,
            read_only: options.read_only,
            at: options.at.clone(),
            dry_run: options.dry_run,
            overrides_permissions: options.overrides_permissions,
            notify: Box::new(notify),
        },
    }
}

/// Cached names have a quarter of the cache size, and a transaction's own share that.
fn limit_heap(options: &InstanceOptions) {
    let has_backend = matches!(options.volume.source, Source::Postgres(_));
    let names_bytes = (options.cache_bytes / 4).max(MIN_HEAP_BYTES);
    let budget = names_bytes + MIN_HEAP_BYTES + if has_backend { serve::HEAP_BYTES } else { 0 };
    heap::limit(budget, MIN_HEAP_BYTES, &tempfile::env::temp_dir());
}

/// What a run that ends badly leaves in the volume, for messages.
pub fn aftermath(options: &InstanceOptions) -> &'static str {
    if options.autocommit { "what was committed before stays" } else { "nothing was committed" }
}

/// The local server takes descriptors just below 1024. Once a process has threads, growing its
/// table that far waits for a grace period in the kernel, which is longer than an empty run.
fn grow_descriptor_table() {
    if let Ok(high) = fcntl(io::stderr(), FcntlArg::F_DUPFD_CLOEXEC(1000)) {
        let _ = close(high);
    }
}

/// A TMPDIR on the mount is meant for CMD. This process cannot see it, and needs one on the host.
pub fn choose_temporary_folder(mount: &Path) {
    let mut folders = [env::temp_dir(), "/tmp".into(), "/var/tmp".into()].into_iter();
    let on_host = |path: &PathBuf| path.is_absolute() && !resolve_existing(path).starts_with(mount);
    if let Some(folder) = folders.find(on_host) {
        let _ = tempfile::env::override_temp_dir(&folder);
    }
}
