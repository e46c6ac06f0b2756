//! The storage interface, and the store that needs nothing but a folder.

pub mod embedded;

pub use faasfs_store::*;

/// Defines methods of a store that mean the same as in its field `store`.
macro_rules! pass_on {
    ($(fn $name:ident($($argument:ident: $type:ty),*) -> $result:ty;)*) => {
        $(fn $name(&self, $($argument: $type),*) -> $result {
            self.store.$name($($argument),*)
        })*
    };
}
pub(crate) use pass_on;
