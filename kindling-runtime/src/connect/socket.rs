//! Lines from a TCP server, for trying things out. What was received and not committed dies with the process.

use std::collections::VecDeque;
use std::time::Duration;

use async_trait::async_trait;
use datafusion::arrow::datatypes::SchemaRef;
use kindling_core::source;
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::messages::{Message, Messages, SCHEMA};
use super::{Fetched, Source, Wanted};
use crate::error::{Kind, Result};

const CONNECTING: Duration = Duration::from_secs(5);
/// How long a server that has just been reached may take to speak.
const GREETING: Duration = Duration::from_millis(500);
const PAUSE: Duration = Duration::from_millis(5);
const LONGEST_LINE: usize = 16 << 20;

pub(super) struct Socket {
    address: String,
    state: tokio::sync::Mutex<State>,
}

#[derive(Default)]
struct State {
    connection: Option<TcpStream>,
    /// The start of a line.
    partial: Vec<u8>,
    /// The lines that no commit is known to have, each with when it came. They outlive a failed batch.
    lines: VecDeque<(Vec<u8>, i64)>,
    /// The number of the first of those.
    first: i64,
}

impl Socket {
    pub(super) fn new(source: &source::Source) -> Self {
        Self { address: source.path.clone(), state: Default::default() }
    }
}

impl State {
    async fn receive(&mut self, address: &str, max_rows: usize) -> std::io::Result<()> {
        let (mut connection, mut patience) = match self.connection.take() {
            Some(connection) => (connection, PAUSE),
            None => (timeout(CONNECTING, TcpStream::connect(address)).await??, GREETING),
        };
        let (mut chunk, began) = (vec![0; 64 << 10], std::time::Instant::now());
        while self.lines.len() < max_rows
            && began.elapsed() < 2 * GREETING
            && let Ok(read) = timeout(std::mem::replace(&mut patience, PAUSE), connection.read(&mut chunk)).await
        {
            let (read, now) = (read?, chrono::Utc::now().timestamp_micros());
            let bytes = if read == 0 { b"\n" } else { &chunk[..read] };
            for part in bytes.split_inclusive(|&byte| byte == b'\n') {
                self.partial.extend(part);
                if part.ends_with(b"\n") || self.partial.len() > LONGEST_LINE {
                    let line = std::mem::take(&mut self.partial);
                    let text =
                        line.strip_suffix(b"\n").map_or(&line[..], |text| text.strip_suffix(b"\r").unwrap_or(text));
                    self.lines.extend((!text.is_empty()).then(|| (text.to_vec(), now)));
                }
            }
            if read == 0 {
                return Ok(());
            }
        }
        self.connection = Some(connection);
        Ok(())
    }
}

#[async_trait]
impl Source for Socket {
    fn schema(&self) -> SchemaRef {
        SCHEMA.clone()
    }

    async fn read(&self, wanted: &Wanted) -> Result<Fetched> {
        let (mut state, next) = (self.state.lock().await, super::decode::<i64>(wanted)?.unwrap_or(0));
        let committed = (next - state.first).clamp(0, state.lines.len() as i64) as usize;
        state.lines.drain(..committed);
        state.first = next;
        if let Err(error) = state.receive(&self.address, wanted.max_rows).await
            && state.lines.is_empty()
        {
            let address = &self.address;
            return Err(Kind::Unreachable
                .error(format!("cannot read from {address}: {error}; start a server there, as with `nc -lk`")));
        }
        let (mut messages, mut count) = (Messages::default(), 0);
        while let Some((line, at)) = state.lines.get(count).filter(|_| messages.room(wanted.max_rows) > 0) {
            let (offset, timestamp) = (Some(next + count as i64), Some(*at));
            messages.push(Message {
                value: Some(line),
                topic: &self.address,
                offset,
                timestamp,
                ..Message::default()
            })?;
            count += 1;
        }
        Ok(Fetched::new(messages.finish()?, (next + count as i64).to_string()).more(count < state.lines.len()))
    }
}
