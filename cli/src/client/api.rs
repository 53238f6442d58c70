//! Finding a rack, and calling it.

use super::{SavedLogin, login};
use crate::dev::{RackFile, default_dir};
use crate::output::printable;
use anyhow::{Context, Result, anyhow, bail, ensure};
use futures::{Stream, TryStreamExt};
use musher_api::client::external::Client;
use musher_api::client::{self, CallError, ClientError, Nexuses, Response};
use musher_api::external::WAIT_MAX_SECS;
use musher_common::{Token, config};
use std::time::Duration;

/// A client of whichever of its Nexuses answers.
pub(crate) struct Api {
    client: Client,
    pub(super) host: String,
}

impl std::ops::Deref for Api {
    type Target = Client;
    fn deref(&self) -> &Client {
        &self.client
    }
}

fn env(name: &str) -> Option<String> {
    std::env::var(name).ok().map(|value| value.trim().to_owned()).filter(|value| !value.is_empty())
}

fn is_loopback(url: &reqwest::Url) -> bool {
    let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
    host == "localhost" || host.parse().is_ok_and(|ip: std::net::IpAddr| ip.is_loopback())
}

impl Api {
    /// The rack that the environment names, else that of the saved login, else the default dev rack.
    pub(super) fn find() -> Result<Self> {
        let token = match (env("MUSHER_TOKEN"), env("MUSHER_TOKEN_FILE")) {
            (Some(token), _) => Some(token.parse::<Token>().context("MUSHER_TOKEN")?),
            (None, Some(path)) => Some(config::read_text(path.as_ref())?.parse().context(path)?),
            (None, None) => None,
        };
        let host = env("MUSHER_HOST");
        if let (Some(host), Some(token)) = (&host, &token) {
            return Self::new(host, token);
        }
        // A saved token, or the dev rack's, is not for any other host.
        match (
            SavedLogin::read()?
                .filter(|saved| host.as_ref().is_none_or(|host| *host == saved.host)),
            host,
        ) {
            (Some(saved), _) => saved.api(token.as_ref()),
            (None, Some(_)) => {
                bail!("MUSHER_HOST is set, so MUSHER_TOKEN must be too, unless you `musher login`")
            }
            (None, None) => {
                let rack = RackFile::read(&default_dir()?)?;
                let rack = rack.context("no rack to talk to: run `musher dev` or `musher login`, or set MUSHER_HOST and MUSHER_TOKEN")?;
                let urls: Vec<_> = rack.nexus.iter().map(|nexus| nexus.url.as_str()).collect();
                Self::new(&urls.join(","), &token.unwrap_or(rack.token))
            }
        }
    }

    /// `hosts` is one URL, or several joined by commas.
    pub(crate) fn new(hosts: &str, token: &Token) -> Result<Self> {
        Self::with(hosts, Some(token), None)
    }

    /// It trusts the authorities in MUSHER_CA_FILE, else those in `authority`, else the system's.
    pub(super) fn with(
        hosts: &str,
        token: Option<&Token>,
        authority: Option<&str>,
    ) -> Result<Self> {
        let parse = |host: &str| {
            let url = reqwest::Url::parse(host.trim())
                .ok()
                .filter(|url| matches!(url.scheme(), "http" | "https"));
            let url = url.with_context(|| {
                format!(
                    "MUSHER_HOST: expected a URL such as https://rack.example:12220, not {host:?}"
                )
            })?;
            ensure!(
                url.scheme() == "https" || is_loopback(&url),
                "{host} would get your credentials in the clear: plain HTTP is for loopback only"
            );
            Ok(url)
        };
        let urls =
            hosts.trim_end_matches([',', ' ']).split(',').map(parse).collect::<Result<Vec<_>>>()?;
        let timeout = Duration::from_secs(u64::from(WAIT_MAX_SECS) + 30);
        let mut http =
            client::http_builder(token, timeout).connect_timeout(Duration::from_secs(10));
        // A proxy would see the token of a plain call, and has another loopback.
        if urls.iter().any(is_loopback) {
            http = http.no_proxy();
        }
        let named = env("MUSHER_CA_FILE").map(|path| login::read_authority(path.as_ref()));
        match named.transpose()?.as_deref().or(authority) {
            Some(pem) => {
                http = http.tls_certs_only(reqwest::Certificate::from_pem_bundle(pem.as_bytes())?)
            }
            // The system's certificates are slow to load.
            None if urls.iter().all(|url| url.scheme() == "http") => http = http.tls_certs_only([]),
            None => {}
        }
        let bases: Vec<_> =
            urls.iter().map(|url| url.as_str().trim_end_matches('/').to_owned()).collect();
        let base = bases.first().context("MUSHER_HOST is empty")?;
        Ok(Self {
            client: Client::new_with_client(base, http.build()?, Nexuses::new(urls)),
            host: bases.join(" or "),
        })
    }

    /// The value of a call, or an error in the user's terms.
    pub(crate) fn get<T>(&self, response: Response<T>) -> Result<T> {
        client::outcome(response).map_err(|error| self.explain(error))
    }

    pub(super) async fn send(&self, request: reqwest::RequestBuilder) -> Result<reqwest::Response> {
        self.client
            .send(request.build()?)
            .await
            .map_err(|error| self.explain(ClientError::from(error).into()))
    }

    pub(super) async fn require_success(
        &self,
        response: reqwest::Response,
    ) -> Result<reqwest::Response> {
        if response.status().is_success() {
            Ok(response)
        } else {
            Err(self.explain(client::refusal_in(response).await))
        }
    }

    /// Every item of a list.
    pub(crate) async fn all<T>(
        &self,
        pages: impl Stream<Item = Result<T, ClientError>>,
    ) -> Result<Vec<T>> {
        pages.try_collect().await.map_err(|error| self.explain(error.into()))
    }

    pub(super) fn explain(&self, error: CallError) -> anyhow::Error {
        match error {
            CallError::Refused { status, message, .. } => {
                anyhow!("{} (HTTP {})", printable(&message), status.as_u16())
            }
            CallError::Unreachable(why) if why.contains("UnknownIssuer") => anyhow!(
                "Nexus at {} has a certificate that is not trusted here: set MUSHER_CA_FILE to a copy of its ca.pem",
                self.host
            ),
            other => anyhow!("Nexus at {} {other}", self.host),
        }
    }
}
