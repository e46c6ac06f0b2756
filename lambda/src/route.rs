//! The routes of the Runtime API that begin or end a transaction.

use hyper::Method;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};

const BASE: &str = "/2018-06-01/runtime";
const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Route {
    Next,
    /// With the request's id, as it is spelled in the path.
    Response(String),
    Error(String),
    InitError,
    RestoreNext,
    RestoreError,
}

impl Route {
    /// Any version of the API matches, so that no response can pass as an unknown route.
    pub fn parse(method: &Method, path: &str) -> Option<Route> {
        let names: Vec<&str> = path.split('/').filter(|name| !name.is_empty()).collect();
        let [_version, "runtime", rest @ ..] = &names[..] else { return None };
        Some(match (method.as_str(), rest) {
            ("GET", ["invocation", "next"]) => Route::Next,
            ("POST", ["invocation", id, "response"]) => Route::Response(id.to_string()),
            ("POST", ["invocation", id, "error"]) => Route::Error(id.to_string()),
            ("POST", ["init", "error"]) => Route::InitError,
            ("GET", ["restore", "next"]) => Route::RestoreNext,
            ("POST", ["restore", "error"]) => Route::RestoreError,
            _ => return None,
        })
    }

    pub fn method(&self) -> Method {
        if matches!(self, Route::Next | Route::RestoreNext) { Method::GET } else { Method::POST }
    }

    pub fn path(&self) -> String {
        match self {
            Route::Next => format!("{BASE}/invocation/next"),
            Route::Response(id) => format!("{BASE}/invocation/{id}/response"),
            Route::Error(id) => format!("{BASE}/invocation/{id}/error"),
            Route::InitError => format!("{BASE}/init/error"),
            Route::RestoreNext => format!("{BASE}/restore/next"),
            Route::RestoreError => format!("{BASE}/restore/error"),
        }
    }
}

pub fn spell(id: &[u8]) -> String {
    percent_encode(id, RESERVED).to_string()
}

/// Node's client escapes an id, and Python's does not.
pub fn is_spelling_of(spelled: &str, id: &[u8]) -> bool {
    spelled.as_bytes() == id || percent_decode_str(spelled).eq(id.iter().copied())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn routes_are_found_under_any_version_and_nothing_else_is() {
        let (response, error) = (Route::Response("a%20b".into()), Route::Error("a".into()));
        let others = [Route::Next, Route::InitError, Route::RestoreNext, Route::RestoreError];
        for route in [response, error].into_iter().chain(others) {
            let later = route.path().replace("2018-06-01", "2030-01-01/") + "/";
            assert_eq!(Route::parse(&route.method(), &route.path()), Some(route.clone()));
            assert_eq!(Route::parse(&route.method(), &later), Some(route.clone()));
            assert_eq!(Route::parse(&Method::PUT, &route.path()), None);
        }
        assert_eq!(Route::parse(&Method::GET, "/2020-01-01/extension/event/next"), None);
    }

    #[test]
    fn an_id_may_be_escaped_or_not() {
        assert_eq!(spell(b"a-1/b c"), "a-1%2Fb%20c");
        assert!(is_spelling_of("a%3Ab", b"a:b") && is_spelling_of("a%3Ab", b"a%3Ab"));
        assert!(!is_spelling_of("a", b"ab"));
    }
}
