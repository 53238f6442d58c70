//! Recording each call that could change something. No secret is ever recorded.

use super::Request;
use dropshot::HttpError;
use musher_common::{Error, NameOrId};
use musher_db_model::{AuditedCall, User};
use parking_lot::Mutex;
use std::net::IpAddr;
use std::sync::Arc;

const NAME_MAX_CHARS: usize = 63;

/// Where a handler names what it made or changed, if its path does not.
#[derive(Clone, Default)]
pub(super) struct Subject(Arc<Mutex<Option<String>>>);

impl Subject {
    pub(super) fn set(&self, object: impl ToString) {
        *self.0.lock() = Some(object.to_string());
    }
}

/// Where a call comes from. Plain HTTP is on loopback, where a proxy may be speaking for another.
pub(super) fn client_address(rqctx: &Request) -> IpAddr {
    let forwarded = rqctx.request.headers().get_all("x-forwarded-for").iter().next_back();
    let forwarded =
        forwarded.and_then(|list| list.to_str().ok()?.rsplit(',').next()?.trim().parse().ok());
    forwarded.filter(|_| !rqctx.server.using_tls()).unwrap_or(rqctx.request.remote_addr().ip())
}

/// The path as the router understood it, so that no spelling of it can hide the call's object.
fn path_of(uri: &hyper::Uri) -> String {
    let mut path = String::new();
    for segment in uri.path().split('/').filter(|segment| !segment.is_empty()) {
        let decoded: String =
            form_urlencoded::parse(segment.as_bytes()).map(|(key, _)| key).collect();
        // Whatever is longer than a name is no object's, and may be a token given for its ID.
        let is_plain =
            decoded.len() <= NAME_MAX_CHARS && decoded.chars().all(|c| c.is_ascii_graphic());
        path += &format!("/{}", if is_plain { &decoded } else { "…" });
    }
    let mut query = form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes());
    let project =
        query.find(|(key, _)| key == "project").and_then(|(_, it)| it.parse::<NameOrId>().ok());
    project.map_or(path.clone(), |project| format!("{path}?project={project}"))
}

/// A call's entry, without its user. It must be on record before the call acts.
pub(super) fn describe(rqctx: &Request) -> Result<AuditedCall, Error> {
    Ok(AuditedCall {
        id: rqctx.request_id.parse().map_err(Error::internal)?,
        user_id: None,
        user_name: None,
        address: client_address(rqctx).to_string(),
        operation: rqctx.endpoint.operation_id.clone(),
        path: path_of(rqctx.request.uri()),
    })
}

/// Has a call's outcome recorded, which the answer does not wait for.
pub(super) fn conclude<T>(
    rqctx: &Request,
    call: &AuditedCall,
    subject: &Subject,
    answer: Result<T, HttpError>,
) -> Result<T, HttpError> {
    let failure = answer.as_ref().err().map(|error| error.error_code.as_deref().unwrap_or("Error"));
    let (outcome, log) = (failure.unwrap_or("succeeded").to_owned(), rqctx.log.clone());
    let queued =
        rqctx.context().datastore.audit_end(call.clone(), outcome.clone(), subject.0.lock().take());
    tokio::spawn(async move {
        if let Err(error) = queued.written().await {
            slog::warn!(log, "cannot record a call's outcome"; "outcome" => outcome, "error" => %error);
        }
    });
    answer
}

/// Records a call that comes with no token, then runs it.
pub(super) async fn audited<T>(
    rqctx: &Request,
    user: Option<&User>,
    subject: &Subject,
    work: impl Future<Output = Result<T, HttpError>>,
) -> Result<T, HttpError> {
    let (user_id, user_name) = user.map(|user| (user.id, user.name.clone())).unzip();
    let call = AuditedCall { user_id, user_name, ..describe(rqctx)? };
    rqctx.context().datastore.audit_begin(&call).await?;
    conclude(rqctx, &call, subject, work.await)
}

#[cfg(test)]
mod tests {
    #[test]
    fn no_spelling_of_a_path_hides_its_object_or_records_a_token() {
        let (slashes, token) = ("/".repeat(300), musher_common::Token::random());
        for (typed, recorded) in [
            (format!("{slashes}v1/instances/web"), "/v1/instances/web"),
            ("/v1/instances/%77eb?%70roject=%64emo".to_owned(), "/v1/instances/web?project=demo"),
            (format!("/v1/me/access-tokens/{}", token.expose()), "/v1/me/access-tokens/…"),
            ("/v1/projects/a%00".to_owned(), "/v1/projects/…"),
        ] {
            assert_eq!(super::path_of(&format!("http://host{typed}").parse().unwrap()), recorded);
        }
    }
}
