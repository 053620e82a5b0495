//! The messages of the `pgoutput` plugin, in version 1 of its protocol.

use bytes::{Buf, Bytes};

pub(super) enum Message {
    /// A transaction begins. `commit` is where its commit record starts.
    Begin {
        commit: u64,
        xid: u32,
    },
    /// It ends. `end` is where its commit record ends.
    Commit {
        end: u64,
    },
    /// The names of a table's columns, which hold for the changes that follow.
    Relation {
        oid: u32,
        columns: Vec<String>,
    },
    /// An insert has only `new`, and a delete only `old`. An update has `old` if the replica identity has changed, or
    /// is the whole row.
    Change {
        oid: u32,
        old: Option<Vec<Cell>>,
        new: Option<Vec<Cell>>,
    },
    Truncate {
        oids: Vec<u32>,
    },
    /// An origin or a type.
    Other,
}

#[derive(Clone, PartialEq, Hash)]
pub(super) enum Cell {
    Null,
    /// A large value that the change has not touched, and that the log leaves out.
    Unchanged,
    Text(Bytes),
}

impl Message {
    /// It is `None` if `data` is cut short.
    pub(super) fn parse(mut data: Bytes) -> Option<Self> {
        let data = &mut data;
        Some(match data.try_get_u8().ok()? {
            b'B' => {
                let commit = data.try_get_u64().ok()?;
                take(data, 8)?;
                Self::Begin { commit, xid: data.try_get_u32().ok()? }
            }
            b'C' => {
                take(data, 9)?;
                Self::Commit { end: data.try_get_u64().ok()? }
            }
            b'R' => relation(data)?,
            b'I' | b'U' | b'D' => {
                let oid = data.try_get_u32().ok()?;
                let mut old = None;
                let mut new = None;
                while let Ok(tag) = data.try_get_u8() {
                    *(if tag == b'N' { &mut new } else { &mut old }) = Some(cells(data)?);
                }
                Self::Change { oid, old, new }
            }
            b'T' => {
                let count = data.try_get_u32().ok()?;
                take(data, 1)?;
                Self::Truncate { oids: (0..count).map(|_| data.try_get_u32().ok()).collect::<Option<_>>()? }
            }
            _ => Self::Other,
        })
    }
}

fn relation(data: &mut Bytes) -> Option<Message> {
    let oid = data.try_get_u32().ok()?;
    // Its schema, its name and its kind of replica identity.
    string(data)?;
    string(data)?;
    take(data, 1)?;
    let count = data.try_get_u16().ok()?;
    // A column has flags, a name, a type and a modifier.
    let column = |_| take(data, 1).and_then(|_| string(data)).filter(|_| take(data, 8).is_some());
    Some(Message::Relation { oid, columns: (0..count).map(column).collect::<Option<_>>()? })
}

fn cells(data: &mut Bytes) -> Option<Vec<Cell>> {
    let count = data.try_get_u16().ok()?;
    let cell = |_| match data.try_get_u8().ok()? {
        b'n' => Some(Cell::Null),
        b'u' => Some(Cell::Unchanged),
        _ => data.try_get_u32().ok().and_then(|length| take(data, length as usize)).map(Cell::Text),
    };
    (0..count).map(cell).collect()
}

fn take(data: &mut Bytes, length: usize) -> Option<Bytes> {
    (length <= data.len()).then(|| data.split_to(length))
}

fn string(data: &mut Bytes) -> Option<String> {
    let text = take(data, memchr::memchr(0, data)? + 1)?;
    Some(String::from_utf8_lossy(&text[..text.len() - 1]).into_owned())
}
