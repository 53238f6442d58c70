//! Logging in: by password, for a session, and by OAuth's device flow (RFC 8628), for a token.

use super::Request;
use super::access::{SESSION_COOKIE, host_of, require_same_origin};
use super::audit::{Subject, audited, client_address};
use super::call::Call;
use crate::{Nexus, passwords};
use dropshot::{HttpError, HttpResponseHeaders, HttpResponseUpdatedNoContent};
use hyper::StatusCode;
use musher_api::external::*;
use musher_api::{RawResponse, raw_response};
use musher_common::{Error, ErrorKind, Name, Token};
use musher_db_queries::DeviceOutcome;
use rand::seq::IndexedRandom;
use serde::Serialize;
use sha2::{Digest, Sha256};
use std::time::Duration;

const SESSION_LIFETIME: Duration = Duration::from_secs(8 * 60 * 60);
const CODE_LIFETIME_SECS: u32 = 300;
/// No vowels, so no words, and nothing that looks like a digit.
const CODE_LETTERS: &[u8] = b"BCDFGHJKLMNPQRSTVWXZ";
const CODE_LENGTH: usize = 8;

/// Attempts are limited in each window of this length.
const WINDOW: Duration = Duration::from_secs(60);
const FAILURES_PER_USER: i32 = 10;
const ATTEMPTS_PER_ADDRESS: i32 = 30;

pub(super) type WithCookie = HttpResponseHeaders<HttpResponseUpdatedNoContent>;

/// An attempt that has been counted.
struct Attempt<'a> {
    nexus: &'a Nexus,
    key: Vec<u8>,
}

impl<'a> Attempt<'a> {
    /// It is counted before it is made, so that many at once get no further than one by one.
    async fn count(
        nexus: &'a Nexus,
        kind: &str,
        by: impl std::fmt::Display,
        limit: i32,
    ) -> Result<Self, Error> {
        // A digest, since what was typed as a name may be a password.
        let key = Sha256::digest(format!("{kind} {by}")).to_vec();
        if nexus.datastore.throttle_count(&key, WINDOW).await? > limit {
            return Err(Error::new(ErrorKind::TooManyAttempts, "too many attempts; wait a minute"));
        }
        Ok(Self { nexus, key })
    }

    async fn forgive(self) -> Result<(), Error> {
        self.nexus.datastore.throttle_forgive(&self.key).await
    }
}

/// Behind a proxy that ends TLS, its `X-Forwarded-Proto` says so.
fn scheme(rqctx: &Request) -> &'static str {
    let forwarded =
        rqctx.request.headers().get("x-forwarded-proto").is_some_and(|scheme| scheme == "https");
    if forwarded || rqctx.server.using_tls() { "https" } else { "http" }
}

fn with_cookie(rqctx: &Request, value: &str, lifetime: Duration) -> Result<WithCookie, Error> {
    let secure = if scheme(rqctx) == "https" { "; Secure" } else { "" };
    let cookie = format!(
        "{SESSION_COOKIE}={value}; Path=/; HttpOnly; SameSite=Strict; Max-Age={}{secure}",
        lifetime.as_secs()
    );
    let mut response = HttpResponseHeaders::new_unnamed(HttpResponseUpdatedNoContent());
    response.headers_mut().insert("set-cookie", cookie.parse().map_err(Error::internal)?);
    Ok(response)
}

pub(super) async fn log_in(
    rqctx: &Request,
    silo: &Name,
    credentials: UsernamePasswordCredentials,
) -> Result<WithCookie, HttpError> {
    let (nexus, UsernamePasswordCredentials { username, password }) =
        (&**rqctx.context(), credentials);
    require_same_origin(&rqctx.request)?;
    let from_address =
        Attempt::count(nexus, "login from", client_address(rqctx), ATTEMPTS_PER_ADDRESS).await?;
    let (user, hash) = nexus.datastore.user_credentials(silo, &username).await?.unzip();
    let work = async {
        let (as_user, hash) = (
            Attempt::count(nexus, "login as", &username, FAILURES_PER_USER).await?,
            hash.flatten(),
        );
        let (true, Some(user), Some(hash)) =
            (passwords::matches(password, hash.clone()).await?, &user, hash)
        else {
            return Err(
                Error::new(ErrorKind::Unauthorized, "the name or the password is wrong").into()
            );
        };
        let session = Token::random();
        nexus.datastore.session_create(user.id, &hash, &session, SESSION_LIFETIME).await?;
        tokio::try_join!(from_address.forgive(), as_user.forgive())?;
        Ok(with_cookie(rqctx, session.expose(), SESSION_LIFETIME)?)
    };
    audited(rqctx, user.as_ref(), &Subject::default(), work).await
}

fn json(status: StatusCode, body: &impl Serialize) -> RawResponse {
    raw_response(status, "application/json", serde_json::to_string(body).map_err(Error::internal)?)
}

/// OAuth's clients expect its own shape of error.
fn oauth_error(code: &str, description: impl ToString) -> RawResponse {
    json(
        StatusCode::BAD_REQUEST,
        &serde_json::json!({ "error": code, "error_description": description.to_string() }),
    )
}

pub(super) async fn device_begin(
    rqctx: &Request,
    request: Result<DeviceAuthRequest, Error>,
) -> RawResponse {
    let (request, host) = match (request, host_of(&rqctx.request)) {
        (Ok(request), Some(host)) => (request, host),
        (Err(error), _) => return oauth_error("invalid_request", error),
        (_, None) => return oauth_error("invalid_request", "the Host header is missing"),
    };
    let nexus = rqctx.context();
    Attempt::count(nexus, "device from", client_address(rqctx), ATTEMPTS_PER_ADDRESS).await?;
    let letters: String = (0..CODE_LENGTH)
        .filter_map(|_| CODE_LETTERS.choose(&mut rand::rng()).copied().map(char::from))
        .collect();
    let (device_code, (first, second)) = (Token::random(), letters.split_at(CODE_LENGTH / 2));
    nexus
        .datastore
        .device_request_create(
            &device_code,
            &letters,
            &request,
            Duration::from_secs(CODE_LIFETIME_SECS.into()),
        )
        .await?;
    let (verification_uri, user_code) =
        (format!("{}://{host}/device/verify", scheme(rqctx)), format!("{first}-{second}"));
    json(
        StatusCode::OK,
        &DeviceAuthResponse {
            verification_uri,
            user_code,
            device_code,
            expires_in: CODE_LIFETIME_SECS,
            interval: 1,
        },
    )
}

pub(super) async fn device_redeem(
    rqctx: &Request,
    request: Result<DeviceAccessTokenRequest, Error>,
) -> RawResponse {
    let request = match request {
        Ok(request) if request.grant_type == DEVICE_GRANT_TYPE => request,
        Ok(_) => {
            return oauth_error("unsupported_grant_type", format!("expected {DEVICE_GRANT_TYPE}"));
        }
        Err(error) => return oauth_error("invalid_request", error),
    };
    let access_token = Token::random();
    match rqctx
        .context()
        .datastore
        .device_request_redeem(&request.device_code, request.client_id, &access_token)
        .await?
    {
        DeviceOutcome::Pending => {
            oauth_error("authorization_pending", "the code has not been confirmed yet")
        }
        DeviceOutcome::Expired => oauth_error("expired_token", "the code has expired"),
        DeviceOutcome::Unknown => {
            oauth_error("invalid_grant", "the code is unknown, or has been used")
        }
        DeviceOutcome::Granted(user, token) => {
            let subject = Subject::default();
            subject.set(token.id);
            let grant = DeviceAccessTokenGrant {
                access_token,
                token_type: "Bearer".to_owned(),
                token_id: token.id,
                time_expires: token.time_expires,
            };
            audited(rqctx, Some(&user), &subject, async { json(StatusCode::OK, &grant) }).await
        }
    }
}

impl Call<'_> {
    pub(super) async fn device_confirm(&self, typed: &str) -> Result<(), Error> {
        // Or else a token could make another that outlasts it.
        if !self.credential.is_session {
            return Err(Error::new(
                ErrorKind::Forbidden,
                "a code is confirmed after a login by password, and not with a token",
            ));
        }
        let letters: String = typed
            .chars()
            .filter(|c| !c.is_whitespace() && *c != '-')
            .collect::<String>()
            .to_ascii_uppercase();
        if letters.len() != CODE_LENGTH
            || !letters.bytes().all(|letter| letter.is_ascii_alphabetic())
        {
            return Err(Error::invalid_value(
                "user_code",
                format!("a code is {CODE_LENGTH} letters, such as BCDF-GHJK"),
            ));
        }
        let attempt = Attempt::count(self, "code by", self.actor.id, FAILURES_PER_USER).await?;
        self.datastore.device_request_confirm(&letters, &self.actor).await?;
        attempt.forgive().await
    }

    pub(super) async fn log_out(&self) -> Result<WithCookie, Error> {
        self.datastore.session_delete(self.actor.token_id).await?;
        with_cookie(self.rqctx, "", Duration::ZERO)
    }
}
