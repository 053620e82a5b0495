//! Takes PostgreSQL's text form of an array apart: `{1,NULL,"a b"}`.

use std::borrow::Cow;

/// One item of an array's first dimension.
pub(super) enum Item<'a> {
    Null,
    Value(Cow<'a, [u8]>),
    /// An array of one dimension less, as it is written.
    Array(&'a [u8]),
}

/// The items of an array, or `None` if `text` is none. Bounds before it, as in `[0:1]={4,5}`, are passed over.
pub(super) fn items(text: &[u8]) -> Option<Vec<Item<'_>>> {
    let start = text.iter().position(|&byte| byte == b'{')?;
    let mut rest = text[start + 1..].strip_suffix(b"}")?;
    let mut items = Vec::new();
    while !rest.is_empty() {
        let (item, after) = rest.split_at(item_length(rest));
        items.push(match item {
            b"NULL" => Item::Null,
            [b'{', ..] => Item::Array(item),
            [b'"', quoted @ .., b'"'] => Item::Value(unescape(quoted).into()),
            _ => Item::Value(item.into()),
        });
        rest = after.get(1..).unwrap_or_default();
    }
    Some(items)
}

/// The position of the first comma that is in no quotes and no braces, or else the end.
fn item_length(text: &[u8]) -> usize {
    let mut depth = 0;
    let mut is_quoted = false;
    let mut is_escaped = false;
    let is_end = |&byte: &u8| {
        match byte {
            _ if std::mem::take(&mut is_escaped) => {}
            b'\\' => is_escaped = true,
            b'"' => is_quoted = !is_quoted,
            _ if is_quoted => {}
            b'{' => depth += 1,
            b'}' => depth -= 1,
            _ => return byte == b',' && depth == 0,
        }
        false
    };
    text.iter().position(is_end).unwrap_or(text.len())
}

fn unescape(quoted: &[u8]) -> Vec<u8> {
    let mut bytes = quoted.iter().copied();
    std::iter::from_fn(|| bytes.next().and_then(|byte| if byte == b'\\' { bytes.next() } else { Some(byte) })).collect()
}
