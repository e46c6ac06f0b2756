//! A short path put together on the stack, for a system call.

const PATH_MAX_BYTES: usize = 128;

pub struct Path([u8; PATH_MAX_BYTES]);

impl Path {
    /// Returns `None` if the parts are too long.
    pub fn join(parts: &[&[u8]]) -> Option<Self> {
        let mut path = [0; PATH_MAX_BYTES];
        let mut len = 0;
        for part in parts {
            path[..PATH_MAX_BYTES - 1].get_mut(len..len + part.len())?.copy_from_slice(part);
            len += part.len();
        }
        Some(Self(path))
    }

    /// The address of the path as a C string.
    pub fn address(&self) -> usize {
        self.0.as_ptr() as usize
    }
}
