//! libpq's URLs. A mistyped password can land in any part, so errors quote none.

use percent_encoding::percent_decode_str;

use super::{PARAMETERS, Parameters};

const SECRETS: [&str; 2] = ["password", "sslpassword"];
const ENCODE: &str = "in a password, write / as %2F, ? as %3F, & as %26, @ as %40 and % as %25";

struct Parts<'a> {
    scheme: &'a str,
    user: &'a str,
    password: Option<&'a str>,
    hosts: &'a str,
    database: &'a str,
    query: Vec<(String, &'a str)>,
}

pub fn parse(url: &str) -> Result<Parameters, String> {
    let Parts { user, password, hosts, database, query, .. } = split(url)?;
    let (hosts, ports): (Vec<_>, Vec<_>) = split_hosts(hosts)?.into_iter().unzip();
    let (hosts, ports) = (hosts.join(","), ports.join(","));
    let mut parameters = Parameters::new();
    let password = password.unwrap_or_default();
    for (name, value) in [
        ("user", user),
        ("password", password),
        ("host", &hosts),
        ("port", if ports.contains(|c| c != ',') { &ports } else { "" }),
        ("dbname", database),
    ] {
        if !value.is_empty() {
            parameters.insert(name.into(), decode(value)?);
        }
    }
    for (name, value) in query {
        match (name.as_str(), value) {
            ("ssl", "true") => parameters.insert("sslmode".into(), "require".into()),
            ("ssl", _) => return Err("ssl can only be true: use sslmode".into()),
            _ => parameters.insert(name, decode(value)?),
        };
    }
    Ok(parameters)
}

/// The URL with its passwords hidden, or just its scheme if it cannot be parsed.
pub fn redacted(url: &str) -> String {
    let Ok(Parts { scheme, user, password, hosts, database, query }) = split(url) else {
        return "postgres://…".into();
    };
    let mut shown = format!("{scheme}://{user}");
    shown += password.map_or("", |_| ":***");
    shown += if user.is_empty() && password.is_none() { "" } else { "@" };
    shown += hosts;
    if !database.is_empty() {
        shown += &format!("/{database}");
    }
    for (number, (name, value)) in query.iter().enumerate() {
        let value = if SECRETS.contains(&name.as_str()) { "***" } else { value };
        shown += &format!("{}{name}={value}", if number == 0 { '?' } else { '&' });
    }
    shown
}

fn split(url: &str) -> Result<Parts<'_>, String> {
    let (scheme, rest) = (url.trim().split_once("://"))
        .filter(|(scheme, _)| ["postgres", "postgresql"].contains(&&*scheme.to_ascii_lowercase()))
        .ok_or("the URL must start with postgres:// or postgresql://")?;
    let query_start = rest
        .match_indices('?')
        .map(|(at, _)| at)
        .find(|&at| rest[at + 1..].split_once('=').is_some_and(|(name, _)| is_parameter(name)));
    let authority_end = [rest.find('/'), query_start].into_iter().flatten().min();
    let (credentials, rest) = match rest[..authority_end.unwrap_or(rest.len())].rfind('@') {
        Some(at) => (&rest[..at], &rest[at + 1..]),
        None => ("", rest),
    };
    let (user, password) = match credentials.split_once(':') {
        Some((user, password)) => (user, Some(password)),
        None => (credentials, None),
    };
    let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
    let (hosts, database) = rest.split_once('/').unwrap_or((rest, ""));
    if database.contains('@') {
        return Err(format!("the URL has an @ after a /: {ENCODE}"));
    }
    split_hosts(hosts)?;
    let may_quote = !query.contains('@') && !query.contains("password=");
    let query = query.split('&').filter(|pair| !pair.is_empty()).map(|pair| {
        let Some((name, value)) = pair.split_once('=') else {
            return Err(format!("a parameter of the URL has no value: {ENCODE}"));
        };
        match decode(name)? {
            name if is_parameter(&name) => Ok((name, value)),
            name if may_quote => Err(format!("the parameter {name:?} is not supported")),
            _ => Err(format!("a parameter of the URL is not supported: {ENCODE}")),
        }
    });
    let query: Vec<_> = query.collect::<Result<_, _>>()?;
    let values = query.iter().filter(|(name, _)| !SECRETS.contains(&name.as_str()));
    let mut shown = values.map(|(_, value)| *value).chain([user, hosts, database]);
    if shown.any(|part| part.to_ascii_lowercase().contains("password=")) {
        return Err("in the URL, password= must follow the first ?, or an & after that".into());
    }
    Ok(Parts { scheme, user, password, hosts, database, query })
}

fn is_parameter(name: &str) -> bool {
    name == "ssl" || PARAMETERS.iter().any(|(known, _)| *known == name)
}

fn split_hosts(hosts: &str) -> Result<Vec<(&str, &str)>, String> {
    let split = hosts.split(',').map(|entry| {
        let (host, port) = match entry.strip_prefix('[') {
            Some(bracketed) => bracketed.split_once(']').ok_or("an IPv6 address lacks its ]")?,
            None => entry.split_at(entry.find(':').unwrap_or(entry.len())),
        };
        match port.strip_prefix(':') {
            None if port.is_empty() => Ok((host, "")),
            Some(port) if port.is_empty() || port.parse::<u16>().is_ok() => Ok((host, port)),
            _ => Err(format!("a port of the URL is not a number up to 65535: {ENCODE}")),
        }
    });
    split.collect()
}

fn decode(text: &str) -> Result<String, String> {
    let is_escape = |rest: &str| {
        rest.as_bytes().first_chunk::<2>().is_some_and(|two| two.iter().all(u8::is_ascii_hexdigit))
    };
    match percent_decode_str(text).decode_utf8() {
        Ok(decoded) if text.split('%').skip(1).all(is_escape) && !decoded.contains('\0') => {
            Ok(decoded.into_owned())
        }
        _ => Err(format!("the URL has a % that encodes no character: {ENCODE}")),
    }
}
