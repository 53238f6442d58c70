//! A guest's serial console: its recent output, and a way to type at it.
//!
//! The output is a file that the hypervisor appends to. So none is lost while no agent runs, and
//! an offset means the same to the next agent.

use dropshot::WebsocketConnectionRaw;
use futures::{SinkExt, StreamExt};
use musher_api::vmm::{
    CONSOLE_HISTORY_BYTES, CONSOLE_MESSAGE_MAX_BYTES, ConsoleOutput, ConsoleRange,
};
use musher_common::files::{self, Survives};
use musher_common::{Error, ErrorKind};
use nix::fcntl::{FallocateFlags, fallocate};
use parking_lot::Mutex;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, watch};
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::protocol::{Role, WebSocketConfig};
use tokio_tungstenite::tungstenite::{Error as SocketError, Message};
use tokio_util::sync::CancellationToken;

/// Added to a log's name, for the file that holds what came before it: where that ends, then its bytes.
pub const EARLIER_EXTENSION: &str = "earlier";
const MAX_STREAMS: usize = 16;

/// Word of new output can come just before the output is in the file.
const SECOND_LOOK: Duration = Duration::from_millis(100);

/// One guest's console.
pub struct Console {
    log: File,
    /// What the guest wrote before it migrated here. The log goes on from where this ends.
    earlier: Mutex<ConsoleOutput>,
    earlier_file: PathBuf,
    grown: watch::Sender<()>,
    input: mpsc::Sender<Vec<u8>>,
    streams: Arc<Semaphore>,
    closed: CancellationToken,
}

fn fits_its_offset(output: &ConsoleOutput) -> bool {
    (output.data.len() as u64..1 << 62).contains(&output.last_byte_offset)
}

impl Console {
    /// Opens the output at `path`. What users type comes out of the receiver.
    pub fn open(path: &Path) -> io::Result<(Arc<Self>, mpsc::Receiver<Vec<u8>>)> {
        let log = File::options()
            .read(true)
            .append(true)
            .create(true)
            .open(path)
            .map_err(files::at(path))?;
        let earlier_file = path.with_added_extension(EARLIER_EXTENSION);
        let stored = files::read_if_present(&earlier_file)?.unwrap_or_default();
        let (end, data) = stored.split_first_chunk().unwrap_or((&[0; 8], &[]));
        let earlier =
            ConsoleOutput { data: data.to_vec(), last_byte_offset: u64::from_be_bytes(*end) };
        let nothing = ConsoleOutput { data: Vec::new(), last_byte_offset: 0 };
        let earlier = Mutex::new(if fits_its_offset(&earlier) { earlier } else { nothing });
        let (input, typed) = mpsc::channel(4);
        let streams = Arc::new(Semaphore::new(MAX_STREAMS));
        Ok((
            Arc::new(Self {
                log,
                earlier,
                earlier_file,
                grown: watch::Sender::new(()),
                input,
                streams,
                closed: CancellationToken::new(),
            }),
            typed,
        ))
    }

    /// Adds output, for a hypervisor that does not write the file itself.
    pub fn print(&self, output: &[u8]) -> io::Result<()> {
        io::Write::write_all(&mut &self.log, output)?;
        self.output_arrived();
        self.trim()
    }

    /// Puts what the guest wrote on another sled before what it has written here.
    pub(crate) fn inherit(&self, earlier: ConsoleOutput) -> io::Result<()> {
        if !fits_its_offset(&earlier) {
            return Err(io::Error::other("the output does not fit its offset"));
        }
        let mut current = self.earlier.lock();
        files::replace(
            &self.earlier_file,
            &[&earlier.last_byte_offset.to_be_bytes(), &earlier.data[..]].concat(),
            Survives::Crash,
        )?;
        *current = earlier;
        Ok(())
    }

    /// Wakes the streams.
    pub(crate) fn output_arrived(&self) {
        self.grown.send_replace(());
    }

    /// Frees the space of old output, leaving a margin for a read that is under way.
    pub(crate) fn trim(&self) -> io::Result<()> {
        let old = self.log.metadata()?.len().saturating_sub(2 * CONSOLE_HISTORY_BYTES);
        if old > 0 {
            let punch = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
            fallocate(&self.log, punch, 0, old.cast_signed())?;
        }
        Ok(())
    }

    /// Ends every stream, because the guest is gone.
    pub fn close(&self) {
        self.closed.cancel();
    }

    /// Reads output. A range that begins before the history does begins with the history.
    pub fn read(&self, range: ConsoleRange) -> io::Result<ConsoleOutput> {
        let earlier = self.earlier.lock();
        let joint = earlier.last_byte_offset;
        let (first, end) =
            (joint.saturating_sub(earlier.data.len() as u64), joint + self.log.metadata()?.len());
        let wanted =
            range.from_start.unwrap_or(end.saturating_sub(range.most_recent.unwrap_or(u64::MAX)));
        let start = wanted.clamp(end.saturating_sub(CONSOLE_HISTORY_BYTES).max(first), end);
        let length = (end - start).min(range.max_bytes.unwrap_or(u64::MAX));
        let mut data = vec![0; length as usize];
        let (before, after) = data.split_at_mut(joint.saturating_sub(start).min(length) as usize);
        before
            .copy_from_slice(&earlier.data[(start.min(joint) - first) as usize..][..before.len()]);
        self.log.read_exact_at(after, start.saturating_sub(joint))?;
        Ok(ConsoleOutput { data, last_byte_offset: start + length })
    }

    /// Types at the guest.
    pub async fn type_in(&self, input: Vec<u8>) {
        // If the guest is gone, so is the point of typing at it.
        let _ = self.input.send(input).await;
    }

    pub(crate) fn admit_stream(&self) -> Result<OwnedSemaphorePermit, Error> {
        let crowded = |_| {
            Error::new(
                ErrorKind::Unavailable,
                format!("the console has {MAX_STREAMS} viewers already"),
            )
        };
        self.streams.clone().try_acquire_owned().map_err(crowded)
    }

    /// Sends the output from `offset` on, and types in what comes back, until either end is done.
    pub(crate) async fn stream(
        &self,
        socket: WebsocketConnectionRaw,
        mut offset: u64,
    ) -> Result<(), SocketError> {
        let limits = WebSocketConfig::default()
            .max_message_size(Some(CONSOLE_MESSAGE_MAX_BYTES))
            .max_frame_size(Some(CONSOLE_MESSAGE_MAX_BYTES));
        let (mut to_user, mut from_user) =
            WebSocketStream::from_raw_socket(socket, Role::Server, Some(limits)).await.split();
        let output = async {
            let mut grown = self.grown.subscribe();
            loop {
                let is_last = self.closed.is_cancelled();
                let range = ConsoleRange {
                    from_start: Some(offset),
                    most_recent: None,
                    max_bytes: Some(CONSOLE_MESSAGE_MAX_BYTES as u64),
                };
                let ConsoleOutput { data, last_byte_offset } = self.read(range)?;
                offset = last_byte_offset;
                if !data.is_empty() {
                    to_user.send(Message::Binary(data.into())).await?;
                } else if is_last {
                    return to_user.close().await;
                } else {
                    let _ = tokio::time::timeout(SECOND_LOOK, grown.changed()).await;
                }
            }
        };
        let input = async {
            while let Some(message) = from_user.next().await.transpose()? {
                if message.is_binary() || message.is_text() {
                    self.type_in(message.into_data().into()).await;
                }
            }
            Ok(())
        };
        tokio::select! {
            outcome = output => outcome,
            outcome = input => outcome,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::os::unix::fs::MetadataExt;

    #[test]
    fn ranges_count_from_the_start_of_all_output_and_the_history_is_bounded() {
        let dir = tempfile::tempdir().unwrap();
        let (console, _typed) = Console::open(&dir.path().join("log")).unwrap();
        let read = |from_start, most_recent, max_bytes| {
            let output = console.read(ConsoleRange { from_start, most_recent, max_bytes }).unwrap();
            (String::from_utf8(output.data).unwrap(), output.last_byte_offset)
        };
        console.print(b"0123456789").unwrap();
        assert_eq!(read(None, None, None), ("0123456789".into(), 10));
        assert_eq!(read(Some(2), None, Some(3)), ("234".into(), 5));
        assert_eq!(read(None, Some(4), Some(2)), ("67".into(), 8));
        assert_eq!(read(Some(u64::MAX), None, Some(u64::MAX)), (String::new(), 10));

        console.print(&vec![b'x'; 8 << 20]).unwrap();
        assert_eq!(read(Some(0), None, None), ("x".repeat(1 << 20), 10 + (8 << 20)));
        assert!(console.log.metadata().unwrap().blocks() * 512 < 3 << 20);
    }

    #[test]
    fn a_migrated_guests_output_goes_on_from_the_same_offset_for_the_next_agent_too() {
        let dir = tempfile::tempdir().unwrap();
        let open = || Console::open(&dir.path().join("log")).unwrap().0;
        open().print(b"def").unwrap();
        open().inherit(ConsoleOutput { data: b"abc".into(), last_byte_offset: 100 }).unwrap();
        for (from, most, text, end) in
            [(0, 9, "abcdef", 103), (98, 1, "b", 99), (99, 2, "cd", 101), (101, 9, "ef", 103)]
        {
            let output = open()
                .read(ConsoleRange {
                    from_start: Some(from),
                    most_recent: None,
                    max_bytes: Some(most),
                })
                .unwrap();
            assert_eq!((&output.data[..], output.last_byte_offset), (text.as_bytes(), end));
        }
    }

    #[test]
    fn a_damaged_file_of_earlier_output_counts_as_none() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("console");
        std::fs::write(path.with_added_extension(EARLIER_EXTENSION), [0xff; 12]).unwrap();
        let (console, _) = Console::open(&path).unwrap();
        console.print(b"up").unwrap();
        assert_eq!(console.read(ConsoleRange::default()).unwrap().data, b"up");
    }
}
