//! The checked-in OpenAPI files match the API traits.
//!
//! After changing an API, run `EXPECTORATE=overwrite cargo test -p musher-api --test openapi`.

use musher_api::{external, internal, sled};

#[test]
fn openapi_files_have_not_drifted() {
    let version: semver::Version = env!("CARGO_PKG_VERSION").parse().unwrap();
    for (file, title, api) in [
        ("external", "Musher API", external::external_api_mod::stub_api_description()),
        ("internal", "Musher internal API", internal::internal_api_mod::stub_api_description()),
        ("sled", "Musher sled API", sled::sled_api_mod::stub_api_description()),
    ] {
        let mut json = Vec::new();
        api.unwrap().openapi(title, version.clone()).write(&mut json).unwrap();
        let json = String::from_utf8(json).unwrap();
        expectorate::assert_contents(format!("openapi/{file}.json"), &json);
    }
}
