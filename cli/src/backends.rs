//! The backends that `--backend` names. Each connection goes to the first that answers.

use std::io;

use faasfs_local_server::{Dial, Socket};
use faasfs_proto::Address;

pub struct Backends(pub Vec<Address>);

impl Dial for Backends {
    fn dial(&self) -> io::Result<Socket> {
        if let [only] = &self.0[..] {
            return only.dial();
        }
        let mut causes = Vec::new();
        for address in &self.0 {
            match address.dial() {
                Ok(socket) => return Ok(socket),
                Err(error) => causes.push(format!("{address}: {error}")),
            }
        }
        Err(io::Error::other(causes.join("; ")))
    }

    fn describe(&self) -> String {
        self.0.iter().map(Address::to_string).collect::<Vec<_>>().join(",")
    }
}
