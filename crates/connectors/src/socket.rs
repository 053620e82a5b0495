//! Lines from a TCP server, for trying things out. Lines that were received and not committed are lost when the process
//! ends.

use std::collections::VecDeque;
use std::time::Duration;

use async_trait::async_trait;
use datafusion::arrow::datatypes::SchemaRef;
use kindling_base::error::{ErrorKind, Result};
use kindling_core::entity::Entity;
use kindling_core::source;
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::messages::{Message, Messages, SCHEMA};
use crate::registry::Connector;
use crate::{Fetched, Source, Wanted};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// How long to wait for the first bytes of a new connection.
const FIRST_READ_TIMEOUT: Duration = Duration::from_millis(500);
const READ_TIMEOUT: Duration = Duration::from_millis(5);
const MAX_LINE_BYTES: usize = 16 << 20;

/// The connector that reads each line from a TCP server as a message.
pub(crate) struct Socket {
    address: String,
    state: tokio::sync::Mutex<State>,
}

/// The connection, and what has been received through it.
#[derive(Default)]
struct State {
    connection: Option<TcpStream>,
    /// The start of a line whose end has not arrived.
    partial: Vec<u8>,
    /// The lines that no commit is known to have, each with when it came. They outlive a failed batch.
    lines: VecDeque<(Vec<u8>, i64)>,
    /// The offset of the first of `lines`.
    first_offset: i64,
}

impl Connector for Socket {
    fn new(_entity: &Entity, source: &source::Source) -> Self {
        Self { address: source.path.clone(), state: Default::default() }
    }
}

impl State {
    async fn receive(&mut self, address: &str, max_rows: usize) -> std::io::Result<()> {
        let (mut connection, mut read_timeout) = match self.connection.take() {
            Some(connection) => (connection, READ_TIMEOUT),
            None => (timeout(CONNECT_TIMEOUT, TcpStream::connect(address)).await??, FIRST_READ_TIMEOUT),
        };
        let mut chunk = vec![0; 64 << 10];
        let began = std::time::Instant::now();
        while self.lines.len() < max_rows
            && began.elapsed() < 2 * FIRST_READ_TIMEOUT
            && let Ok(read) =
                timeout(std::mem::replace(&mut read_timeout, READ_TIMEOUT), connection.read(&mut chunk)).await
        {
            let read = read?;
            let now = chrono::Utc::now().timestamp_micros();
            let bytes = if read == 0 { b"\n" } else { &chunk[..read] };
            for part in bytes.split_inclusive(|&byte| byte == b'\n') {
                self.partial.extend(part);
                if part.ends_with(b"\n") || self.partial.len() > MAX_LINE_BYTES {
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
        let mut state = self.state.lock().await;
        let next = crate::parse_cursor::<i64>(wanted)?.unwrap_or(0);
        let committed = (next - state.first_offset).clamp(0, state.lines.len() as i64) as usize;
        state.lines.drain(..committed);
        state.first_offset = next;
        if let Err(error) = state.receive(&self.address, wanted.max_rows).await
            && state.lines.is_empty()
        {
            let address = &self.address;
            return Err(ErrorKind::Unreachable
                .error(format!("cannot read from {address}: {error}; start a server there, as with `nc -lk`")));
        }
        let mut messages = Messages::default();
        let mut count = 0;
        while let Some((line, at)) = state.lines.get(count).filter(|_| messages.room(wanted.max_rows) > 0) {
            let offset = Some(next + count as i64);
            let timestamp = Some(*at);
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
