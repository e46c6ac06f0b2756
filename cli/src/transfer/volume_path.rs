//! Finding PATH in the volume. Symlinks on the way are followed, but never out of the volume.

use std::ffi::OsString;
use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Component, Path, PathBuf};

use nix::errno::Errno;

/// The folder of control files at the volume's root.
pub const CONTROL: &str = ".faasfs";
const MAX_SYMLINKS: usize = 40;

/// Returns a path under `root` without symlinks, whose end may be missing. `mount` is where the
/// user's programs see `root`.
pub fn resolve(root: &Path, mount: &Path, path: &Path) -> io::Result<PathBuf> {
    let leads_out = || io::Error::other("it leads out of the volume");
    let mut waiting = reversed(path.strip_prefix(mount).unwrap_or(path));
    let mut resolved = root.to_owned();
    let mut symlinks = 0;
    while let Some(part) = waiting.pop() {
        if part == ".." {
            if resolved == root {
                return Err(leads_out());
            }
            resolved.pop();
            continue;
        }
        if resolved == root && part == CONTROL {
            return Err(io::Error::other(format!("the name {CONTROL} is reserved")));
        }
        resolved.push(part);
        let target = match fs::read_link(&resolved) {
            Ok(target) => target,
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::InvalidInput) => {
                continue;
            }
            Err(error) => return Err(error),
        };
        symlinks += 1;
        if symlinks > MAX_SYMLINKS {
            return Err(Errno::ELOOP.into());
        }
        resolved.pop();
        if target.is_absolute() {
            resolved = root.to_owned();
            waiting.extend(reversed(target.strip_prefix(mount).map_err(|_| leads_out())?));
        } else {
            waiting.extend(reversed(&target));
        }
    }
    Ok(resolved)
}

fn reversed(path: &Path) -> Vec<OsString> {
    let parts = path.components().rev();
    let parts = parts.filter(|part| matches!(part, Component::Normal(_) | Component::ParentDir));
    parts.map(|part| part.as_os_str().into()).collect()
}
