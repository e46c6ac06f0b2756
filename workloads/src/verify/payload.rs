//! The bytes that stand for a token. All of them depend on it, so a mixture of two writes shows.

use std::io;

use super::history::Token;

/// Lets the proxy tell a commit from other requests.
pub const MARKER: &[u8] = b"<verify>";
const HEAD_BYTES: usize = MARKER.len() + size_of::<Token>();
const LARGEST_ENTRY_BYTES: usize = 10_000;

pub fn encode(token: Token, length: usize) -> Vec<u8> {
    let mut bytes = [MARKER, &token.to_le_bytes()].concat();
    bytes.resize(length, 0);
    fastrand::Rng::with_seed(token).fill(&mut bytes[HEAD_BYTES..]);
    bytes
}

/// The size of a file that holds `token` alone.
pub fn entry_bytes(token: Token) -> usize {
    fastrand::Rng::with_seed(token).usize(HEAD_BYTES..LARGEST_ENTRY_BYTES)
}

pub fn decode(bytes: &[u8], length_of: impl Fn(Token) -> usize) -> io::Result<Token> {
    let token = bytes.strip_prefix(MARKER).and_then(|rest| rest.first_chunk().copied());
    let Some(token) = token.map(Token::from_le_bytes) else {
        return Err(io::Error::other(format!("{} bytes that nobody wrote", bytes.len())));
    };
    let expected = encode(token, length_of(token));
    if bytes == expected {
        return Ok(token);
    }
    let intact = bytes.iter().zip(&expected).take_while(|(a, b)| a == b).count();
    Err(io::Error::other(format!(
        "{} bytes, of which the first {intact} are of the {} of write {token}",
        bytes.len(),
        expected.len()
    )))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn torn_short_and_blank_data_is_refused() {
        let (one, other) = (encode(1, 5000), encode(2, 5000));
        assert_eq!(decode(&other, |_| 5000).unwrap(), 2);
        assert!(decode(&[&one[..4096], &other[4096..]].concat(), |_| 5000).is_err());
        assert!(decode(&one[..4096], |_| 5000).is_err());
        assert!(decode(&[0; 5000], |_| 5000).is_err());
    }
}
