//! `musher api`: any call, with a body from a file.

use super::{Api, body_file};
use anyhow::{Context, Result, anyhow, ensure};
use musher_common::config;
use serde_json::Value;
use std::io::Write;
use std::path::PathBuf;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// GET, POST, PUT or DELETE
    method: String,
    /// Such as '/v1/instances?project=demo'
    path: String,
    /// A file of JSON to send, or /dev/stdin
    #[arg(long, visible_alias = "json-body", value_name = "FILE")]
    body: Option<PathBuf>,
}

impl Args {
    pub(super) async fn run(self, api: &Api) -> Result<()> {
        ensure!(self.path.starts_with('/'), "a path begins with a slash, as in /v1/projects");
        let mut request = api.request(self.method.to_ascii_uppercase().parse()?, &self.path);
        let mut file = None;
        if let Some(path) = &self.body {
            let text = config::read_text(path)?;
            body_file::check(&self.method, &self.path, &text)
                .with_context(|| path.display().to_string())?;
            request = request.header("content-type", "application/json").body(text.clone());
            file = Some((path, text));
        }
        // The server's refusal of a value begins with that value's key.
        let locate = |error: anyhow::Error| {
            let said = error.to_string();
            let key = said.split_once(": ").and_then(|(path, _)| path.rsplit('.').next());
            match file
                .as_ref()
                .zip(key)
                .map(|((path, text), key)| (path, body_file::place_of(text, key)))
            {
                Some((path, place)) if !place.is_empty() => {
                    anyhow!("{}: {place}{said}", path.display())
                }
                _ => error,
            }
        };
        let answer =
            api.require_success(api.send(request).await?).await.map_err(locate)?.bytes().await?;
        let mut out = std::io::stdout().lock();
        match serde_json::from_slice::<Value>(&answer) {
            Ok(json) => writeln!(out, "{json:#}")?,
            // Metrics, say, or nothing at all.
            Err(_) => {
                for line in String::from_utf8_lossy(&answer).lines() {
                    writeln!(out, "{}", crate::output::printable(line))?;
                }
            }
        }
        Ok(())
    }
}
