//! Where a backend listens.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Address {
    /// `HOST:PORT`, with an IPv6 host in brackets.
    Tcp(String),
    /// The same, with TLS.
    Tls(String),
    Unix(PathBuf),
}

#[derive(Debug, PartialEq, Eq)]
pub struct AddressError(&'static str);

impl fmt::Display for AddressError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}; write http://HOST:PORT, https://HOST:PORT or unix:PATH", self.0)
    }
}

impl std::error::Error for AddressError {}

impl FromStr for Address {
    type Err = AddressError;

    fn from_str(text: &str) -> Result<Address, AddressError> {
        let text = text.trim();
        let after = |scheme: &str| {
            let (head, rest) = text.split_at_checked(scheme.len())?;
            head.eq_ignore_ascii_case(scheme).then_some(rest)
        };
        if let Some(path) = after("unix://").or_else(|| after("unix:")) {
            return match path {
                "" => Err(AddressError("the socket's path is missing")),
                _ => Ok(Address::Unix(path.into())),
            };
        }
        let secure = after("https://");
        let authority = secure.or(after("http://")).unwrap_or(text).trim_end_matches('/');
        if authority.contains("://") {
            return Err(AddressError("the scheme is unknown"));
        }
        if authority.contains(['/', ' ', '@']) {
            return Err(AddressError("only a host and a port may follow the scheme"));
        }
        match authority.rsplit_once(':') {
            Some(("", _)) => Err(AddressError("the host is missing")),
            Some((_, port)) if port.parse::<u16>().is_ok() => match secure {
                Some(_) => Ok(Address::Tls(authority.into())),
                None => Ok(Address::Tcp(authority.into())),
            },
            _ if secure.is_some() && has_no_port(authority) => {
                Ok(Address::Tls(format!("{authority}:443")))
            }
            _ => Err(AddressError("the port is missing or is not a number up to 65535")),
        }
    }
}

fn has_no_port(authority: &str) -> bool {
    !authority.is_empty() && (authority.ends_with(']') || !authority.contains(':'))
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Address::Tcp(authority) => write!(f, "http://{authority}"),
            Address::Tls(authority) => write!(f, "https://{authority}"),
            Address::Unix(path) => write!(f, "unix:{}", path.display()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ordinary_spellings_are_accepted() {
        for text in ["http://localhost:7", "HTTP://localhost:7/", " localhost:7\r\n"] {
            assert_eq!(text.parse(), Ok(Address::Tcp("localhost:7".into())), "{text:?}");
        }
        assert_eq!("[::1]:7".parse(), Ok(Address::Tcp("[::1]:7".into())));
        for text in ["unix:/a b/s", "unix:///a b/s"] {
            assert_eq!(text.parse(), Ok(Address::Unix("/a b/s".into())), "{text:?}");
        }
    }

    #[test]
    fn a_refusal_names_its_cause() {
        for (text, cause) in [
            ("unix:", "path"),
            ("https://h:x", "port"),
            ("ftp://h:1", "scheme is unknown"),
            ("http://h", "port"),
            ("h:70000", "port"),
            (":1", "host"),
            ("http://h:1/x", "only a host"),
        ] {
            let message = text.parse::<Address>().unwrap_err().to_string();
            assert!(message.contains(cause), "{text}: {message}");
        }
    }
}
