//! LF, CRLF and CR, which one file may mix.

/// The position of the last byte of each line end.
pub(crate) fn positions(bytes: &[u8]) -> impl Iterator<Item = usize> {
    memchr::memchr2_iter(b'\n', b'\r', bytes).filter(|&at| bytes[at] == b'\n' || is_lone_return(bytes, at))
}

/// Whether the byte at `at` is a CR that ends a line by itself. A CRLF that was converted twice is CR CR LF.
pub(crate) fn is_lone_return(bytes: &[u8], at: usize) -> bool {
    !matches!(bytes[at + 1..], [b'\n', ..] | [b'\r', b'\n', ..]) && bytes[at] == b'\r'
}

pub(crate) fn has_lone_return(bytes: &[u8]) -> bool {
    memchr::memchr_iter(b'\r', bytes).any(|at| is_lone_return(bytes, at))
}

/// Whether lines end in LF and then CR, as some devices write them.
pub(crate) fn are_all_lf_cr(bytes: &[u8]) -> bool {
    let mut following = memchr::memchr_iter(b'\n', bytes).filter_map(|at| bytes.get(at + 1)).peekable();
    following.peek().is_some() && following.all(|&byte| byte == b'\r')
}

/// The last byte of the first line end outside quotes. Lines are counted by it.
pub(super) fn first(head: &[u8]) -> u8 {
    let mut quoted = false;
    let first = head.iter().position(|&byte| {
        quoted ^= byte == b'"';
        !quoted && matches!(byte, b'\r' | b'\n')
    });
    let after_returns = first.and_then(|at| head[at..].iter().find(|&&byte| byte != b'\r'));
    if after_returns == Some(&b'\n') || !head.contains(&b'\r') || (first.is_none() && head.contains(&b'\n')) {
        b'\n'
    } else {
        b'\r'
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_kind_of_line_end_counts_once() {
        assert_eq!(positions(b"a\nb\r\nc\rd\r\r\ne\r").collect::<Vec<_>>(), [1, 4, 6, 10, 12]);
    }
}
