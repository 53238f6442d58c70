//! The Debian package, made of the binary that the tests have.

use crate::harness::processes::output_of;
use crate::harness::{DevRack, musher_binary, say_skipped};
use std::process::Command;

#[tokio::test]
async fn the_packages_musher_runs_an_instance_away_from_the_checkout() {
    if Command::new("dpkg-shlibdeps").arg("--version").output().is_err() {
        return say_skipped("the_packages_musher", "no dpkg-dev");
    }
    let dir = tempfile::tempdir().unwrap();
    let mut build = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../packaging/build-deb"));
    build.arg(musher_binary()).arg(dir.path()).env("DPKG_DEB_COMPRESSOR_TYPE", "none");
    let (package, root) = (output_of(&mut build), dir.path().join("root"));
    let needs =
        output_of(Command::new("dpkg-deb").args(["-f", package.trim(), "Depends", "Recommends"]));
    for name in ["libc6", "qemu-system-x86", "ovmf", "postgresql"] {
        assert!(needs.contains(name), "{needs}");
    }
    output_of(Command::new("dpkg-deb").args(["-x", package.trim()]).arg(&root));
    for (file, words) in [
        ("lib/systemd/system/musher-nexus.service", "ExecStart=/usr/bin/musher nexus"),
        ("lib/systemd/system/musher-sled-agent.service", "ExecStart=/usr/bin/musher sled-agent"),
        ("usr/share/zsh/vendor-completions/_musher", "#compdef musher"),
        ("usr/share/fish/vendor_completions.d/musher.fish", "complete -c musher"),
    ] {
        assert!(std::fs::read_to_string(root.join(file)).unwrap().contains(words), "{file}");
    }
    let complete = r#". usr/share/bash-completion/completions/musher
        COMP_WORDS=(musher instance reb) COMP_CWORD=2; _musher musher reb instance; echo "${COMPREPLY[@]}""#;
    assert_eq!(
        output_of(Command::new("bash").args(["-c", complete]).current_dir(&root)),
        "reboot\n"
    );

    let (musher, state) = (root.join("usr/bin/musher"), dir.path().join("dev"));
    let rack = DevRack::start(&musher, &state, None, &["--sleds", "1"]).await;
    let api = rack.api(0);
    api.project_create("demo").await.unwrap();
    api.running("web").await;
    assert_eq!(api.send(reqwest::Method::GET, "/assets/main.js", "").await.0, 200);
}
