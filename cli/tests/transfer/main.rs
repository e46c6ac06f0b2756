//! End-to-end tests of `faasfs import` and `faasfs export`.

mod archives;
mod destinations;
mod escapes;
mod fidelity;
#[allow(dead_code, unused_imports, reason = "it has what every test target needs")]
#[path = "../product"]
mod product {
    pub mod sandbox;
}
mod transactions;
mod trees;

use product::sandbox;
