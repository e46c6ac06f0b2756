//! The dynamic loader's lists of objects, read through the interface that it keeps for debuggers.

#![allow(unsafe_code)]

use core::iter::successors;

use linux_raw_sys::auxvec::{AT_BASE, AT_PHDR, AT_PHNUM, AT_SYSINFO_EHDR};
use linux_raw_sys::elf::{DT_STRTAB, DT_SYMTAB, Elf_Ehdr, Elf_Phdr, Elf_Sym};
use linux_raw_sys::elf::{PT_DYNAMIC, PT_LOAD, PT_PHDR};
use linux_raw_sys::general::{__NR_readlinkat, AT_FDCWD, PATH_MAX};

use super::image::Image;
use super::pages;
use super::path::Path;
use crate::arch::{self, PAGE_BYTES};
use crate::report::{self, Digits};
use crate::{errno, user};

const DT_DEBUG: usize = 21;
/// How far into a link map, in words, its program headers are looked for.
const LINK_MAP_SEARCH_WORDS: usize = 160;

/// `struct r_debug`: one namespace.
#[repr(C)]
struct Namespace {
    version: i32,
    first: *const LinkMap,
    notifier: usize,
    _state: i32,
    _loader_base: usize,
    /// Present from version 2.
    next: *const Namespace,
}

/// The public beginning of `struct link_map`.
#[repr(C)]
struct LinkMap {
    bias: usize,
    name: usize,
    dynamic: usize,
    next: *const LinkMap,
}

/// Three neighbours in the private part of a link map, whose position varies between versions.
#[repr(C)]
struct HeaderFields {
    headers: *const Elf_Phdr,
    _entry: usize,
    count: u16,
}

unsafe extern "C" {
    /// This library's own ELF header, as the linker names it.
    static __ehdr_start: Elf_Ehdr;
}

#[derive(Clone, Copy)]
pub struct Loader {
    namespaces: *const Namespace,
    header_fields_offset: usize,
    pub vdso: usize,
}

#[derive(Clone, Copy)]
pub struct Object {
    /// Differs among the objects that are loaded at one time.
    pub id: usize,
    pub image: Image<'static>,
    name: usize,
}

impl Object {
    /// The path that the loader opened.
    pub fn path(&self) -> &'static [u8] {
        let name = user::c_string(self.name, usize::MAX).unwrap_or(b"");
        if name.is_empty() { b"/proc/self/exe" } else { name }
    }

    pub fn contains(&self, address: usize) -> bool {
        self.image.extent().contains(&address.wrapping_sub(self.image.bias))
    }
}

impl Loader {
    /// # Safety
    /// `auxiliary` must be the process's auxiliary vector. The result, and the objects that it
    /// lists, may be used only while the loader is not changing its lists.
    pub unsafe fn find(auxiliary: *const [usize; 2]) -> Self {
        // SAFETY: the kernel vouches for the vector, and the loader for what it leads to.
        let found = unsafe {
            let value = |key: u32| lookup(auxiliary, key as usize).unwrap_or(0);
            let program = core::slice::from_raw_parts(value(AT_PHDR) as _, value(AT_PHNUM));
            let namespaces = from_program(program).or_else(|| from_symbols(value(AT_BASE)));
            namespaces.and_then(|namespaces| {
                let header_fields_offset = header_fields_offset((*namespaces).first, program)?;
                Some(Self { namespaces, header_fields_offset, vdso: value(AT_SYSINFO_EHDR) })
            })
        };
        found.unwrap_or_else(|| report::die(&[b"this program's dynamic loader is not glibc's"]))
    }

    /// The empty function that the loader calls whenever its lists change.
    pub fn notifier(&self) -> usize {
        // SAFETY: the first namespace lasts as long as the process.
        unsafe { (*self.namespaces).notifier }
    }

    /// Every object but the vDSO, in an order that additions and removals do not disturb.
    pub fn objects(self) -> impl Iterator<Item = Object> {
        // SAFETY: the lists are at rest, as promised to `find`, and what is on them is mapped.
        unsafe {
            let namespaces = successors(Some(self.namespaces), |&namespace| {
                ((*namespace).version >= 2)
                    .then(|| (*namespace).next)
                    .filter(|next| !next.is_null())
            });
            let maps = namespaces.flat_map(|namespace| {
                successors((*namespace).first.as_ref().map(|_| (*namespace).first), |&map| {
                    Some((*map).next).filter(|next| !next.is_null())
                })
            });
            maps.filter_map(move |map| {
                let fields = &*map.byte_add(self.header_fields_offset).cast::<HeaderFields>();
                // Later namespaces list the loader by a stand-in that has no headers.
                let is_vdso = fields.headers as usize & !(PAGE_BYTES - 1) == self.vdso;
                if fields.headers.is_null() || is_vdso {
                    return None;
                }
                let headers = core::slice::from_raw_parts(fields.headers, fields.count.into());
                let image = Image::new((*map).bias, headers);
                Some(Object { id: (*map).dynamic, image, name: (*map).name })
            })
        }
    }

    /// The absolute path of this library.
    pub fn own_path(self) -> &'static [u8] {
        let start = &raw const __ehdr_start as usize;
        let listed = self.objects().find(|object| object.contains(start)).map(|own| own.path());
        let path = listed.filter(|path| path.starts_with(b"/")).or_else(|| mapped_path(start));
        path.unwrap_or_else(|| report::die(&[b"preload the library by its absolute path"]))
    }
}

/// Asks the kernel which file the object at `start` came from.
fn mapped_path(start: usize) -> Option<&'static [u8]> {
    // SAFETY: the only caller passes this library's own header.
    let first = unsafe { image_at(start) }.headers(PT_LOAD).next()?;
    let [from, to] = [start, start + first.p_memsz.next_multiple_of(PAGE_BYTES)].map(Digits::hex);
    let link = Path::join(&[b"/proc/self/map_files/", from.as_bytes(), b"-", to.as_bytes()])?;
    let path = pages::allocate(0, PATH_MAX as usize).ok()?;
    let args = [AT_FDCWD as usize, link.address(), path, PATH_MAX as usize, 0, 0];
    // SAFETY: the buffer is as long as stated, and is never released.
    unsafe {
        let len = errno::decode(arch::syscall(__NR_readlinkat, args)).ok()?;
        Some(core::slice::from_raw_parts(path as *const u8, len))
    }
}

/// # Safety
/// `start` must be the ELF header of a loaded object that was linked at address zero.
unsafe fn image_at(start: usize) -> Image<'static> {
    // SAFETY: the caller's.
    unsafe {
        let header = &*(start as *const Elf_Ehdr);
        let headers = (start + header.e_phoff) as *const Elf_Phdr;
        Image::new(start, core::slice::from_raw_parts(headers, header.e_phnum.into()))
    }
}

/// # Safety
/// `pairs` must be readable up to one whose key is zero.
unsafe fn lookup(pairs: *const [usize; 2], key: usize) -> Option<usize> {
    // SAFETY: the caller's.
    let pairs = (0..).map(|index| unsafe { *pairs.add(index) });
    pairs.take_while(|pair| pair[0] != 0).find(|pair| pair[0] == key).map(|pair| pair[1])
}

/// Most programs have a `DT_DEBUG` entry, which the loader fills in.
///
/// # Safety
/// These must be the running program's headers, in place.
unsafe fn from_program(headers: &[Elf_Phdr]) -> Option<*const Namespace> {
    let address_of = |kind| Some(headers.iter().find(|header| header.p_type == kind)?.p_vaddr);
    let bias = (headers.as_ptr() as usize).wrapping_sub(address_of(PT_PHDR)?);
    // SAFETY: that is where the dynamic section is loaded.
    let address = unsafe { lookup(bias.wrapping_add(address_of(PT_DYNAMIC)?) as _, DT_DEBUG)? };
    (address != 0).then_some(address as _)
}

/// Looks `_r_debug` up in the loader itself. Linking to it might find a program's stale copy.
///
/// # Safety
/// `base` must be the loader's address, or zero.
unsafe fn from_symbols(base: usize) -> Option<*const Namespace> {
    // SAFETY: the loader has relocated its own dynamic section, and its names follow its symbols.
    unsafe {
        let image = (base != 0).then(|| image_at(base))?;
        let dynamic = (base + image.headers(PT_DYNAMIC).next()?.p_vaddr) as *const [usize; 2];
        let (symbols, names) = (lookup(dynamic, DT_SYMTAB)?, lookup(dynamic, DT_STRTAB)?);
        let count = names.checked_sub(symbols)? / size_of::<Elf_Sym>();
        let symbols = core::slice::from_raw_parts(symbols as *const Elf_Sym, count);
        let is_it = |symbol: &&Elf_Sym| {
            user::c_string(names + symbol.st_name as usize, usize::MAX) == Ok(b"_r_debug")
        };
        Some((base + symbols.iter().find(is_it)?.st_value) as _)
    }
}

/// Finds [`HeaderFields`] in the program's link map, by the values that they must have there.
fn header_fields_offset(map: *const LinkMap, headers: &[Elf_Phdr]) -> Option<usize> {
    (0..LINK_MAP_SEARCH_WORDS).map(|word| word * size_of::<usize>()).find(|offset| {
        user::read_value::<[usize; 3]>(map as usize + offset).is_ok_and(|[address, _, count]| {
            address == headers.as_ptr() as usize && usize::from(count as u16) == headers.len()
        })
    })
}
