//! The error that crosses layers, and how it reads over HTTP.

use dropshot::{ErrorStatusCode, HttpError};
use serde::{Deserialize, Serialize};
use std::fmt::Display;

/// What kind of thing went wrong. This decides the HTTP status and whether to try again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, strum::IntoStaticStr)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum ErrorKind {
    /// No credentials, or unknown ones.
    Unauthorized,
    /// The user may see the object, but not do this to it.
    Forbidden,
    /// Too many logins have been tried.
    TooManyAttempts,
    /// No such object, or none that the user may see.
    NotFound,
    /// The name is taken.
    AlreadyExists,
    /// A field breaks its rule.
    InvalidValue,
    /// The request is well formed but makes no sense for this object.
    InvalidRequest,
    /// The object's present state forbids the request.
    Conflict,
    /// Another operation on the object is under way, and its outcome decides this one's.
    Contended,
    /// No sled has room, or the quota is used up.
    InsufficientCapacity,
    /// The sled says that it does not know the VMM: the only proof that a VMM is lost.
    NoSuchVmm,
    /// No connection to the sled.
    SledUnreachable,
    /// The sled took too long. It may still act.
    SledTimeout,
    /// The sled answered with an error.
    SledFailed,
    /// Overloaded or shutting down.
    Unavailable,
    /// The database did not answer. A write may have taken effect.
    DatabaseUnavailable,
    /// A bug. The details go to the log, not to the client.
    Internal,
}

impl ErrorKind {
    /// The `error_code` that clients see.
    pub fn code(self) -> &'static str {
        self.http().1
    }

    /// Whether it means that a sled gave no answer at all.
    pub fn is_silence(self) -> bool {
        matches!(self, Self::SledUnreachable | Self::SledTimeout)
    }

    fn http(self) -> (ErrorStatusCode, &'static str) {
        use ErrorStatusCode as Status;
        match self {
            Self::Unauthorized => (Status::UNAUTHORIZED, "Unauthorized"),
            Self::Forbidden => (Status::FORBIDDEN, "Forbidden"),
            Self::TooManyAttempts => (Status::TOO_MANY_REQUESTS, "TooManyAttempts"),
            Self::NotFound => (Status::NOT_FOUND, "ObjectNotFound"),
            Self::AlreadyExists => (Status::BAD_REQUEST, "ObjectAlreadyExists"),
            Self::InvalidValue => (Status::BAD_REQUEST, "InvalidValue"),
            Self::InvalidRequest => (Status::BAD_REQUEST, "InvalidRequest"),
            Self::Conflict | Self::Contended => (Status::CONFLICT, "Conflict"),
            Self::InsufficientCapacity => (Status::INSUFFICIENT_STORAGE, "InsufficientCapacity"),
            Self::NoSuchVmm => (Status::NOT_FOUND, "NO_SUCH_INSTANCE"),
            Self::SledUnreachable => (Status::BAD_GATEWAY, "SledUnreachable"),
            Self::SledTimeout => (Status::GATEWAY_TIMEOUT, "SledTimeout"),
            Self::SledFailed | Self::Internal => (Status::INTERNAL_SERVER_ERROR, "Internal"),
            Self::Unavailable | Self::DatabaseUnavailable => {
                (Status::SERVICE_UNAVAILABLE, "ServiceNotAvailable")
            }
        }
    }
}

/// A failure, with a message for the person who caused or met it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: String,
}

impl Error {
    /// Messages quote peers and end up in the database, which cannot store NUL.
    pub fn new(kind: ErrorKind, message: impl Display) -> Self {
        Self { kind, message: message.to_string().replace('\0', "\u{fffd}") }
    }

    /// There is no `noun` that goes by `key`.
    pub fn not_found(noun: &str, key: impl Display) -> Self {
        Self::new(ErrorKind::NotFound, format!("not found: {noun} \"{key}\""))
    }

    /// `field` breaks `rule`.
    pub fn invalid_value(field: &str, rule: impl Display) -> Self {
        Self::new(ErrorKind::InvalidValue, format!("{field}: {rule}"))
    }

    /// Something that only a bug explains.
    pub fn internal(message: impl Display) -> Self {
        Self::new(ErrorKind::Internal, message)
    }

    /// What kind of thing went wrong.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// Adds what the reader should know or do next.
    pub fn with_note(self, note: impl Display) -> Self {
        Self::new(self.kind, format!("{}; {note}", self.message))
    }
}

impl From<Error> for HttpError {
    fn from(error: Error) -> Self {
        let (status_code, code) = error.kind.http();
        let external_message = match error.kind {
            ErrorKind::Internal => "internal error; the server's log has the details".to_owned(),
            _ => error.message.clone(),
        };
        HttpError {
            status_code,
            error_code: Some(code.to_owned()),
            external_message,
            internal_message: error.message,
            headers: None,
        }
    }
}

/// Joins an error and its causes, since many libraries keep the useful part in a cause.
pub fn error_chain(error: &dyn std::error::Error) -> String {
    let mut text = error.to_string();
    for cause in std::iter::successors(error.source(), |cause| cause.source()) {
        let cause = cause.to_string();
        if !text.contains(&cause) {
            text = format!("{text}: {cause}");
        }
    }
    text
}
