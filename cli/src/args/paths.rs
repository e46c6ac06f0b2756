//! Paths from the command line, made absolute. They need not exist.

use std::env;
use std::ffi::OsStr;
use std::path::{self, Component, Path, PathBuf};

/// Where a store is. A URL may hold a password, so this cannot be printed.
pub enum Location {
    Folder(PathBuf),
    Postgres(String),
}

pub fn store(value: &OsStr) -> Result<Location, String> {
    // The rest of a URL is never echoed: it may hold a password.
    let text = value.to_string_lossy();
    match text.trim().split_once("://") {
        Some((scheme, rest)) if ["postgres", "postgresql"].contains(&&*scheme.to_lowercase()) => {
            Ok(Location::Postgres(format!("postgres://{rest}")))
        }
        Some((scheme, _)) if scheme.chars().all(char::is_alphanumeric) => Err(format!(
            "a store is a folder or a postgres:// URL, not a {scheme}:// URL; a backend takes --backend"
        )),
        _ => Ok(Location::Folder(resolve_existing(&absolute(value)?))),
    }
}

/// The last component is left as it is: the mount hides a symlink there like anything else.
pub fn mount(value: &OsStr) -> Result<PathBuf, String> {
    let path = absolute(value)?;
    let mount = match (path.parent(), path.file_name()) {
        (Some(parent), Some(name)) => resolve_existing(parent).join(name),
        _ => resolve_existing(&path),
    };
    if mount.parent().is_none() {
        return Err("the mount cannot be /, which would hide every program".into());
    }
    Ok(mount)
}

/// A path of the volume, from its root. It may be given under `mount`, or with or without a slash.
pub fn in_volume(value: &OsStr, mount: &Path) -> Result<Vec<u8>, String> {
    let given = Path::new(value);
    let mut path = PathBuf::new();
    for component in given.strip_prefix(mount).unwrap_or(given).components() {
        match component {
            Component::Normal(name) => path.push(name),
            Component::ParentDir if !path.pop() => {
                return Err(format!("{} leads out of the volume", given.display()));
            }
            _ => {}
        }
    }
    Ok(path.into_os_string().into_encoded_bytes())
}

/// Normalizes an absolute path, following symlinks in the part of it that exists.
pub fn resolve_existing(path: &Path) -> PathBuf {
    let mut resolved = PathBuf::new();
    for component in path.components() {
        if component == Component::ParentDir {
            resolved.pop();
            continue;
        }
        resolved.push(component);
        if resolved.is_symlink()
            && let Ok(target) = resolved.canonicalize()
        {
            resolved = target;
        }
    }
    resolved
}

pub fn absolute(value: &OsStr) -> Result<PathBuf, String> {
    if value.is_empty() {
        return Err("the path is empty".into());
    }
    // Shells leave the tilde of `--store=~/data` alone.
    let path = match (Path::new(value).strip_prefix("~"), env::home_dir()) {
        (Ok(rest), Some(home)) => home.join(rest),
        _ => value.into(),
    };
    path::absolute(path).map_err(|error| format!("cannot find the working directory: {error}"))
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn a_mount_is_normalized_through_existing_ancestors() {
        let folder = tempfile::tempdir().unwrap();
        let root = folder.path().canonicalize().unwrap();
        std::fs::create_dir_all(root.join("real/inner")).unwrap();
        symlink("real/inner", root.join("link")).unwrap();
        for (typed, expected) in [
            ("a//b/./c/", "a/b/c"),
            ("missing/../m", "m"),
            ("a/b/..", "a"),
            ("link/x/m", "real/inner/x/m"),
            ("link/../m", "real/m"),
            ("link/", "link"),
        ] {
            let mount = mount(root.join(typed).as_os_str()).unwrap();
            assert_eq!(mount.as_os_str(), root.join(expected).as_os_str(), "{typed}");
        }
    }

    #[test]
    fn the_root_is_no_mount() {
        for typed in ["/", "//", "/.", "/missing/.."] {
            assert!(mount(typed.as_ref()).unwrap_err().contains("cannot be /"), "{typed}");
        }
    }
}
