//! The web console's files. They are static: all that a page shows, it gets from the API as its
//! user, so it can do nothing that the API would refuse.

use hyper::StatusCode;
use hyper::header::{CONTENT_SECURITY_POLICY, HeaderValue, REFERRER_POLICY};
use musher_api::{RawResponse, raw_response};
use musher_common::Error;

/// Nothing from elsewhere, nothing inline, no frame around it, and no string made into markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'";

macro_rules! files {
    ($($name:literal),* $(,)?) => { &[$(($name, include_str!(concat!("../web/", $name)))),*] };
}

const FILES: &[(&str, &str)] = files![
    "actions.js",
    "api.js",
    "device.html",
    "device.js",
    "dom.js",
    "format.js",
    "icon.svg",
    "index.html",
    "instance.js",
    "main.js",
    "operator.js",
    "project.js",
    "rack.js",
    "screen.js",
    "serial.js",
    "style.css",
    "widgets.js",
];

pub(crate) fn file(name: &str) -> RawResponse {
    let found = FILES.iter().find(|(known, _)| *known == name);
    let (_, text) = found.ok_or_else(|| Error::not_found("file", name))?;
    let content_type = match name.rsplit('.').next() {
        Some("html") => "text/html; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "text/javascript; charset=utf-8",
    };
    let mut response = raw_response(StatusCode::OK, content_type, *text)?;
    response.headers_mut().extend([
        (CONTENT_SECURITY_POLICY, HeaderValue::from_static(POLICY)),
        (REFERRER_POLICY, HeaderValue::from_static("same-origin")),
    ]);
    Ok(response)
}
