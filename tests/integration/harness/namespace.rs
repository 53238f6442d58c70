//! Tests that need a network of their own.

use std::process::Command;

/// Runs a shell command, which must succeed, and returns what it printed.
#[track_caller]
pub(crate) fn sh(line: &str) -> String {
    super::processes::output_of(Command::new("sh").args(["-ec", line]))
}

/// True inside a network namespace that was made for the test `name`. Outside, it runs that test
/// in one, or says why it cannot, and is false.
pub(crate) fn in_own_network(name: &str) -> bool {
    if std::env::var_os("MUSHER_TEST_NAMESPACE").is_some() {
        sh("ip link set lo up");
        return true;
    }
    let probe = "test -w /dev/net/tun && unshare --net sh -ec 'ip link add name a type bridge; ip link add name b type veth'";
    if !Command::new("sh").args(["-c", probe]).output().unwrap().status.success() {
        super::say_skipped(
            name,
            "bridges in a network namespace need root, iproute2 and /dev/net/tun",
        );
        return false;
    }
    let mut again = Command::new("unshare");
    again.arg("--net").arg(std::env::current_exe().unwrap()).args(["--exact", name]);
    let said = String::from_utf8(again.env("MUSHER_TEST_NAMESPACE", "1").output().unwrap().stdout)
        .unwrap();
    assert!(said.contains("1 passed"), "{said}");
    false
}
