//! Names to addresses.

use std::collections::HashSet;
use std::net::{IpAddr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::panic::Location;
use std::sync::LazyLock;

use crate::bridge::finished_job;
use crate::{CondVar, Error, ErrorKind, Result, background, env};

/// The allowed families in order, each as "is it IPv6". `None` leaves both to the system.
static PROTOCOLS: LazyLock<Result<Option<Vec<bool>>>> = LazyLock::new(|| {
    let Some(list) = env::var("ANYEVENT_PROTOCOLS") else { return Ok(None) };
    let family = |name: &str| match name.trim().to_ascii_lowercase().as_str() {
        "ipv4" => Ok(false),
        "ipv6" => Ok(true),
        _ => Err(Error::new(ErrorKind::InvalidInput, format!("ANYEVENT_PROTOCOLS names {name:?}"))
            .with_remedy("list ipv4, ipv6 or both, with a comma between")),
    };
    list.split(',').map(family).collect::<Result<_>>().map(Some)
});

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
    let families = PROTOCOLS.as_ref().map(Option::as_deref).map_err(Error::clone);
    let result = match families.and_then(|families| Ok((parse(host)?, families))) {
        Ok((Host::Name(name), families)) => {
            return background::try_run(move || {
                let found = (name.as_str(), port).to_socket_addrs();
                let failed = |error| Error::io(format!("cannot resolve {name:?}"), error);
                arrange(&name, found.map_err(failed)?, families)
            });
        }
        Ok((Host::Literal(ip), families)) => arrange(host, [SocketAddr::new(ip, port)], families),
        Err(error) => Err(error),
    };
    let site = Location::caller();
    finished_job(result.map_err(|error| error.with_location(site)))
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
