//! The manual names what there is.

use serde_json::Value;
use std::path::{Path, PathBuf};

fn pages() -> Vec<(PathBuf, String)> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap();
    let docs = std::fs::read_dir(root.join("docs")).unwrap().map(|entry| entry.unwrap().path());
    let paths = docs
        .chain([root.join("README.md")])
        .filter(|it| it.extension().is_some_and(|it| it == "md"));
    paths.map(|path| (path.clone(), std::fs::read_to_string(path).unwrap())).collect()
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    let anchor = |heading: &str| -> String {
        let words = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
        words.chars().filter(|c| c.is_alphanumeric() || "-_".contains(*c)).collect()
    };
    let (mut broken, mut count) = (Vec::new(), 0);
    for (page, text) in pages() {
        let links = text.split("](").skip(1).map(|rest| rest.split(')').next().unwrap());
        for link in links.filter(|link| !link.contains("://")) {
            let (file, heading) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            let has_heading = || {
                let text = std::fs::read_to_string(&target).unwrap();
                text.lines().any(|line| line.starts_with('#') && anchor(line) == heading)
            };
            if !target.exists() || !(heading.is_empty() || has_heading()) {
                broken.push(format!("{}: {link}", page.display()));
            }
            count += 1;
        }
    }
    assert!(broken.is_empty() && count > 50, "{broken:#?}");
}

#[test]
fn the_api_page_has_every_route() {
    let page = include_str!("../../docs/api.md").replace("```", "");
    let openapi: Value = serde_json::from_str(musher_api::external::OPENAPI).unwrap();
    let without_variables = |path: &str| -> String { path.split(['{', '}']).step_by(2).collect() };
    for (path, operations) in openapi["paths"].as_object().unwrap() {
        for operation in operations.as_object().unwrap().values() {
            let name = operation["operationId"].as_str().unwrap();
            let is_named = page.contains(&format!("`{name}`"));
            let has_path = |it: &str| {
                page.split('`')
                    .skip(1)
                    .step_by(2)
                    .any(|code| without_variables(code).split([' ', '?']).any(|word| word == it))
            };
            let is_there = match path.strip_prefix("/v1/") {
                Some(_) => is_named,
                None => {
                    is_named || has_path(&without_variables(path.trim_start_matches("/musher/v1/")))
                }
            };
            assert!(is_there, "docs/api.md lacks {name}, at {path}");
        }
    }
}
