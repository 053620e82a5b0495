//! YAML as a tree that remembers its lines, and keeps each value as the text it was written in.
//!
//! A value's type comes from where it is used, so `NO` stays Norway and `1.10` keeps its zero.

use std::collections::HashMap;
use std::fmt::Display;
use std::str::FromStr;

use granit_parser::{Event, Parser, ScalarStyle, Span};
use kindling_base::error::{Error, ErrorKind, Result};
use kindling_base::{secrets, variables};
use kindling_core::words::{self, unknown};

/// Aliases can multiply a document, so its size is bounded.
const MAX_NODES: usize = 100_000;
const MAX_DEPTH: usize = 32;

#[derive(Debug, Clone)]
pub(super) struct Node {
    line: usize,
    value: Value,
}

#[derive(Debug, Clone)]
enum Value {
    Scalar { text: String, quoted: bool },
    List(Vec<Node>),
    Map(Vec<(Node, Node)>),
}

/// The entries of a mapping. Each is taken once, and any that is left is an unknown key.
pub(super) struct Entries<'a> {
    node: &'a Node,
    unread: Vec<&'a (Node, Node)>,
    known_keys: Vec<&'static str>,
}

/// The cause of an error for a key that nothing reads.
#[derive(Debug)]
pub(super) struct UnknownKey;

impl Display for UnknownKey {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("a key is unknown")
    }
}

impl std::error::Error for UnknownKey {}

struct Loader<I> {
    events: I,
    anchors: HashMap<usize, (Node, usize)>,
    nodes: usize,
}

pub(super) fn parse(text: &str) -> Result<Option<Node>> {
    let invalid = |error: granit_parser::ScanError| {
        ErrorKind::Usage
            .error(format!("this is not valid YAML: {}", error.info()))
            .at_line(error.marker().line() as u64)
    };
    let events = Parser::new_from_str(text.trim_start_matches('\u{feff}')).map(|event| event.map_err(invalid));
    let mut loader = Loader { events, anchors: HashMap::new(), nodes: 0 };
    let root = loader.node(0)?;
    match loader.node(0)? {
        Some(second) => Err(second.error("the settings are one document; remove the `---` above this line")),
        None => Ok(root),
    }
}

impl<'a, I: Iterator<Item = Result<(Event<'a>, Span)>>> Loader<I> {
    /// The next node, or `None` at the end of its parent.
    fn node(&mut self, depth: usize) -> Result<Option<Node>> {
        while let Some((event, span)) = self.events.next().transpose()? {
            let line = span.start.line();
            let before = self.nodes;
            let error = |message: &str| ErrorKind::Usage.error(message).at_line(line as u64);
            self.nodes += 1;
            if depth > MAX_DEPTH || self.nodes > MAX_NODES {
                return Err(error("the settings are nested too deeply, or too large"));
            }
            let (anchor, value) = match event {
                Event::Scalar { value, style, anchor_id, .. } => (
                    anchor_id,
                    Value::Scalar { text: value.into_owned(), quoted: !matches!(style, ScalarStyle::Plain { .. }) },
                ),
                Event::SequenceStart { anchor_id, .. } => (anchor_id, Value::List(self.children(depth)?)),
                Event::MappingStart { anchor_id, .. } => (anchor_id, Value::Map(pairs(self.children(depth)?)?)),
                Event::Alias { anchor_id, .. } => {
                    let (node, size) =
                        self.anchors.get(&anchor_id).ok_or_else(|| error("this alias refers to itself"))?;
                    self.nodes += size;
                    return Ok(Some(node.clone()));
                }
                Event::SequenceEnd { .. } | Event::MappingEnd { .. } => break,
                _ => continue,
            };
            let node = Node { line, value };
            if anchor != 0 {
                self.anchors.insert(anchor, (node.clone(), self.nodes - before));
            }
            return Ok(Some(node));
        }
        Ok(None)
    }

    fn children(&mut self, depth: usize) -> Result<Vec<Node>> {
        std::iter::from_fn(|| self.node(depth + 1).transpose()).collect()
    }
}

fn pairs(children: Vec<Node>) -> Result<Vec<(Node, Node)>> {
    let mut pairs: Vec<(Node, Node)> = Vec::new();
    let mut children = children.into_iter();
    while let Some((key, value)) = children.next().zip(children.next()) {
        if pairs.iter().any(|(seen, _)| seen.raw() == key.raw()) {
            return Err(key.error(format!("`{}` is given twice; remove one", key.raw())));
        }
        pairs.push((key, value));
    }
    Ok(pairs)
}

impl Node {
    pub(super) fn error(&self, message: impl Display) -> Error {
        ErrorKind::Usage.error(message).at_line(self.line as u64)
    }

    /// The error for this key, which is none of the `known` ones.
    fn unknown_key(&self, known: &[&str]) -> Error {
        self.error(unknown("key", self.raw(), known)).caused_by(UnknownKey)
    }

    /// The text as it was written, with no variable filled in.
    pub(super) fn raw(&self) -> &str {
        match &self.value {
            Value::Scalar { text, .. } => text,
            Value::List(_) | Value::Map(_) => "",
        }
    }

    pub(super) fn line(&self) -> u64 {
        self.line as u64
    }

    pub(super) fn is_quoted(&self) -> bool {
        matches!(self.value, Value::Scalar { quoted: true, .. })
    }

    pub(super) fn is_map(&self) -> bool {
        matches!(self.value, Value::Map(_))
    }

    fn is_null(&self) -> bool {
        matches!(&self.value, Value::Scalar { text, quoted: false } if matches!(text.as_str(), "" | "~"))
    }

    /// The text, with each `${VARIABLE}` and `${VARIABLE:-default}` filled in. `$${` is a plain `${`.
    ///
    /// The error for a variable that is not set is of kind `Absent`.
    pub(super) fn text(&self) -> Result<String> {
        let (Value::Scalar { text, .. }, false) = (&self.value, self.is_null()) else {
            return Err(self.error("expected one value here"));
        };
        variables::expand(text).map_err(|error| self.error(&error).with_kind(error.kind()))
    }

    /// The values of `key` in a source or an export. A `url` is filled in only when it is used, so that other commands
    /// need no password.
    pub(super) fn option_values(&self, key: &str) -> Result<Vec<String>> {
        match (key, &self.value) {
            ("options", _) => Ok(self.texts_by_key()?.into_iter().flat_map(<[String; 2]>::from).collect()),
            ("url", Value::Scalar { text, .. }) => Ok(vec![text.clone()]),
            _ => self.texts(),
        }
    }

    /// The value as a `T`, which `what` describes.
    pub(super) fn parse<T: FromStr>(&self, what: &str) -> Result<T> {
        self.text()?.parse().map_err(|_| self.error(format!("expected {what}, not `{}`", self.raw())))
    }

    /// The value as a type whose own errors say what is expected.
    pub(super) fn word<T: FromStr<Err = String>>(&self) -> Result<T> {
        self.text()?.parse().map_err(|problem| self.error(problem))
    }

    /// The items of a list, or the value itself.
    pub(super) fn items(&self) -> &[Self] {
        match &self.value {
            Value::List(items) => items,
            Value::Scalar { .. } if self.is_null() => &[],
            Value::Scalar { .. } | Value::Map(_) => std::slice::from_ref(self),
        }
    }

    pub(super) fn texts(&self) -> Result<Vec<String>> {
        self.items().iter().map(Self::text).collect()
    }

    pub(super) fn flag(&self) -> Result<bool> {
        self.parse("true or false")
    }

    pub(super) fn duration(&self) -> Result<std::time::Duration> {
        kindling_core::words::duration(&self.text()?).map_err(|problem| self.error(problem))
    }

    pub(super) fn texts_by_key(&self) -> Result<std::collections::BTreeMap<String, String>> {
        self.pairs()?.iter().map(|(key, value)| Ok((key.raw().to_owned(), value.text()?))).collect()
    }

    /// The value of `key`, if this is a mapping that has it.
    pub(super) fn get(&self, key: &str) -> Option<&Self> {
        self.pairs().ok()?.iter().find(|(own, _)| own.raw() == key).map(|(_, value)| value)
    }

    pub(super) fn pairs(&self) -> Result<&[(Self, Self)]> {
        match &self.value {
            Value::Map(pairs) => Ok(pairs),
            Value::Scalar { .. } if self.is_null() => Ok(&[]),
            Value::Scalar { .. } | Value::List(_) => Err(self.error("expected `key: value` entries here")),
        }
    }

    pub(super) fn entries(&self) -> Result<Entries<'_>> {
        Ok(Entries { node: self, unread: self.pairs()?.iter().collect(), known_keys: Vec::new() })
    }

    /// Notes the values whose keys say that they are secret, before any message can quote one.
    pub(super) fn note_secrets(&self) {
        match &self.value {
            Value::Scalar { .. } => {}
            Value::List(items) => items.iter().for_each(Self::note_secrets),
            Value::Map(pairs) => {
                for (key, value) in pairs {
                    value.text().iter().for_each(|text| secrets::register_if_secret(key.raw(), text));
                    value.note_secrets();
                }
            }
        }
    }

    /// A mapping whose one entry is this node.
    pub(super) fn under(&self, key: &str) -> Self {
        let key = Self { line: self.line, value: Value::Scalar { text: key.into(), quoted: false } };
        Self { line: self.line, value: Value::Map(vec![(key, self.clone())]) }
    }

    /// This node without the value at each of `paths`, in which `*` is any key.
    pub(super) fn without<'a>(&self, paths: &[impl AsRef<[&'a str]>]) -> Self {
        self.changed(paths, &|_| None)
    }

    /// This node with what `change` makes of the value at each of `paths`.
    pub(super) fn changed<'a>(&self, paths: &[impl AsRef<[&'a str]>], change: &dyn Fn(&Self) -> Option<Self>) -> Self {
        let Value::Map(pairs) = &self.value else { return self.clone() };
        let pairs = pairs.iter().filter_map(|(key, value)| {
            let here = paths.iter().map(AsRef::as_ref).filter(|path| ["*", key.raw()].contains(&path[0]));
            let below: Vec<_> = here.map(|path| &path[1..]).collect();
            let is_reached = below.iter().any(|rest| rest.is_empty());
            Some((key.clone(), if is_reached { change(value)? } else { value.changed(&below, change) }))
        });
        Self { line: self.line, value: Value::Map(pairs.collect()) }
    }

    /// This node with `1`, a valid name, path and number, in place of each value whose variable is not set.
    pub(super) fn with_placeholders(&self) -> Self {
        let value = match &self.value {
            Value::List(items) => Value::List(items.iter().map(Self::with_placeholders).collect()),
            Value::Map(pairs) => {
                Value::Map(pairs.iter().map(|(key, value)| (key.clone(), value.with_placeholders())).collect())
            }
            Value::Scalar { .. } if self.text().is_err_and(|error| error.kind() == ErrorKind::Absent) => {
                Value::Scalar { text: "1".into(), quoted: false }
            }
            Value::Scalar { .. } => self.value.clone(),
        };
        Self { line: self.line, value }
    }

    /// This node with `other` laid over it. Mappings are merged, and anything else is replaced.
    pub(super) fn overlaid(&self, other: &Self) -> Self {
        let (Value::Map(own), Ok(others)) = (&self.value, other.pairs()) else {
            return other.clone();
        };
        let mut pairs = own.clone();
        for (key, value) in others {
            match pairs.iter_mut().find(|(own, _)| own.raw() == key.raw()) {
                Some((_, own)) => *own = own.overlaid(value),
                None => pairs.push((key.clone(), value.clone())),
            }
        }
        Self { line: self.line, value: Value::Map(pairs) }
    }
}

impl<'a> Entries<'a> {
    pub(super) fn take(&mut self, key: &'static str) -> Option<&'a Node> {
        self.known_keys.push(key);
        let at = self.unread.iter().position(|(own, _)| own.raw() == key)?;
        Some(&self.unread.remove(at).1)
    }

    /// The value of `key` as `read` makes it, if it is there.
    pub(super) fn read<T>(&mut self, key: &'static str, read: impl FnOnce(&'a Node) -> Result<T>) -> Result<Option<T>> {
        self.take(key).map(read).transpose()
    }

    pub(super) fn require(&mut self, key: &'static str) -> Result<&'a Node> {
        self.take(key).ok_or_else(|| {
            match self.unread.iter().find(|(own, _)| words::nearest(own.raw(), &[key]).is_some()) {
                Some((typo, _)) => typo.unknown_key(&[key]),
                None => self.node.error(format!("`{key}` is missing")),
            }
        })
    }

    pub(super) fn is_empty(&self) -> bool {
        self.unread.is_empty()
    }

    pub(super) fn finish(self) -> Result<()> {
        self.unread.first().map_or(Ok(()), |(key, _)| Err(key.unknown_key(&self.known_keys)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn node(text: &str) -> Node {
        parse(text).unwrap().unwrap()
    }

    fn shown(node: &Node) -> String {
        match &node.value {
            Value::Scalar { text, .. } => text.clone(),
            Value::List(items) => format!("[{}]", items.iter().map(shown).collect::<Vec<_>>().join(", ")),
            Value::Map(pairs) => {
                let pairs: Vec<_> =
                    pairs.iter().map(|(key, value)| format!("{}: {}", key.raw(), shown(value))).collect();
                format!("{{{}}}", pairs.join(", "))
            }
        }
    }

    #[test]
    fn values_keep_the_text_that_they_were_written_in() {
        assert_eq!(node("[NO, 1.10, 007, '~']").texts().unwrap(), ["NO", "1.10", "007", "~"]);
        assert!(node("a: ~").get("a").unwrap().text().is_err());
    }

    #[test]
    fn variables_are_filled_in() {
        assert_eq!(node("a/${KINDLING_TEST_UNSET:-b}/$${c}").text().unwrap(), "a/b/${c}");
        assert_eq!(node("${KINDLING_TEST_UNSET}").text().unwrap_err().kind(), ErrorKind::Absent);
        assert_eq!(shown(&node("[a, '${KINDLING_TEST_UNSET}']").with_placeholders()), "[a, 1]");
    }

    #[test]
    fn an_overlay_merges_mappings_and_replaces_the_rest() {
        let merged = node("{ a: { b: 1, c: [1, 2] }, d: 1 }").overlaid(&node("{ a: { c: [3] }, e: 2 }"));
        assert_eq!(shown(&merged), "{a: {b: 1, c: [3]}, d: 1, e: 2}");
    }

    #[test]
    fn a_star_in_a_path_is_any_key() {
        let tree = node("{ a: { path: 1, b: 2 }, c: { path: 3 }, path: 4 }");
        assert_eq!(shown(&tree.without(&[["*", "path"]])), "{a: {b: 2}, c: {}, path: 4}");
    }

    #[test]
    fn a_key_that_nothing_reads_is_an_error_on_its_line() {
        let tree = node("name: a\ntgas: b");
        let mut entries = tree.entries().unwrap();
        assert!(entries.take("name").is_some());
        assert!(entries.take("tags").is_none());
        assert_eq!(entries.finish().unwrap_err().to_string(), "line 2: unknown key `tgas`; did you mean `tags`?");
    }

    #[test]
    fn repeated_keys_and_further_documents_are_refused() {
        assert!(parse("a: 1\na: 2").unwrap_err().to_string().starts_with("line 2: `a` is given twice"));
        assert!(parse("a: 1\n---\nb: 2").unwrap_err().to_string().contains("one document"));
    }

    #[test]
    fn aliases_cannot_multiply_a_document_without_bound() {
        let levels =
            (1..8).map(|level| format!("a{level}: &a{level} [{}]\n", vec![format!("*a{}", level - 1); 10].join(", ")));
        let text = format!("a0: &a0 x\n{}", levels.collect::<String>());
        assert!(parse(&text).unwrap_err().to_string().contains("too large"));
    }
}
