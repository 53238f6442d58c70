//! `musher instance console`.

use super::Api;
use super::instance::Target;
use anyhow::Result;
use futures::{SinkExt, StreamExt};
use nix::sys::termios::{self, SetArg, Termios};
use std::io::{IsTerminal, Read, Write, stdin, stdout};
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::tungstenite::protocol::Role;

/// Ctrl-], as in telnet.
const ESCAPE: u8 = 0x1d;

#[derive(clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    target: Target,
    /// Print what the guest has written, and do not connect
    #[arg(long)]
    history: bool,
    /// Begin this many bytes back [default: 4096, or with --history all that is kept]
    #[arg(long, value_name = "BYTES")]
    most_recent: Option<u64>,
}

/// Passes every key to the guest, Ctrl-C too, until it is dropped.
struct RawTerminal(Termios);

impl RawTerminal {
    fn enter() -> Result<Self> {
        let before = termios::tcgetattr(stdin())?;
        let mut raw = before.clone();
        termios::cfmakeraw(&mut raw);
        termios::tcsetattr(stdin(), SetArg::TCSANOW, &raw)?;
        Ok(Self(before))
    }
}

impl Drop for RawTerminal {
    fn drop(&mut self) {
        let _ = termios::tcsetattr(stdin(), SetArg::TCSANOW, &self.0);
        let _ = writeln!(std::io::stderr());
    }
}

/// A thread of its own, because a read of standard input cannot be cancelled.
fn keystrokes() -> tokio::sync::mpsc::Receiver<Vec<u8>> {
    let (sender, receiver) = tokio::sync::mpsc::channel(1);
    std::thread::spawn(move || {
        let mut buffer = [0; 1024];
        while let Ok(count @ 1..) = stdin().read(&mut buffer)
            && sender.blocking_send(buffer[..count].to_vec()).is_ok()
        {}
    });
    receiver
}

impl Args {
    pub(super) async fn run(self, api: &Api) -> Result<()> {
        let (instance, project) = (&self.target.instance, self.target.project.as_ref());
        if self.history {
            let output = api.get(
                api.instance_serial_console(instance, None, None, self.most_recent, project).await,
            )?;
            return Ok(stdout().write_all(&output.data)?);
        }
        let most_recent = self.most_recent.or(Some(4096));
        let upgraded = api.instance_serial_console_stream(instance, most_recent, project).await;
        let upgraded =
            musher_api::client::upgraded(upgraded).await.map_err(|error| api.explain(error))?;
        let (mut to_guest, mut from_guest) =
            WebSocketStream::from_raw_socket(upgraded, Role::Client, None).await.split();
        let interactive = stdin().is_terminal();
        if interactive {
            writeln!(std::io::stderr(), "Connected to {instance}. Ctrl-] disconnects.")?;
        }
        let _raw = interactive.then(RawTerminal::enter).transpose()?;
        let show = async {
            while let Some(message) =
                from_guest.next().await.transpose()?.filter(|message| !message.is_close())
            {
                stdout().write_all(&message.into_data())?;
                stdout().flush()?;
            }
            Ok(())
        };
        let send = async {
            let mut keys = keystrokes();
            while let Some(typed) = keys.recv().await {
                let escape = typed.iter().position(|key| interactive && *key == ESCAPE);
                to_guest
                    .send(Message::Binary(typed[..escape.unwrap_or(typed.len())].to_vec().into()))
                    .await?;
                if escape.is_some() {
                    return Ok(to_guest.close().await?);
                }
            }
            // The guest may have more to say after the input has ended.
            std::future::pending().await
        };
        let mut stop = crate::servers::StopSignals::catch()?;
        tokio::select! {
            outcome = show => outcome,
            outcome = send => outcome,
            () = stop.received() => Ok(()),
        }
    }
}
