//! End-to-end tests of what a backend offers beyond transactions. Most run on both stores.

/// Makes two tests of each function that takes a [`site::Store`].
macro_rules! on_both_stores {
    ($($test:ident),* $(,)?) => {
        mod embedded {
            $(#[test]
            fn $test() {
                super::$test(crate::site::Store::Embedded)
            })*
        }
        mod postgres {
            $(#[test]
            #[ignore = "needs PostgreSQL; run scripts/test"]
            fn $test() {
                super::$test(crate::site::Store::Postgres)
            })*
        }
    };
}

mod access;
mod collection;
mod feed;
mod history;
mod inboxes;
mod keys;
mod limits;
mod operation;
#[allow(dead_code, unused_imports, reason = "it has what every test target needs")]
#[path = "../product"]
mod product {
    pub mod sandbox;
}
mod released;
mod restore;
mod sharing;
mod site;
mod workflows;

use product::sandbox;
