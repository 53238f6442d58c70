//! The hosts and networks that chrony's configuration names.

use crate::{Hostname, InvalidValue};
use schemars::schema::Schema;
use schemars::{JsonSchema, SchemaGenerator};
use serde::{Deserialize, Serialize};
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::num::NonZeroU16;
use std::{fmt, str::FromStr};

macro_rules! text_on_the_wire {
    ($name:ident) => {
        impl TryFrom<String> for $name {
            type Error = InvalidValue;
            fn try_from(text: String) -> Result<Self, InvalidValue> {
                text.parse()
            }
        }

        impl From<$name> for String {
            fn from(value: $name) -> String {
                value.to_string()
            }
        }

        impl JsonSchema for $name {
            fn schema_name() -> String {
                stringify!($name).to_owned()
            }
            fn json_schema(generator: &mut SchemaGenerator) -> Schema {
                String::json_schema(generator)
            }
        }
    };
}

/// An NTP server: a name or an IP address, and perhaps a port. It is safe as one word of a
/// configuration file or of a command.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct NtpHost {
    host: String,
    port: Option<NonZeroU16>,
}
text_on_the_wire!(NtpHost);

impl NtpHost {
    /// The name or the address, without brackets or port.
    pub fn host(&self) -> &str {
        &self.host
    }

    /// The address, unless it goes by a name.
    pub fn address(&self) -> Option<IpAddr> {
        self.host.parse().ok()
    }

    /// The port, if one was given.
    pub fn port(&self) -> Option<NonZeroU16> {
        self.port
    }

    fn parse(text: &str) -> Result<Self, String> {
        if text.contains(|c: char| c.is_whitespace() || c.is_control()) {
            return Err("a host is one word, without spaces or control characters".into());
        }
        let (host, port) = match text.rsplit_once(':') {
            Some((host, port)) if text.parse::<IpAddr>().is_err() && !text.ends_with(']') => {
                let number = port.parse().ok().filter(|_| !port.starts_with('+'));
                (host, Some(number.ok_or("a port is a number from 1 to 65535")?))
            }
            Some(_) | None => (text, None),
        };
        let bracketed = host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']'));
        let address = match bracketed {
            Some(inside) => inside.parse::<Ipv6Addr>().ok().map(IpAddr::from),
            None => host.parse().ok(),
        };
        if let Some(address) = address {
            if address.is_unspecified() || address.is_multicast() {
                return Err("the address is not that of one machine".into());
            }
            return Ok(Self { host: address.to_canonical().to_string(), port });
        }
        let name = host.strip_suffix('.').unwrap_or(host);
        name.parse::<Hostname>().map_err(|rule| rule.to_string())?;
        if name.split('.').any(|label| label.len() > 63) {
            return Err("a hostname's labels have at most 63 characters".into());
        }
        // The resolver would read "10.1" as an address, and not the one that was meant.
        if name.rsplit('.').next().is_some_and(|last| last.bytes().all(|c| c.is_ascii_digit())) {
            return Err("an IPv4 address is four numbers from 0 to 255".into());
        }
        Ok(Self { host: host.to_ascii_lowercase(), port })
    }
}

impl From<IpAddr> for NtpHost {
    fn from(address: IpAddr) -> Self {
        Self { host: address.to_string(), port: None }
    }
}

impl FromStr for NtpHost {
    type Err = InvalidValue;
    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        Self::parse(text).map_err(|rule| {
            InvalidValue::new(format!("expected an NTP server as HOST or HOST:PORT: {rule}"))
        })
    }
}

impl fmt::Display for NtpHost {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.address(), self.port) {
            (_, None) => self.host.fmt(f),
            (Some(address), Some(port)) => SocketAddr::new(address, port.get()).fmt(f),
            (None, Some(port)) => write!(f, "{}:{port}", self.host),
        }
    }
}

/// One IP address, or a subnet as `ADDRESS/BITS`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct NtpClients {
    address: IpAddr,
    bits: u8,
}
text_on_the_wire!(NtpClients);

impl NtpClients {
    /// Whether the addresses are IPv4 ones.
    pub fn is_ipv4(self) -> bool {
        self.address.is_ipv4()
    }
}

impl From<IpAddr> for NtpClients {
    fn from(address: IpAddr) -> Self {
        Self { address, bits: if address.is_ipv4() { 32 } else { 128 } }
    }
}

impl FromStr for NtpClients {
    type Err = InvalidValue;
    fn from_str(text: &str) -> Result<Self, InvalidValue> {
        let parse = || {
            let Some((address, bits)) = text.split_once('/') else {
                return text.parse::<IpAddr>().ok().map(Self::from);
            };
            let one = Self::from(address.parse::<IpAddr>().ok()?);
            Some(Self { bits: bits.parse().ok().filter(|bits| *bits <= one.bits)?, ..one })
        };
        parse().ok_or_else(|| {
            InvalidValue::new("expected an IP address, or a subnet such as 192.0.2.0/24")
        })
    }
}

impl fmt::Display for NtpClients {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if *self == Self::from(self.address) {
            self.address.fmt(f)
        } else {
            write!(f, "{}/{}", self.address, self.bits)
        }
    }
}
