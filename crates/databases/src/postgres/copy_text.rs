//! The text format of `COPY`: a line for each row, with tabs between the cells, and `\N` for null.

/// Calls `each` with the position and the value of each cell of `line`. `scratch` is for values with escapes.
#[inline]
pub(super) fn read_row(line: &[u8], scratch: &mut Vec<u8>, mut each: impl FnMut(usize, Option<&[u8]>)) {
    let line = line.strip_suffix(b"\n").unwrap_or(line);
    let has_escapes = memchr::memchr(b'\\', line).is_some();
    let mut start = 0;
    for (at, end) in memchr::memchr_iter(b'\t', line).chain([line.len()]).enumerate() {
        match &line[start..end] {
            cell if !has_escapes => each(at, Some(cell)),
            b"\\N" => each(at, None),
            cell => each(at, Some(unescape(cell, scratch))),
        }
        start = end + 1;
    }
}

fn unescape<'a>(mut cell: &'a [u8], scratch: &'a mut Vec<u8>) -> &'a [u8] {
    scratch.clear();
    while let Some(at) = memchr::memchr(b'\\', cell).filter(|at| at + 1 < cell.len()) {
        scratch.extend_from_slice(&cell[..at]);
        scratch.push(match cell[at + 1] {
            b'b' => 8,
            b't' => b'\t',
            b'n' => b'\n',
            b'v' => 11,
            b'f' => 12,
            b'r' => b'\r',
            other => other,
        });
        cell = &cell[at + 2..];
    }
    if scratch.is_empty() {
        return cell;
    }
    scratch.extend_from_slice(cell);
    scratch
}

/// Adds one cell to `line`, without the tab or the line break after it.
pub(super) fn write_cell(mut value: Option<&[u8]>, line: &mut Vec<u8>) {
    let Some(rest) = &mut value else { return line.extend_from_slice(b"\\N") };
    while let Some(at) = rest.iter().position(|byte| matches!(byte, b'\\' | b'\t' | b'\n' | b'\r')) {
        line.extend_from_slice(&rest[..at]);
        line.extend_from_slice(match rest[at] {
            b'\t' => b"\\t",
            b'\n' => b"\\n",
            b'\r' => b"\\r",
            _ => b"\\\\",
        });
        *rest = &rest[at + 1..];
    }
    line.extend_from_slice(rest);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cells_are_read_as_they_were_written() {
        let cells = [Some(&b"a\tb\r\n"[..]), None, Some(b"\\N"), Some(b""), Some(b"\\"), Some(b"\\.")];
        let mut line = Vec::new();
        for cell in cells {
            write_cell(cell, &mut line);
            line.push(b'\t');
        }
        *line.last_mut().unwrap() = b'\n';
        let mut read = Vec::new();
        read_row(&line, &mut Vec::new(), |_, cell| read.push(cell.map(<[u8]>::to_vec)));
        assert_eq!(read, cells.map(|cell| cell.map(<[u8]>::to_vec)));
    }
}
