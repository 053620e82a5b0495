//! The first lines of a file, on which syntaxes are tried.

use super::records::{self, Quoting};
use super::syntax::Syntax;
use crate::text::line_ends;

/// The first lines of a file.
#[derive(Clone, Copy)]
pub(super) struct Head<'a> {
    pub(super) text: &'a str,
    /// Whether they are all of its lines. Otherwise the last record may be cut short.
    pub(super) is_whole: bool,
    /// Whether the first line ends in a lone CR, so that every other such CR ends a line too.
    pub(super) ends_in_return: bool,
}

/// What a syntax finds in the whole head.
#[derive(Default)]
pub(super) struct Trial {
    pub(super) bad_quotes: usize,
    /// The records with bad quotes, or with another width than the record before them.
    pub(super) faults: usize,
    pub(super) has_quoted_cell: bool,
    pub(super) has_escaped_quote_outside_quotes: bool,
    /// Whether a cell without quotes has an escape before an ordinary character, as in `C:\data`.
    pub(super) has_idle_escape: bool,
}

impl Head<'_> {
    pub(super) fn with_records<T>(
        self,
        syntax: Syntax,
        limit: usize,
        work: impl FnOnce(&str, records::Records) -> T,
    ) -> T {
        let unified = line_ends::has_lone_return(self.text.as_bytes()).then(|| {
            let first_width =
                records::split(syntax, self.text, 1, false).records.first().map(|first| first.width as usize);
            syntax.with_line_feeds(self.text, first_width.filter(|&width| width > 1 && !self.ends_in_return))
        });
        let text = unified.as_deref().unwrap_or(self.text);
        let mut split = records::split(syntax, text, limit, false);
        if !self.is_whole && split.records.len() > 1 {
            split.records.pop_if(|last| last.quoting == Quoting::Unclosed);
        }
        work(text, split)
    }

    pub(super) fn try_out(self, syntax: Syntax) -> Trial {
        let Some(quote) = syntax.quote else { return Trial::default() };
        self.with_records(syntax, usize::MAX, |text, split| {
            let escape = char::from(syntax.escape.byte().unwrap_or(b'\\'));
            let mut trial = Trial { has_quoted_cell: split.has_quoted_cell, ..Trial::default() };
            let mut width = None;
            for record in &split.records {
                let is_bad = record.quoting != Quoting::Valid;
                let differs = width.replace(record.width).is_some_and(|width| width != record.width);
                trial.bad_quotes += usize::from(is_bad);
                trial.faults += usize::from(is_bad || differs);
                for (position, cell) in split.cells(text, record).enumerate() {
                    let is_quoted = split.is_quoted(text, record, position, quote);
                    let mut quotes = memchr::memchr_iter(quote, cell.as_bytes()).peekable();
                    trial.has_idle_escape |= !is_quoted
                        && cell.contains(escape)
                        && cell != "\\N"
                        && syntax.unescape_unquoted(cell.trim_end_matches(escape)).is_none();
                    trial.has_escaped_quote_outside_quotes |=
                        !is_quoted && quotes.peek().is_some() && quotes.all(|at| cell[..at].ends_with(escape));
                }
            }
            trial
        })
    }
}
