//! The serial console, from the guest through its agent and Nexus to its user.

use crate::harness::{Rack, musher_binary, refusal};
use futures::{SinkExt, StreamExt};
use oxide::ClientInstancesExt;
use oxide::types::InstanceState::Stopped;
use reqwest::Method;
use std::process::Stdio;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::tungstenite::protocol::Role;

#[tokio::test]
async fn the_sdk_reads_the_history_in_parts() {
    let rack = Rack::new().await;
    let (id, idle) = (rack.running("web").await, rack.stopped("idle").await);
    let read = |id| rack.sdk.instance_serial_console().instance(id);
    let first = read(id).from_start(0_u64).max_bytes(5_u64).send().await.unwrap();
    let rest = read(id).from_start(first.last_byte_offset).send().await.unwrap();
    assert_eq!((&first.data[..], &rest.data[..]), (&b"guest"[..], &b" is up\r\n"[..]));
    assert_eq!(read(id).most_recent(4_u64).send().await.unwrap().data, b"up\r\n");
    refusal(read(id).from_start(0_u64).most_recent(1_u64).send().await)
        .assert_is(400, "most_recent");
    refusal(read(idle).send().await).assert_is(409, "is stopped");
    let (status, _) =
        rack.send(Method::GET, &format!("/v1/instances/{id}/serial-console/stream"), "").await;
    assert_eq!(status, 400, "a plain request is not a WebSocket");
}

#[tokio::test]
async fn the_stream_carries_both_ways_to_every_viewer_until_the_guest_ends() {
    let rack = Rack::new().await;
    let id = rack.running("web").await;
    let connect = async |most_recent: u64| {
        let upgraded = rack
            .sdk
            .instance_serial_console_stream()
            .instance(id)
            .most_recent(most_recent)
            .send()
            .await;
        WebSocketStream::from_raw_socket(upgraded.unwrap().into_inner(), Role::Client, None).await
    };
    let (mut typist, onlooker) = (connect(4).await, connect(0).await);
    typist.send(Message::Binary(b"hello\r".to_vec().into())).await.unwrap();
    typist.send(Message::Text("poweroff\r".into())).await.unwrap();
    for (viewer, expected) in
        [(typist, "up\r\nguest heard: hello\r\n"), (onlooker, "guest heard: hello\r\n")]
    {
        let seen = viewer.map(Result::unwrap).take_while(|it| std::future::ready(!it.is_close()));
        assert_eq!(seen.map(|it| it.into_data().to_vec()).concat().await, expected.as_bytes());
    }
    rack.wait(id, Stopped).await;
}

#[tokio::test]
async fn the_command_connects_standard_input_and_output_to_the_guest() {
    let rack = Rack::new().await;
    let id = rack.running("web").await;
    let console = || {
        let mut command = tokio::process::Command::new(musher_binary());
        command.args(["instance", "console", "web", "--project", "demo"]).kill_on_drop(true);
        command.env("MUSHER_HOST", &rack.url).env("MUSHER_TOKEN", rack.token.expose());
        command
    };
    assert_eq!(console().arg("--history").output().await.unwrap().stdout, b"guest is up\r\n");
    let mut live = console().stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let (mut keys, mut lines) =
        (live.stdin.take().unwrap(), BufReader::new(live.stdout.take().unwrap()).lines());
    keys.write_all(b"hello\n").await.unwrap();
    for expected in ["guest is up", "guest heard: hello"] {
        assert_eq!(lines.next_line().await.unwrap().unwrap(), expected);
    }
    keys.write_all(b"poweroff\n").await.unwrap();
    assert!(live.wait().await.unwrap().success());

    rack.wait(id, Stopped).await;
    let refused = console().output().await.unwrap();
    assert!(
        !refused.status.success()
            && String::from_utf8_lossy(&refused.stderr).contains("which is stopped")
    );
}
