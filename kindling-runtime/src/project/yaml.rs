//! YAML as a tree that remembers its lines, and keeps each value as the text it was written in.
//!
//! A value's type comes from where it is used, so `NO` stays Norway and `1.10` keeps its zero.

use std::collections::HashMap;
use std::fmt::Display;
use std::str::FromStr;

use granit_parser::{Event, Parser, ScalarStyle, Span};
use kindling_core::words::unknown;

use crate::error::{Error, Kind, Result};
use crate::secrets;

/// Aliases can multiply a document, so its size is bounded.
const MOST_NODES: usize = 100_000;
const DEEPEST: usize = 32;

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
    left: Vec<&'a (Node, Node)>,
    asked: Vec<&'static str>,
}

struct Loader<I> {
    events: I,
    anchors: HashMap<usize, (Node, usize)>,
    nodes: usize,
}

pub(super) fn parse(text: &str) -> Result<Option<Node>> {
    let invalid = |error: granit_parser::ScanError| {
        Kind::Usage.error(format!("line {}: this is not valid YAML: {}", error.marker().line(), error.info()))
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
            let (line, before) = (span.start.line(), self.nodes);
            let error = |message: &str| Kind::Usage.error(format!("line {line}: {message}"));
            self.nodes += 1;
            if depth > DEEPEST || self.nodes > MOST_NODES {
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
    let (mut pairs, mut children): (Vec<(Node, Node)>, _) = (Vec::new(), children.into_iter());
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
        Kind::Usage.error(format!("line {}: {message}", self.line))
    }

    /// The text as it was written, with no variable filled in.
    pub(super) fn raw(&self) -> &str {
        match &self.value {
            Value::Scalar { text, .. } => text,
            _ => "",
        }
    }

    pub(super) fn is_quoted(&self) -> bool {
        matches!(self.value, Value::Scalar { quoted: true, .. })
    }

    pub(super) fn is_map(&self) -> bool {
        matches!(self.value, Value::Map(_))
    }

    fn is_nothing(&self) -> bool {
        matches!(&self.value, Value::Scalar { text, quoted: false } if matches!(text.as_str(), "" | "~"))
    }

    /// The text, with each `${VARIABLE}` and `${VARIABLE:-default}` filled in. `$${` is a plain `${`.
    ///
    /// The error for a variable that is not set is of kind `Absent`.
    pub(super) fn text(&self) -> Result<String> {
        let (Value::Scalar { text, .. }, false) = (&self.value, self.is_nothing()) else {
            return Err(self.error("expected one value here"));
        };
        let (mut filled, mut rest) = (String::new(), text.as_str());
        while let Some((before, after)) = rest.split_once("${") {
            if let Some(before) = before.strip_suffix('$') {
                filled.extend([before, "${"]);
                rest = after;
                continue;
            }
            let (variable, after) = after
                .split_once('}')
                .ok_or_else(|| self.error("a `${` is never closed; for a plain one, write `$${`"))?;
            let (name, default) =
                variable.split_once(":-").map_or((variable, None), |(name, default)| (name, Some(default.to_owned())));
            let value = std::env::var(name).ok().filter(|value| !value.is_empty() || default.is_none()).or(default);
            let unset = || {
                self.error(format!(
                    "the environment variable `{name}` is not set; set it, or give a default with `${{{name}:-value}}`"
                ))
            };
            let value = value.ok_or_else(|| unset().with_kind(Kind::Absent))?;
            secrets::consider(name, &value);
            filled.extend([before, &value]);
            rest = after;
        }
        Ok(filled + rest)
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
            _ if self.is_nothing() => &[],
            _ => std::slice::from_ref(self),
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
            _ if self.is_nothing() => Ok(&[]),
            _ => Err(self.error("expected `key: value` entries here")),
        }
    }

    pub(super) fn entries(&self) -> Result<Entries<'_>> {
        Ok(Entries { node: self, left: self.pairs()?.iter().collect(), asked: Vec::new() })
    }

    /// Notes the values whose keys say that they are secret, before any message can quote one.
    pub(super) fn note_secrets(&self) {
        match &self.value {
            Value::Scalar { .. } => {}
            Value::List(items) => items.iter().for_each(Self::note_secrets),
            Value::Map(pairs) => {
                for (key, value) in pairs {
                    value.text().iter().for_each(|text| secrets::consider(key.raw(), text));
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

    /// This node with `1`, which is a name, a path and a number, for each value that has a variable which is not set.
    pub(super) fn with_stand_ins(&self) -> Self {
        let value = match &self.value {
            Value::List(items) => Value::List(items.iter().map(Self::with_stand_ins).collect()),
            Value::Map(pairs) => {
                Value::Map(pairs.iter().map(|(key, value)| (key.clone(), value.with_stand_ins())).collect())
            }
            _ if self.text().is_err_and(|error| error.kind == Kind::Absent) => {
                Value::Scalar { text: "1".into(), quoted: false }
            }
            scalar => scalar.clone(),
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
        self.asked.push(key);
        let at = self.left.iter().position(|(own, _)| own.raw() == key)?;
        Some(&self.left.remove(at).1)
    }

    /// The value of `key` as `read` makes it, if it is there.
    pub(super) fn read<T>(&mut self, key: &'static str, read: impl FnOnce(&'a Node) -> Result<T>) -> Result<Option<T>> {
        self.take(key).map(read).transpose()
    }

    pub(super) fn require(&mut self, key: &'static str) -> Result<&'a Node> {
        self.take(key).ok_or_else(|| {
            match self.left.iter().find(|(own, _)| unknown("", own.raw(), [key]).ends_with('?')) {
                Some((typo, _)) => typo.error(unknown("key", typo.raw(), [key])),
                None => self.node.error(format!("`{key}` is missing")),
            }
        })
    }

    pub(super) fn is_empty(&self) -> bool {
        self.left.is_empty()
    }

    pub(super) fn finish(self) -> Result<()> {
        self.left.first().map_or(Ok(()), |(key, _)| Err(key.error(unknown("key", key.raw(), &self.asked))))
    }
}
