#![allow(unsafe_code)]

use linux_raw_sys::elf::{Elf_Phdr, PF_R, PF_X, PT_LOAD};

use super::*;
use crate::patch::image::PT_GNU_EH_FRAME;

/// Where a test's code starts, and its data.
const CODE: usize = 0x1000;
const DATA: usize = 0x2000;

/// Calls 0 to 9, and not for instance 0xca.
fn is_routed(number: u32) -> bool {
    number < 10
}

fn hex(text: &str) -> Vec<u8> {
    let digits: Vec<u32> = text.chars().filter_map(|digit| digit.to_digit(16)).collect();
    digits.chunks(2).map(|pair| (pair[0] * 16 + pair[1]) as u8).collect()
}

fn header(p_type: u32, p_flags: u32, p_vaddr: usize, size: usize) -> Elf_Phdr {
    let (p_filesz, p_memsz) = (size, size);
    Elf_Phdr { p_type, p_flags, p_offset: 0, p_vaddr, p_paddr: 0, p_filesz, p_memsz, p_align: 0 }
}

/// Plans consecutive functions, and returns the offsets that each edit covers. A function's unwind
/// entry ends at a `|`, if it has one.
fn try_plan(functions: &[&str], data: &[u8]) -> Result<Vec<(usize, usize)>, Unpatchable> {
    let mut memory = vec![0; DATA + 0x100];
    let mut put = |at: usize, bytes: &[u8]| memory[at..at + bytes.len()].copy_from_slice(bytes);
    put(0, &[1, 0x1b, 3, 0x3b, 0, 0, 0, 0, functions.len() as u8]);
    put(DATA, data);
    let mut start = CODE;
    for (index, function) in functions.iter().enumerate() {
        let (entry, size) = (0x100 + 32 * index, hex(function.split('|').next().unwrap()).len());
        put(12 + 8 * index, &[start, entry].map(|word| (word as u32).to_le_bytes()).concat());
        put(entry + 8, &[start - entry - 8, size].map(|word| (word as u32).to_le_bytes()).concat());
        put(start, &hex(function));
        start += hex(function).len();
    }
    let headers = [
        header(PT_LOAD, PF_R, 0, CODE),
        header(PT_LOAD, PF_R | PF_X, CODE, start - CODE),
        header(PT_LOAD, PF_R, DATA, 0x100),
        header(PT_GNU_EH_FRAME, PF_R, 0, 0x100),
    ];
    // SAFETY: the segments lie within the vector.
    let image = unsafe { Image::new(memory.as_ptr() as usize, &headers) };
    let span = |edit: &Edit| (edit.address - CODE, edit.address - CODE + edit.original().len());
    Ok(plan(&image, is_routed, None)?.iter().map(span).collect())
}

fn spans(functions: &[&str]) -> Vec<(usize, usize)> {
    try_plan(functions, &[]).unwrap()
}

#[test]
fn the_syscall_stays_in_place_where_it_can() {
    // mov eax, 1; syscall
    assert_eq!(spans(&["b801000000 0f05 c3"]), [(0, 5)]);
    // cmp byte [rip], 0; je; xor eax, eax; syscall
    assert_eq!(spans(&["803d0000000000 7404 31c0 0f05 c3"]), [(0, 11)]);
}

#[test]
fn calls_that_are_not_routed_are_left_alone() {
    // mov eax, 0xca; xor sil, 0x80; syscall
    assert_eq!(spans(&["b8ca000000 4080f680 0f05 c3"]), []);
    // mov r8d, 0xca; loop: mov eax, r8d; syscall; jmp loop
    assert_eq!(spans(&["41b8ca000000 4489c0 0f05 ebf9"]), []);
    // A signal restorer, whose unwind entry starts a byte early.
    assert_eq!(spans(&["00 48c7c00f000000 0f05"]), []);
}

#[test]
fn a_number_that_any_path_may_change_is_not_trusted() {
    for code in [
        "b8ca000000 30e4 0f05 c3",              // xor ah, ah
        "b8ca000000 0fa2 0f05 c3",              // cpuid
        "b8ca000000 58 0f05 c3",                // pop rax
        "b8ca000000 0f05 0f05 c3",              // an earlier call's result
        "b801000000 7405 b8ca000000 0f05 c3",   // another path
        "41b8ca000000 ffd3 4489c0 0f05 c3",     // a call may change r8
        "41b8ca000000 4489c0 0f05 41ffc0 ebf6", // inc r8d, later in a loop
    ] {
        assert_eq!(spans(&[code]).len(), 1, "{code}");
    }
}

#[test]
fn a_short_start_moves_the_syscall_too() {
    // xor eax, eax; syscall; cmp rax, -4096
    assert_eq!(spans(&["31c0 0f05 483d00f0ffff c3"]), [(2, 10)]);
}

#[test]
fn nothing_that_can_be_entered_is_overwritten() {
    // mov edi, 1; here: mov eax, esi; syscall; mov rdx, rax; ret
    let function = "bf01000000 89f0 0f05 4889c2 c3";
    assert_eq!(spans(&[function]), [(0, 7)]);
    let entered_here = [(7, 12)];
    assert_eq!(spans(&[&format!("{function} ebf6")]), entered_here, "by its own branch");
    assert_eq!(spans(&[function, "ebf6"]), entered_here, "by a neighbour's short jump");
    let far = "0f0b".repeat(128);
    assert_eq!(spans(&[function, &far, "e9f3feffff"]), entered_here, "from a cold part");
    let pointer = (CODE + 5).to_le_bytes();
    assert_eq!(try_plan(&[function], &pointer).unwrap(), entered_here, "through a pointer");
    // lea rax, [table]; jmp rax
    let table = [CODE, CODE + 5].map(|to| (to.wrapping_sub(DATA) as u32).to_le_bytes()).concat();
    let switch = try_plan(&[function, "488d05ec0f0000 ffe0"], &table).unwrap();
    assert_eq!(switch, entered_here, "through a jump table");
}

#[test]
fn without_room_padding_is_used_and_then_a_trap() {
    assert_eq!(spans(&["0f05 c3 | 0f1f440000"]), [(0, 2), (3, 8)]);
    assert_eq!(spans(&["0f05 c3 | 0f1f4000"]), [(0, 2)]);
    // Padding that is run, and padding that an earlier site took.
    assert_eq!(spans(&["0f1f440000 0f05 c3"]), [(5, 7)]);
    assert_eq!(spans(&["0f05 0f05 c3 | 0f1f440000"]), [(0, 2), (5, 10), (2, 4)]);
}

#[test]
fn code_may_run_past_its_unwind_entry() {
    assert_eq!(spans(&["b801000000 | 0f05 c3"]), [(0, 5)]);
}

#[test]
fn bytes_that_only_look_like_a_syscall_are_left_alone() {
    for code in [
        "b80f050000 c3",           // in an operand
        "c3 | b801000000 0f05",    // after a function
        "ffd0 | b801000000 0f05",  // after a call that does not return
        "eb07 b801000000 0f05 c3", // jumped over
    ] {
        assert_eq!(spans(&[code]), [], "{code}");
    }
    // Data that would swallow the next instruction does not hide it.
    assert_eq!(spans(&["eb01 b8 b801000000 0f05 c3"]), [(3, 8)]);
}

#[test]
fn a_site_after_an_unknown_instruction_is_an_error() {
    assert_eq!(try_plan(&["06 b801000000 0f05 c3"], &[]), Err(Unpatchable(CODE + 6)));
}

/// The C library and the loader that this test runs with.
fn system_images() -> Vec<Image<'static>> {
    #[repr(C)]
    struct Info(usize, *const std::ffi::c_char, *const Elf_Phdr, u16);
    type Visit = unsafe extern "C" fn(&Info, usize, &mut Vec<Image<'static>>) -> i32;
    unsafe extern "C" {
        fn dl_iterate_phdr(visit: Visit, images: *mut std::ffi::c_void) -> i32;
    }
    unsafe extern "C" fn visit(info: &Info, _: usize, images: &mut Vec<Image<'static>>) -> i32 {
        // SAFETY: the loader describes an object that stays loaded.
        unsafe {
            let name = std::ffi::CStr::from_ptr(info.1).to_string_lossy();
            if name.contains("/libc.so") || name.contains("/ld-linux") {
                images.push(Image::new(info.0, std::slice::from_raw_parts(info.2, info.3.into())));
            }
        }
        0
    }
    let mut images = Vec::<Image>::new();
    // SAFETY: the callback gets the vector that it expects.
    unsafe { dl_iterate_phdr(visit, (&raw mut images).cast()) };
    images
}

#[test]
fn every_site_of_the_system_libraries_is_planned_without_a_trap() {
    let images = system_images();
    assert_eq!(images.len(), 2);
    for image in images {
        let edits = plan(&image, |_| true, None).unwrap();
        assert!(!edits.iter().any(Edit::is_trap));
        // These libraries keep no data among their code, so a plain sweep finds the sites too.
        let mut sites = 0;
        for segment in image.code() {
            let mut offset = 0;
            while offset < segment.bytes.len() {
                let (before, rest) = segment.bytes.split_at(offset);
                let address = segment.start + offset;
                let (len, kind) =
                    super::super::decode::decode(rest, address).unwrap_or((1, Kind::Stop));
                if kind == Kind::Syscall && !before.ends_with(&SIGRETURN) {
                    let covers = |edit: &Edit| {
                        (edit.address..=edit.address + edit.original().len()).contains(&address)
                    };
                    assert!(edits.iter().any(covers), "{address:#x}");
                    sites += 1;
                }
                offset += len;
            }
        }
        assert!(sites > 20);
    }
}
