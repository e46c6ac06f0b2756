//! Putting the preload and the instance's address back into a new program's environment.

use faasfs_ipc::{InstanceAddress, Region};

use super::arena::{Arena, List};
use crate::context::Context;
use crate::errno::Result;
use crate::instance::{self, LIBRARY_PATH, SPENT_LIBRARY_PATH, value_of};
use crate::user;

const PRELOAD: &[u8] = b"LD_PRELOAD";
/// An auditor is loaded before a program's own libraries, and a preload only after them.
const AUDIT: &[u8] = b"LD_AUDIT";

const TUNABLES: &[u8] = b"GLIBC_TUNABLES";
/// With an auditor, the loader sizes thread-local storage before it has seen the libraries. The
/// room comes out of every thread's stack, so it is modest.
const MORE_THREAD_STORAGE: &[u8] = b"glibc.rtld.optional_static_tls=24576";
const INSTANCE: &[u8] = InstanceAddress::VARIABLE.as_bytes();
const MOUNT: &[u8] = b"FAASFS_MOUNT";

pub struct Handover {
    /// The process record that the new program is to carry on with, or zero.
    pub token: u32,
    /// If the program itself says that its libraries may be on the mount, the address of a list of
    /// folders that the loader must be told of. It may be empty.
    pub library_path: Option<usize>,
    /// Whether the working directory is on the mount.
    pub is_on_mount: bool,
}

fn text(address: usize) -> Result<&'static [u8]> {
    user::c_string(address, usize::MAX)
}

/// The loader goes by the last of several.
fn find(variables: &List, name: &[u8]) -> Result<Option<&'static [u8]>> {
    variables.iter().try_fold(None, |found, address| {
        let address = address?;
        let may_match = name.first() == Some(&user::read_value(address)?);
        Ok(if may_match { value_of(text(address)?, name).or(found) } else { found })
    })
}

/// How much of the old environment [`rewrite`] copies.
pub fn text_bytes(variables: &List) -> Result<usize> {
    [PRELOAD, AUDIT, TUNABLES, LIBRARY_PATH]
        .iter()
        .map(|name| Ok(find(variables, name)?.map_or(0, <[u8]>::len)))
        .sum()
}

fn entries(list: Option<&[u8]>) -> impl Iterator<Item = &[u8]> {
    list.unwrap_or_default()
        .split(|byte| matches!(byte, b':' | b' ' | b';'))
        .filter(|entry| !entry.is_empty())
}

/// Returns the address of the new environment.
pub fn rewrite(
    context: &Context,
    variables: &List,
    handover: &Handover,
    arena: &mut Arena,
) -> Result<usize> {
    let instance = instance::get();
    let session = |address: &InstanceAddress| {
        (address.server_pid, address.inherited[Region::Session as usize].ino)
    };
    let named = find(variables, INSTANCE)?.and_then(|text| InstanceAddress::parse(text).ok());
    if named.is_some_and(|named| session(&named) != session(&instance.address)) {
        // The program is being handed to another instance.
        return Ok(variables.address);
    }

    let is_open = || instance.attach(context).is_ok_and(|shared| shared.session.header.is_open());
    if named.is_none() && instance.is_hand_set && !is_open() {
        // `faasfs env --stop` has ended the instance and taken the variables away.
        return Ok(variables.address);
    }

    let (preload, audit) = (find(variables, PRELOAD)?, find(variables, AUDIT)?);
    let is_on_mount = |path: &[u8]| {
        instance.strip_top(path).is_some() || handover.is_on_mount && !path.starts_with(b"/")
    };
    let needs_audit = handover.library_path.is_some()
        || entries(find(variables, LIBRARY_PATH)?).any(is_on_mount)
        || entries(preload).any(|path| path.contains(&b'/') && is_on_mount(path));
    let mut added = [None; 6];
    added[0] = list_with(arena, PRELOAD, preload, instance.library, true)?;
    added[1] = list_with(arena, AUDIT, audit, instance.library, needs_audit)?;
    added[2] =
        list_with(arena, TUNABLES, find(variables, TUNABLES)?, MORE_THREAD_STORAGE, needs_audit)?;
    if find(variables, MOUNT)?.is_none() {
        added[3] = Some(arena.text(&[MOUNT, b"=", instance.address.mount])?);
    }
    if instance.exists() {
        added[4] = Some(address_variable(context, handover.token, arena)?);
    }
    if let Some(folders) =
        handover.library_path.map(text).transpose()?.filter(|folders| !folders.is_empty())
    {
        // The loader takes this one, being the last. By its place, the new program's library knows
        // to hide it from everybody else.
        let own = find(variables, LIBRARY_PATH)?.unwrap_or_default();
        added[5] = Some(arena.text(&[
            LIBRARY_PATH,
            b"=",
            own,
            if own.is_empty() { b"" } else { b":" },
            folders,
        ])?);
    }
    let is_replaced = |address: &Result<usize>| {
        address.and_then(text).is_ok_and(|text| {
            [PRELOAD, AUDIT, TUNABLES, INSTANCE, SPENT_LIBRARY_PATH]
                .iter()
                .any(|name| value_of(text, name).is_some())
        })
    };
    let kept = variables.iter().filter(|address| !is_replaced(address));
    Ok(arena.list(kept.chain(added.into_iter().flatten().map(Ok)))?.address)
}

/// The variable `name` with the program's own entries, and with ours last if it is wanted.
fn list_with(
    arena: &mut Arena,
    name: &[u8],
    old: Option<&[u8]>,
    ours: &[u8],
    wants_ours: bool,
) -> Result<Option<usize>> {
    let address = arena.end();
    if let Some(old) = old.filter(|_| entries(old).any(|entry| entry == ours) == wants_ours) {
        return arena.text(&[name, b"=", old]).map(Some);
    }
    let mut count = 0;
    for entry in entries(old).filter(|entry| *entry != ours).chain(wants_ours.then_some(ours)) {
        let before: [&[u8]; 2] = if count == 0 { [name, b"="] } else { [b":", b""] };
        before.into_iter().chain([entry]).try_for_each(|part| arena.push(part))?;
        count += 1;
    }
    arena.push(&[0]).map(|()| (count > 0).then_some(address))
}

fn address_variable(context: &Context, token: u32, arena: &mut Arena) -> Result<usize> {
    let mut address = InstanceAddress { process: token, ..instance::get().address };
    for region in Region::ALL {
        address.inherited[region as usize].fd = context.internal(region);
    }
    let start = arena.end();
    let mut result = arena.push(INSTANCE).and_then(|()| arena.push(b"="));
    address.write(|piece| result = result.and_then(|()| arena.push(piece)));
    result.and_then(|()| arena.push(&[0])).map(|()| start)
}
