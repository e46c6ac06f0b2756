//! Memory for the strings and lists that an `exec` needs.

use core::sync::atomic::Ordering::Relaxed;

use faasfs_ipc::limits::PATH_BYTES;

use crate::context::Context;
use crate::errno::{E2BIG, Result};
use crate::scratch::Scratch;
use crate::user;

const WORD_BYTES: usize = size_of::<usize>();
/// Room for the paths of every interpreter and for our own variables.
const OWN_BYTES: usize = 16 * PATH_BYTES;

/// An array of C strings that ends with a null pointer. A null array is empty.
#[derive(Clone, Copy)]
pub struct List {
    pub address: usize,
    pub len: usize,
}

impl List {
    pub fn at(address: usize) -> Result<List> {
        let mut len = 0;
        while address != 0
            && user::read_value::<usize>(address.wrapping_add(len * WORD_BYTES))? != 0
        {
            len += 1;
        }
        Ok(List { address, len })
    }

    pub fn iter(self) -> impl Iterator<Item = Result<usize>> {
        (0..self.len).map(move |index| user::read_value(self.address + index * WORD_BYTES))
    }
}

pub struct Arena {
    context: &'static Context,
    memory: Scratch,
    used: usize,
}

impl Arena {
    pub fn new(context: &'static Context, pointers: usize, text_bytes: usize) -> Result<Arena> {
        let memory = Scratch::mapped(pointers * WORD_BYTES + text_bytes + OWN_BYTES)?;
        // If a vfork child's exec succeeds, it is for the parent to unmap this.
        context.exec_memory[1].store(memory.len(), Relaxed);
        context.exec_memory[0].store(memory.address(), Relaxed);
        Ok(Arena { context, memory, used: 0 })
    }

    /// Where the next bytes will go.
    pub fn end(&self) -> usize {
        self.memory.address() + self.used
    }

    pub fn push(&mut self, bytes: &[u8]) -> Result<()> {
        self.memory
            .get_mut(self.used..self.used + bytes.len())
            .ok_or(E2BIG)?
            .copy_from_slice(bytes);
        self.used += bytes.len();
        Ok(())
    }

    /// Returns the address of a C string made of `parts`.
    pub fn text(&mut self, parts: &[&[u8]]) -> Result<usize> {
        let address = self.end();
        parts.iter().chain([&&[0_u8][..]]).try_for_each(|part| self.push(part)).map(|()| address)
    }

    pub fn list(&mut self, strings: impl Iterator<Item = Result<usize>>) -> Result<List> {
        self.used = self.used.next_multiple_of(WORD_BYTES);
        let mut list = List { address: self.end(), len: 0 };
        for string in strings {
            self.push(&string?.to_ne_bytes())?;
            list.len += 1;
        }
        self.push(&[0; WORD_BYTES]).map(|()| list)
    }
}

impl Drop for Arena {
    fn drop(&mut self) {
        self.context.exec_memory[0].store(0, Relaxed);
    }
}
