//! The preloaded library travels inside this binary and is unpacked into a folder named for its
//! hash. The loader only warns about a preload that it cannot load, and the program would then
//! write to the host, so the file is verified before every run.

use std::ffi::OsStr;
use std::fs::{self, DirBuilder, OpenOptions, Permissions};
use std::io::{self, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use nix::unistd::geteuid;

use crate::args::{resolve_existing, variable, xdg_folder};
use crate::status::Failure;
use crate::sys;

static CONTENTS: &[u8] = include_bytes!(env!("FAASFS_LIBRARY"));
const HASH: &str = env!("FAASFS_LIBRARY_HASH");
const FILE_NAME: &str = "libfaasfs.so";

// Readable by all, because a child that drops its privileges must still load the library.
const FOLDER_MODE: u32 = 0o755;
const FILE_MODE: u32 = 0o644;

/// Under the library, this process's own files and children would belong to the outer transaction.
pub fn refuse_if_preloaded(subcommand: &str) -> Result<(), Failure> {
    if variable(crate::env::HANDLE).is_some() {
        return Err(Failure::new(format_args!(
            "`faasfs {subcommand}` cannot be nested under `faasfs env`; \
             leave that first, with eval \"$(faasfs env --stop)\""
        )));
    }
    if variable("FAASFS_INSTANCE").is_some() {
        return Err(Failure::new(format_args!(
            "`faasfs {subcommand}` cannot be nested in a run (FAASFS_INSTANCE is set); \
             the commands of a run already share its transaction"
        )));
    }
    if preloads().iter().any(|path| is_ours(path)) {
        return Err(Failure::new(format_args!(
            "`faasfs {subcommand}` cannot be nested under the faasfs library; \
             take it out of LD_PRELOAD"
        )));
    }
    Ok(())
}

/// What `LD_PRELOAD` names.
pub fn preloads() -> Vec<PathBuf> {
    let list = variable("LD_PRELOAD").unwrap_or_default();
    let entries = list.as_bytes().split(|byte| b": ".contains(byte));
    entries.filter(|entry| !entry.is_empty()).map(|entry| OsStr::from_bytes(entry).into()).collect()
}

pub fn is_ours(library: &Path) -> bool {
    library.file_name().is_some_and(|name| name.as_bytes().starts_with(b"libfaasfs"))
}

/// Returns the path of a verified copy of the library that `mount` does not hide.
pub fn unpack(mount: &Path) -> Result<PathBuf, Failure> {
    let places = [
        Some(PathBuf::from("/tmp")),
        variable("XDG_RUNTIME_DIR").map(PathBuf::from),
        xdg_folder("XDG_CACHE_HOME", ".cache"),
        variable("TMPDIR").map(PathBuf::from),
    ];
    unpack_in_first_usable(places.into_iter().flatten(), mount)
}

fn unpack_in_first_usable(
    places: impl IntoIterator<Item = PathBuf>,
    mount: &Path,
) -> Result<PathBuf, Failure> {
    let mut refusals = Vec::new();
    for place in places.into_iter().filter(|place| place.is_absolute()) {
        let folder = resolve_existing(&place).join(format!("faasfs-{}", geteuid()));
        match unpack_in(&folder, mount) {
            Ok(library) => return Ok(library),
            Err(cause) => refusals.push(format!("{}: {cause}", folder.display())),
        }
    }
    Err(Failure::new(format_args!(
        "cannot unpack the library ({}); set TMPDIR to a writable folder that allows execution",
        refusals.join("; ")
    )))
}

fn unpack_in(folder: &Path, mount: &Path) -> io::Result<PathBuf> {
    if folder.as_os_str().as_bytes().iter().any(|byte| b" :$".contains(byte)) {
        return Err(io::Error::other("LD_PRELOAD cannot hold a space, a colon or a dollar sign"));
    }
    if folder.starts_with(mount) {
        return Err(io::Error::other("the mount hides it"));
    }
    claim(folder)?;
    let folder = &folder.join(HASH);
    claim(folder)?;
    let library = folder.join(FILE_NAME);
    if verify(&library).is_err() {
        let mut fresh = tempfile::NamedTempFile::new_in(folder)?;
        fresh.write_all(CONTENTS)?;
        fresh.as_file().set_permissions(Permissions::from_mode(FILE_MODE))?;
        fresh.persist(&library)?;
        verify(&library)?;
    }
    Ok(library)
}

/// Makes sure that nobody else can replace what is in `folder`.
fn claim(folder: &Path) -> io::Result<()> {
    let metadata = fs::symlink_metadata(folder).or_else(|_| {
        DirBuilder::new().recursive(true).mode(FOLDER_MODE).create(folder)?;
        fs::symlink_metadata(folder)
    })?;
    if !metadata.is_dir() {
        return Err(io::Error::other("it is not a folder"));
    }
    if metadata.uid() != geteuid().as_raw() {
        return Err(io::Error::other("it belongs to another user"));
    }
    if metadata.mode() & 0o777 != FOLDER_MODE {
        fs::set_permissions(folder, Permissions::from_mode(FOLDER_MODE))?;
    }
    Ok(())
}

fn verify(library: &Path) -> io::Result<()> {
    let flags = libc::O_NOFOLLOW | libc::O_NONBLOCK;
    let mut file = OpenOptions::new().read(true).custom_flags(flags).open(library)?;
    let metadata = file.metadata()?;
    let expected = (libc::S_IFREG | FILE_MODE, geteuid().as_raw(), CONTENTS.len() as u64);
    if (metadata.mode(), metadata.uid(), metadata.len()) != expected {
        return Err(io::Error::other("the file has the wrong mode, owner or size"));
    }
    let mut found = Vec::with_capacity(CONTENTS.len());
    file.read_to_end(&mut found)?;
    if found != CONTENTS {
        return Err(io::Error::other("the file is damaged"));
    }
    sys::probe_executable_mapping(&file)
        .map_err(|cause| io::Error::other(format!("code cannot be loaded from there: {cause}")))
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    fn unpack_in_one(place: &Path) -> Result<PathBuf, Failure> {
        unpack_in_first_usable([place.to_path_buf()], Path::new("/no/mount"))
    }

    #[test]
    fn a_damaged_or_unreadable_copy_is_replaced() {
        let place = tempfile::tempdir().unwrap();
        let library = unpack_in_one(place.path()).unwrap();
        let folder = library.parent().unwrap();
        let damages: [&dyn Fn() -> io::Result<()>; 4] = [
            &|| fs::write(&library, vec![0; CONTENTS.len()]),
            &|| fs::write(&library, &CONTENTS[..100]),
            &|| fs::set_permissions(&library, Permissions::from_mode(0o600)),
            &|| fs::set_permissions(folder, Permissions::from_mode(0o777)),
        ];
        for damage in damages {
            damage().unwrap();
            assert_eq!(unpack_in_one(place.path()).unwrap(), library);
            assert!(fs::read(&library).unwrap() == CONTENTS);
            assert_eq!(fs::metadata(&library).unwrap().mode() & 0o777, FILE_MODE);
            assert_eq!(fs::metadata(folder).unwrap().mode() & 0o777, FOLDER_MODE);
        }
    }

    #[test]
    fn unusable_places_are_passed_over_and_named() {
        let folder = tempfile::tempdir().unwrap();
        let root = folder.path().canonicalize().unwrap();
        fs::write(root.join("file"), "").unwrap();
        fs::create_dir(root.join("linked")).unwrap();
        symlink(&root, root.join(format!("linked/faasfs-{}", geteuid()))).unwrap();
        let places = ["a b", "a:b", "file", "linked", "mount/tmp", "good"].map(|p| root.join(p));
        let mount = root.join("mount");

        let library = unpack_in_first_usable(places.clone(), &mount).unwrap();
        assert!(library.starts_with(root.join("good")));

        let refusal = unpack_in_first_usable(places[..5].to_vec(), &mount).unwrap_err().to_string();
        for cause in ["a space", "Not a directory", "not a folder", "the mount hides it"] {
            assert!(refusal.contains(cause), "{refusal}");
        }
    }
}
