//! The token and the certificates with which a backend is reached.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use faasfs_local_server::Trust;

use super::paths;

const TOKEN_PREFIX: &str = "faasfs_";
const MAX_FILE_BYTES: u64 = 4 << 20;

fn is_token(text: &str) -> bool {
    let is_plain = |byte: u8| byte.is_ascii_hexdigit() || byte == b'_';
    text.strip_prefix(TOKEN_PREFIX).is_some_and(|rest| rest.bytes().all(is_plain))
}

/// Editors add line ends, and some a byte order mark.
fn trimmed(text: &str) -> &str {
    text.trim_start_matches('\u{feff}').trim()
}

pub fn read(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_FILE_BYTES).read_to_end(&mut bytes)?;
    // PowerShell's `>` writes UTF-16. Tokens and PEM are ASCII.
    if let [0xff, 0xfe, text @ ..] | [0xfe, 0xff, text @ ..] = &bytes[..] {
        return Ok(text.iter().copied().filter(|byte| *byte != 0).collect());
    }
    Ok(bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes).to_vec())
}

/// No message repeats the value, which may be a token with a typing error.
pub fn token(value: &OsStr) -> Result<String, String> {
    if let Some(token) = value.to_str().map(trimmed).filter(|text| is_token(text)) {
        return Ok(token.into());
    }
    let bytes = read(&paths::absolute(value)?).map_err(|error| {
        format!("it is not a token ({TOKEN_PREFIX}...), nor a file that can be read: {error}")
    })?;
    let token = str::from_utf8(&bytes).ok().map(trimmed).filter(|text| is_token(text));
    token
        .map(Into::into)
        .ok_or_else(|| format!("the file does not hold one token ({TOKEN_PREFIX}...)"))
}

/// A file of certificates, or the certificates themselves, as suits a variable.
pub fn trust(value: &OsStr) -> Result<Trust, String> {
    if value.to_string_lossy().contains("-----BEGIN") {
        return Trust::new(Some(value.as_encoded_bytes())).map_err(|error| error.to_string());
    }
    let path = paths::absolute(value)?;
    read(&path)
        .and_then(|pem| Trust::new(Some(&pem)))
        .map_err(|error| format!("{}: {error}", path.display()))
}
