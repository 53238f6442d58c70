//! Loopback ports that stay the same when a process is restarted.

use anyhow::{Context, Result};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{self, UnixDatagram};

/// Below the range that Linux gives to outgoing connections, one of which could otherwise take
/// a port while its server is down.
const RANGE: std::ops::Range<u16> = 20_000..32_000;

/// A port that was free, and that no other rack on this machine will choose while this lasts.
#[derive(Debug)]
pub struct Port {
    number: u16,
    _claim: UnixDatagram,
}

impl Port {
    /// Claims this very port.
    pub(crate) fn exactly(number: u16) -> Result<Self> {
        let claim = || -> std::io::Result<Self> {
            let name = net::SocketAddr::from_abstract_name(format!("musher-dev-port-{number}"))?;
            let port = Self { number, _claim: UnixDatagram::bind_addr(&name)? };
            TcpListener::bind(port.address())?;
            Ok(port)
        };
        claim().with_context(|| format!("cannot use port {number}; choose another with --port"))
    }

    /// Claims `preferred` if it can, and otherwise any port.
    pub fn any(preferred: Option<u16>) -> Result<Self> {
        let others = std::iter::repeat_with(|| rand::random_range(RANGE)).take(1000);
        let mut candidates = preferred.into_iter().chain(others);
        candidates.find_map(|number| Self::exactly(number).ok()).context("no loopback port is free")
    }

    /// The port on loopback.
    pub fn address(&self) -> SocketAddr {
        (Ipv4Addr::LOCALHOST, self.number).into()
    }
}
