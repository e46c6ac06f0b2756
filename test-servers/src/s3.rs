//! moto's S3, with one bucket.

use std::io::{Error, Read, Result, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::path::Path;
use std::process::Command;

use nix::sys::signal::Signal;

use crate::server::{Folder, Server, free_port, is_listening};

/// Where `scripts/install-servers` puts it, if it is not on `PATH`.
const INSTALLED: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../target/moto");

pub struct S3 {
    _server: Server,
    _folder: Folder,
    pub port: u16,
}

impl S3 {
    pub const URL: &str = "s3://bucket/prefix";

    pub fn start() -> Result<S3> {
        let (folder, port) = (Folder::new(&std::env::temp_dir())?, free_port()?);
        let installed = Path::new(INSTALLED).join("bin/moto_server");
        let mut moto = Command::new("moto_server");
        if installed.exists() {
            moto = Command::new(installed);
            moto.env("PYTHONPATH", INSTALLED);
        }
        moto.args(["-H", "127.0.0.1", "-p", &port.to_string()]).envs(S3::variables(port));
        let server = Server::start(moto, &folder, Signal::SIGKILL, || is_listening(port))?;
        let s3 = S3 { _server: server, _folder: folder, port };
        s3.request("PUT", "", b"").map(|_| s3)
    }

    /// What sends a client to `port` of loopback, and keeps it from looking for credentials.
    pub fn variables(port: u16) -> Vec<(String, String)> {
        let endpoint = format!("http://127.0.0.1:{port}");
        let variables = [
            ("AWS_ACCESS_KEY_ID", "made-up"),
            ("AWS_SECRET_ACCESS_KEY", "made-up"),
            ("AWS_REGION", "us-east-1"),
            ("AWS_ENDPOINT_URL", &endpoint),
            ("AWS_ENDPOINT_URL_S3", &endpoint),
            ("AWS_EC2_METADATA_DISABLED", "true"),
        ];
        variables.map(|(name, value)| (name.into(), value.into())).into()
    }

    /// The keys of the packs.
    pub fn packs(&self) -> Result<Vec<String>> {
        let listing = self.request("GET", "?prefix=prefix/packs/", b"")?;
        let listing = String::from_utf8_lossy(&listing);
        let keys = listing.split("<Key>").skip(1).filter_map(|rest| rest.split_once("</Key>"));
        Ok(keys.map(|(key, _)| key.into()).collect())
    }

    /// Returns the body of the reply.
    pub fn request(&self, method: &str, key: &str, body: &[u8]) -> Result<Vec<u8>> {
        let mut stream = TcpStream::connect((Ipv4Addr::LOCALHOST, self.port))?;
        let head = format!(
            "{method} /bucket/{key} HTTP/1.0\r\nHost: 127.0.0.1:{}\r\nContent-Length: {}\r\n\
             Content-Type: application/octet-stream\r\nAuthorization: AWS4-HMAC-SHA256 \
             Credential=made-up/20240101/us-east-1/s3/aws4_request, SignedHeaders=host, \
             Signature=0\r\n\r\n",
            self.port,
            body.len()
        );
        stream.write_all(&[head.as_bytes(), body].concat())?;
        let mut reply = Vec::new();
        stream.read_to_end(&mut reply)?;
        match reply.windows(4).position(|window| window == b"\r\n\r\n") {
            Some(end) if reply.get("HTTP/1.1 ".len()) == Some(&b'2') => {
                Ok(reply.split_off(end + 4))
            }
            _ => Err(Error::other(format!("{method} {key}: {}", String::from_utf8_lossy(&reply)))),
        }
    }
}
