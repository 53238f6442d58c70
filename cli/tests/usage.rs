//! How the command answers before it has a rack to talk to.

#![allow(clippy::unwrap_used, reason = "a helper that fails, fails its test")]

use std::process::Command;

/// Runs `musher`, which must fail, and returns its status and complaint.
fn failure(args: &[&str], env: &[(&str, &str)]) -> (i32, String) {
    let mut musher = Command::new(env!("CARGO_BIN_EXE_musher"));
    musher.args(args).env_clear().env("XDG_STATE_HOME", env!("CARGO_TARGET_TMPDIR"));
    let output = musher.envs(env.iter().copied()).output().unwrap();
    assert_eq!(String::from_utf8_lossy(&output.stdout), "");
    (output.status.code().unwrap(), String::from_utf8(output.stderr).unwrap())
}

#[test]
fn a_bad_argument_is_told_its_rule() {
    for (args, rule) in [
        (&["project", "create", "Demo"][..], "lower-case"),
        (
            &["instance", "create", "a", "--project", "p", "--memory", "100MiB"],
            "multiple of 128 MiB",
        ),
        (&["instance", "create", "a", "--project", "p", "--ncpus", "255"], "from 1 to 254"),
        (&["instance", "wait", "a", "--state", "asleep"], "running"),
        (&["instance", "update", "a"], "--ncpus"),
        (&["dev", "--sleds", "0"], "1..=256"),
    ] {
        let (status, complaint) = failure(args, &[]);
        assert!(status == 2 && complaint.contains(rule), "{args:?}: {status}, {complaint}");
    }
}

#[test]
fn a_missing_rack_or_setting_is_explained() {
    for (env, advice) in [
        (&[][..], "run `musher dev`"),
        (&[("MUSHER_HOST", "http://127.0.0.1:1")], "MUSHER_TOKEN must be too"),
        (&[("MUSHER_HOST", "localhost"), ("MUSHER_TOKEN", "t")], "expected a URL"),
    ] {
        let (status, complaint) = failure(&["project", "list"], env);
        assert!(status == 1 && complaint.contains(advice), "{env:?}: {status}, {complaint}");
    }
}
