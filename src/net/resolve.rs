//! Names to addresses.

use std::collections::HashSet;
use std::net::{IpAddr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::panic::Location;
use std::sync::OnceLock;

use crate::bridge::{CondVar, finished_job};
use crate::error::{Error, ErrorKind, Result};
use crate::fork::get_or_init;
use crate::{background, env, sys};

/// The allowed families in order, each as "is it IPv6". `None` leaves both to the system.
fn protocols() -> &'static Result<Option<Vec<bool>>> {
    static PROTOCOLS: OnceLock<Result<Option<Vec<bool>>>> = OnceLock::new();
    get_or_init(&PROTOCOLS, || {
        let Some(list) = env::var("ANYEVENT_PROTOCOLS") else { return Ok(None) };
        let family = |name: &str| match name.trim().to_ascii_lowercase().as_str() {
            "ipv4" => Ok(false),
            "ipv6" => Ok(true),
            _ => Err(Error::new(
                ErrorKind::InvalidInput,
                format!("ANYEVENT_PROTOCOLS names {name:?}"),
            )
            .with_remedy("list ipv4, ipv6 or both, with a comma between")),
        };
        list.split(',').map(family).collect::<Result<_>>().map(Some)
    })
}

/// Finds the addresses of a host, through the system's resolver and off the loop.
///
/// `host` is a name in any letter case, an address, or an IPv6 address in brackets. International
/// names need the `idn` feature. The result is never empty. `ANYEVENT_PROTOCOLS` chooses the families
/// and their order.
///
/// ```
/// use anyevent::net::resolve;
///
/// assert_eq!(resolve("[::1]", 80).recv()?, ["[::1]:80".parse().unwrap()]);
/// assert!(resolve("LocalHost", 80).recv()?[0].ip().is_loopback());
/// # anyevent::Result::<()>::Ok(())
/// ```
#[doc(alias = "resolve_sockaddr", alias = "inet_aton", alias = "lookup_host")]
#[track_caller]
pub fn resolve(host: &str, port: u16) -> CondVar<Vec<SocketAddr>> {
    look_up(host, Port::Number(port))
}

/// As [`resolve`], for text of the form `host:port`. The port may be a service's name, and an IPv6
/// address must be in brackets.
///
/// ```
/// use anyevent::net::resolve_endpoint;
///
/// assert_eq!(resolve_endpoint("[::1]:8080").recv()?, ["[::1]:8080".parse().unwrap()]);
/// resolve_endpoint("localhost:https").on_ready(|addresses| println!("{addresses:?}"));
/// # anyevent::Result::<()>::Ok(())
/// ```
#[doc(alias = "parse_hostport")]
#[track_caller]
pub fn resolve_endpoint(endpoint: &str) -> CondVar<Vec<SocketAddr>> {
    match split(endpoint) {
        Ok((host, port)) => look_up(host, port),
        Err(error) => finished_job(Err(error)),
    }
}

#[track_caller]
fn look_up(host: &str, port: Port) -> CondVar<Vec<SocketAddr>> {
    let families = protocols().as_ref().map(Option::as_deref).map_err(Error::clone);
    let result = match (families.and_then(|families| Ok((parse(host)?, families))), port) {
        (Ok((Host::Literal(ip), families)), Port::Number(port)) => {
            arrange(host, [SocketAddr::new(ip, port)], families)
        }
        (Ok((host, families)), port) => {
            let name = match host {
                Host::Literal(ip) => ip.to_string(),
                Host::Name(name) => name,
            };
            return background::try_run(move || {
                let found = (name.as_str(), port.number()?).to_socket_addrs();
                let failed = |error| Error::io(format!("cannot resolve {name:?}"), error);
                arrange(&name, found.map_err(failed)?, families)
            });
        }
        (Err(error), _) => Err(error),
    };
    let site = Location::caller();
    finished_job(result.map_err(|error| error.with_location(site)))
}

enum Port {
    Number(u16),
    Service(String),
}

impl Port {
    fn number(self) -> Result<u16> {
        match self {
            Self::Number(number) => Ok(number),
            Self::Service(name) => sys::services::port(&name.to_ascii_lowercase())
                .map_err(|error| Error::io(format!("cannot find the port of {name:?}"), error)),
        }
    }
}

#[track_caller]
fn split(endpoint: &str) -> Result<(&str, Port)> {
    let is_name = |port: &str| {
        port.bytes().any(|byte| byte.is_ascii_alphabetic())
            && port.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
    };
    let (host, port) = endpoint.rsplit_once(':').unwrap_or_default();
    let is_clear = !host.is_empty() && (!host.contains(':') || host.ends_with(']'));
    match port.parse() {
        Ok(number) if is_clear && !port.starts_with('+') => Ok((host, Port::Number(number))),
        _ if is_clear && is_name(port) => Ok((host, Port::Service(port.into()))),
        _ => Err(Error::new(
            ErrorKind::InvalidInput,
            format!("{endpoint:?} is not a host and a port"),
        )
        .with_remedy("write it as \"localhost:80\", \"localhost:http\" or \"[::1]:80\"")),
    }
}

enum Host {
    Literal(IpAddr),
    Name(String),
}

fn parse(host: &str) -> Result<Host> {
    let invalid =
        || Error::new(ErrorKind::InvalidInput, format!("{host:?} is not a host name or address"));
    let bracketed = host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']'));
    let bare = bracketed.unwrap_or(host);
    let is_ipv6 = bare.split('%').next().is_some_and(|address| address.parse::<Ipv6Addr>().is_ok());
    match bare.parse() {
        Ok(ip) if is_ipv6 || bracketed.is_none() => Ok(Host::Literal(ip)),
        // The system knows the interface that the zone names.
        _ if is_ipv6 => Ok(Host::Name(bare.into())),
        _ if host.contains(':') => Err(invalid().with_remedy("give the port on its own")),
        _ if host.is_empty()
            || host.contains(|c: char| c.is_ascii_control() || " []/@".contains(c)) =>
        {
            Err(invalid())
        }
        _ if host.is_ascii() => Ok(Host::Name(host.to_ascii_lowercase())),
        #[cfg(feature = "idn")]
        _ => crate::idn::to_ascii(host).map(Host::Name),
        #[cfg(not(feature = "idn"))]
        _ => Err(Error::new(ErrorKind::Unsupported, format!("{host:?} is an international name"))
            .with_remedy("turn on anyevent's `idn` feature")),
    }
}

fn arrange(
    host: &str,
    found: impl IntoIterator<Item = SocketAddr>,
    families: Option<&[bool]>,
) -> Result<Vec<SocketAddr>> {
    let rank = |address: &SocketAddr| match families {
        Some(families) => families.iter().position(|&ipv6| ipv6 == address.is_ipv6()),
        None => Some(0),
    };
    let mut seen = HashSet::new();
    let mut addresses: Vec<_> =
        found.into_iter().filter(|it| rank(it).is_some() && seen.insert(*it)).collect();
    addresses.sort_by_key(rank);
    if addresses.is_empty() {
        let none = std::io::Error::from(std::io::ErrorKind::AddrNotAvailable);
        let error = Error::io(format!("{host:?} has no address of an allowed family"), none);
        return Err(error.with_remedy("see ANYEVENT_PROTOCOLS"));
    }
    Ok(addresses)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn families_set_the_order_and_duplicates_go() {
        let [a, b, c] = ["127.0.0.2:1", "[::1]:1", "127.0.0.1:1"].map(|text| text.parse().unwrap());
        let order = |families| arrange("host", [a, b, a, c], families).unwrap();
        assert_eq!(order(None), [a, b, c]);
        assert_eq!(order(Some(&[true, false])), [b, a, c]);
        assert_eq!(order(Some(&[false, true])), [a, c, b]);
    }
}
