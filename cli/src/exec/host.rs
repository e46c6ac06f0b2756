//! Finding a program from outside the transaction, where the mount cannot be seen.

use std::env;
use std::ffi::OsStr;
use std::fs::File;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use nix::unistd::{AccessFlags, access};

/// Linkers put the name of the loader right after the headers.
const HEAD_BYTES: u64 = 4096;
const LOADER: &[u8] = b"/ld-linux-x86-64.so.2\0";

/// The dynamic binary that `program` names, unless the mount could have a say in it.
pub fn binary(program: &OsStr, search_path: Option<&OsStr>, mount: &Path) -> Option<PathBuf> {
    let candidates: Vec<PathBuf> = match program.as_bytes().contains(&b'/') {
        true => vec![program.into()],
        false => env::split_paths(search_path?).map(|folder| folder.join(program)).collect(),
    };
    for candidate in candidates {
        let candidate = std::path::absolute(candidate).ok()?;
        if !stays_on_host(&candidate, mount) {
            return None;
        } else if candidate.exists() {
            return is_dynamic_binary(&candidate).then_some(candidate);
        }
    }
    None
}

fn stays_on_host(path: &Path, mount: &Path) -> bool {
    let resolve = || {
        let existing = path.ancestors().find(|it| it.symlink_metadata().is_ok())?;
        Some(existing.canonicalize().ok()?.join(path.strip_prefix(existing).ok()?))
    };
    !path.starts_with(mount)
        && !path.components().any(|part| part == Component::ParentDir)
        && resolve().is_some_and(|resolved| !resolved.starts_with(mount))
}

/// A script's interpreter could be on the mount, and so could the loader's argument.
fn is_dynamic_binary(path: &Path) -> bool {
    let mut head = Vec::new();
    path.is_file()
        && access(path, AccessFlags::X_OK).is_ok()
        && File::open(path).and_then(|file| file.take(HEAD_BYTES).read_to_end(&mut head)).is_ok()
        && head.starts_with(b"\x7fELF")
        && head.windows(LOADER.len()).any(|window| window == LOADER)
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::os::unix::fs::{PermissionsExt, symlink};

    use super::*;

    #[test]
    fn only_a_binary_that_the_mount_cannot_shadow_is_found() {
        let scratch = tempfile::tempdir().unwrap();
        let top = scratch.path().canonicalize().unwrap();
        let mount = top.join("mount");
        symlink(mount.join("bin"), top.join("linked")).unwrap();
        symlink(mount.join("sh"), top.join("sh")).unwrap();
        fs::write(top.join("script"), "#!/bin/sh\n").unwrap();
        fs::set_permissions(top.join("script"), fs::Permissions::from_mode(0o755)).unwrap();
        let find = |program: &str, search_path: &str| {
            let search_path = search_path.replace("TOP", top.to_str().unwrap());
            binary(program.as_ref(), Some(search_path.as_ref()), &mount)
        };
        assert_eq!(find("sh", "TOP/missing:/bin:TOP/mount"), Some("/bin/sh".into()));
        assert_eq!(find("/bin/sh", "TOP/mount"), Some("/bin/sh".into()));
        for earlier in ["TOP/mount/bin", "TOP/linked", "TOP", "TOP/missing/../mount"] {
            assert_eq!(find("sh", &format!("{earlier}:/bin")), None, "{earlier}");
        }
        assert_eq!(find("script", "TOP"), None);
        assert_eq!(find("/lib64/ld-linux-x86-64.so.2", ""), None);
        assert_eq!(find("missing", "/bin"), None);
    }
}
