//! What the layers have learnt about a call by the time that it reaches a service.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use http::HeaderMap;

/// Whom a token or a certificate names.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Identity {
    pub name: String,
    /// Only an access token has any.
    pub groups: Vec<String>,
}

impl From<String> for Identity {
    fn from(name: String) -> Self {
        Self {
            name,
            groups: Vec::new(),
        }
    }
}

/// An extension of every request that came through a [`Server`](super::Server).
#[derive(Clone, Debug, Default)]
pub struct Call {
    /// `None` where the server asks for neither a token nor a certificate.
    pub identity: Option<Identity>,
    /// `None` for a call from within the process.
    pub peer: Option<SocketAddr>,
    pub deadline: Option<Instant>,
    /// The caller's W3C trace context, if it is well formed.
    pub traceparent: Option<String>,
}

impl Call {
    /// Tonic's own timer reports a deadline as `Cancelled`. Ours runs ahead of it by this much.
    const HEAD_START: Duration = Duration::from_millis(2);

    /// A call from within the process has passed no layer, and has only its headers.
    pub fn of<T>(request: &tonic::Request<T>) -> Self {
        let within = || Self::new(&request.metadata().clone().into_headers());
        request.extensions().get().cloned().unwrap_or_else(within)
    }

    pub fn new(headers: &HeaderMap) -> Self {
        let header = |name| headers.get(name)?.to_str().ok();
        let timeout = header("grpc-timeout").and_then(parse_timeout);
        Self {
            identity: None,
            peer: None,
            deadline: timeout
                .and_then(|left| Instant::now().checked_add(left.saturating_sub(Self::HEAD_START))),
            traceparent: header("traceparent")
                .filter(|text| is_traceparent(text))
                .map(str::to_owned),
        }
    }
}

fn parse_timeout(text: &str) -> Option<Duration> {
    let (count, unit) = text.split_at_checked(text.len().checked_sub(1)?)?;
    let unit = match unit {
        "H" => Duration::from_secs(3600),
        "M" => Duration::from_secs(60),
        "S" => Duration::from_secs(1),
        "m" => Duration::from_millis(1),
        "u" => Duration::from_micros(1),
        "n" => Duration::from_nanos(1),
        _ => return None,
    };
    unit.checked_mul(count.parse().ok()?)
}

fn is_traceparent(text: &str) -> bool {
    text.split('-').map(str::len).eq([2, 32, 16, 2])
        && text
            .bytes()
            .all(|b| matches!(b, b'-' | b'0'..=b'9' | b'a'..=b'f'))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn malformed_headers_are_ignored() {
        assert_eq!(parse_timeout("1500m"), Some(Duration::from_millis(1500)));
        for text in ["", "m", "-1S", "5", "99999999999H"] {
            assert_eq!(parse_timeout(text), None);
        }
        assert!(is_traceparent(&format!(
            "00-{}-{}-01",
            "a".repeat(32),
            "1".repeat(16)
        )));
        assert!(!is_traceparent("00-forged log line-01"));
    }
}
