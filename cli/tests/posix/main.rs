//! Programs cannot tell the mount from a local disk. One module per topic.

#[allow(dead_code, unused_imports)]
#[path = "../product"]
mod product {
    pub mod sandbox;
}

mod builds;
mod calls;
mod edge;
mod runtimes;
mod sequences;
mod shell;
mod transactions;
mod twin;

use product::sandbox;
