//! Tells from the first lines of a file how it is delimited and where its header is, or which option would tell.

use kindling_base::error::{Error, ErrorKind, Result};
use kindling_base::types::abridged;
use kindling_core::source::Character;

use super::candidate::{Candidate, Quotes};
use super::head::Head;
use super::records::Quoting;
use super::syntax::Syntax;
use crate::files::listing::SourceFile;
use crate::scan::Scan;
use crate::table::header::Columns;
use crate::table::stray_rows::RepeatedHeader;
use crate::text::line_ends;

/// The last two are Hive's, and ASCII's own unit separator.
const DELIMITERS: [u8; 6] = [b',', b';', b'\t', b'|', 0x01, 0x1f];

/// How one file is delimited, and where its header and its rows are.
#[derive(Debug, Clone)]
pub(super) struct Dialect {
    pub(super) syntax: Syntax,
    pub(super) headers: Vec<String>,
    /// The cells in each record. Those beyond the headers follow a trailing separator, and are empty.
    pub(super) width: usize,
    /// The lines above the first record.
    pub(super) preamble: u64,
    pub(super) returns: Returns,
    /// Whether escapes count outside quotes though nothing shows that they do.
    pub(super) presumes_unquoted_escapes: bool,
    pub(super) repeated_header: RepeatedHeader,
}

/// How a file uses a CR that no LF follows.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Returns {
    /// Its first lines have none.
    Unseen,
    /// It may end a line or be part of a value.
    Stray,
    EndLines,
}

/// Detects the dialect from the first lines of `file`. It is `None` if the file has no record.
pub(super) fn detect(scan: &Scan, file: &SourceFile, whole_head: Head<'_>) -> Result<Option<Dialect>> {
    check_is_no_page(whole_head.text)?;
    let first_end = line_ends::positions(whole_head.text.as_bytes()).next();
    let (first_line, rest) = whole_head.text.split_at(first_end.map_or(whole_head.text.len(), |at| at + 1));
    let announced = match first_line.trim_matches(['"', '\r', '\n']).as_bytes() {
        [b's' | b'S', b'e' | b'E', b'p' | b'P', b'=', delimiter] => Some(*delimiter),
        _ => None,
    };
    let head = if announced.is_some() { Head { text: rest, ..whole_head } } else { whole_head };
    let best = match scan.options.given.delimiter.or(announced) {
        Some(delimiter) => Candidate::with_delimiter(scan, head, delimiter),
        None => best_candidate(scan, head)?,
    };
    let Some(found) = best.records.get(best.sample.header) else { return Ok(None) };
    let lines_to =
        |end: usize| u64::from(announced.is_some()) + line_ends::positions(&head.text.as_bytes()[..end]).count() as u64;
    let has_header = !scan.options.given.headerless;
    let header_problem = match found.quoting {
        Quoting::Valid => None,
        Quoting::Unclosed => Some("a quote in the header is never closed"),
        Quoting::TextAfterQuote => {
            Some("text follows a closing quote in the header; say `delimiter`, `quote` or `escape`")
        }
    };
    if let Some(problem) = header_problem.filter(|_| has_header) {
        return Err(ErrorKind::Refused.error(problem).at_line(lines_to(found.span().start) + 1));
    }
    match best.quotes {
        Quotes::Clear => {}
        Quotes::MayBeSingle => scan.warn(
            file,
            "quotes",
            r#"some cells are in single quotes, which are kept; `quote = "'"` removes them, and `quote = "\""` keeps them"#,
        ),
        Quotes::MayBeEscaped => return Err(doubtful_backslash()),
    }
    let Columns { headers, width } = best.sample.columns(scan, file)?;
    let returns = match line_ends::has_lone_return(head.text.as_bytes()) {
        _ if head.ends_in_return => Returns::EndLines,
        true => Returns::Stray,
        false => Returns::Unseen,
    };
    Ok(Some(Dialect {
        syntax: best.syntax,
        repeated_header: RepeatedHeader::new(scan, &headers),
        headers,
        width,
        preamble: if has_header { lines_to(found.span().end) + 1 } else { lines_to(0) },
        returns,
        presumes_unquoted_escapes: best.presumes_unquoted_escapes,
    }))
}

pub(super) fn doubtful_backslash() -> Error {
    ErrorKind::Refused.error(
        r#"a backslash outside quotes may be an escape or part of its value; say which with `escape = "\\"` or `escape = ""`"#,
    )
}

/// A failed download often leaves an error page under the name that was asked for.
fn check_is_no_page(head: &str) -> Result<()> {
    let start = head.trim_start().as_bytes();
    let starts_with =
        |tag: &&str| start.get(..tag.len()).is_some_and(|start| start.eq_ignore_ascii_case(tag.as_bytes()));
    if ["<!doctype html", "<html", "<?xml"].iter().any(starts_with) {
        return Err(
            ErrorKind::Refused.error("this is an HTML or XML page and not delimited text; fetch or export it again")
        );
    }
    Ok(())
}

/// The reading that explains most. It fails if another one explains as much.
fn best_candidate(scan: &Scan, head: Head<'_>) -> Result<Candidate> {
    let options = &scan.options.given;
    let is_free = |delimiter: &u8| ![options.quote, options.escape].contains(&Some(Character::Byte(*delimiter)));
    let (present, absent): (Vec<_>, Vec<_>) =
        DELIMITERS.into_iter().filter(is_free).partition(|&byte| memchr::memchr(byte, head.text.as_bytes()).is_some());
    // A delimiter that never occurs gives one column, and one such is enough.
    let delimiters = present.into_iter().chain(absent.into_iter().take(1));
    let candidates =
        delimiters.map(|delimiter| Candidate::with_delimiter(scan, head, delimiter).without_doubtful_titles(scan));
    let mut candidates: Vec<_> = candidates.map(|candidate| (candidate.score(scan), candidate)).collect();
    candidates.sort_by_key(|(score, _)| std::cmp::Reverse(*score));
    let (score, best) = candidates.remove(0);
    let Some(header) = best.sample.rows.get(best.sample.header) else { return Ok(best) };
    if let Some((_, rival)) = candidates.first().filter(|(other, _)| *other == score && header.len() > 1) {
        let first = best.syntax.delimiter.escape_ascii();
        let second = rival.syntax.delimiter.escape_ascii();
        return Err(ErrorKind::Refused.error(format!(
            "both `{first}` and `{second}` could part its columns; say which does, with `delimiter = \"{first}\"` or `delimiter = \"{second}\"`"
        )));
    }
    let is_settled = best.sample.named > 0 || options.skip_rows.is_some() || (scan.declared && options.headerless);
    let is_mostly_parted = |(_, other): &(_, Candidate)| {
        other.sample.rows.iter().filter(|row| row.len() > 1).count() * 2 >= other.sample.rows.len()
    };
    let is_doubtful =
        if header.len() > 1 { may_be_one_column(head, &best) } else { candidates.iter().any(is_mostly_parted) };
    if is_doubtful && !is_settled {
        return Err(ErrorKind::Refused.error(format!(
            "`{}` may start a single column, or be a title above several; say how many lines are above the header with `skip_rows`, or give the `delimiter`",
            abridged(head.text.trim_start().split(['\n', '\r']).next().unwrap_or_default())
        )));
    }
    Ok(best)
}

/// Whether the supposed titles of `candidate` could as well be the start of one column, whose values hold the delimiter.
fn may_be_one_column(head: Head<'_>, candidate: &Candidate) -> bool {
    let sample = &candidate.sample;
    let titles = &sample.rows[..sample.header];
    if titles.is_empty() || titles.iter().any(|title| title.len() > 1) || sample.is_plainly_header(sample.header) {
        return false;
    }
    let gap = candidate.records[sample.header - 1].span().end..candidate.records[sample.header].span().start;
    let is_set_apart = line_ends::positions(&head.text.as_bytes()[gap]).count() > 1;
    !(is_set_apart && titles[0][0].trim().contains(' '))
}

#[cfg(test)]
mod tests {
    use datafusion::arrow::datatypes::{DataType, Field};
    use kindling_core::source::Format;

    use super::*;

    fn declaring(names: &[&str]) -> Scan {
        Scan::for_test(Format::Csv, names.iter().map(|name| Field::new(*name, DataType::Utf8View, false)).collect())
    }

    fn detected(scan: &Scan, text: &str) -> Result<Option<Dialect>> {
        detect(scan, &SourceFile::none(), Head { text, is_whole: true, ends_in_return: false })
    }

    fn dialect(scan: &Scan, head: &str) -> Dialect {
        detected(scan, head).unwrap().unwrap()
    }

    #[track_caller]
    fn check(scan: &Scan, head: &str, delimiter: u8, headers: &[&str], lines_above_rows: u64) {
        let dialect = dialect(scan, head);
        assert_eq!(char::from(dialect.syntax.delimiter), char::from(delimiter));
        assert_eq!(dialect.headers, headers);
        assert_eq!(dialect.preamble, lines_above_rows);
    }

    #[test]
    fn the_delimiter_is_the_one_that_makes_a_table() {
        let scan = declaring(&[]);
        check(&scan, "a,b\n1,2\n", b',', &["a", "b"], 1);
        check(&scan, "a\tb\n1\t2\n", b'\t', &["a", "b"], 1);
        check(&scan, "a|b\r\n1|2\r\n", b'|', &["a", "b"], 1);
        check(&scan, "a;b;c\n1,5;x;2\n3,5;y;4\n", b';', &["a", "b", "c"], 1);
        check(&scan, "\"a;b;c\",d\n\"1;2;3\",4\n", b',', &["a;b;c", "d"], 1);
        check(&scan, "a\n1\n", b',', &["a"], 1);
    }

    #[test]
    fn a_stated_delimiter_is_not_detected() {
        let mut scan = declaring(&[]);
        check(&scan, "sep=:\na:b,c\n1:2,3\n", b':', &["a", "b,c"], 2);
        scan.options.given.delimiter = Some(b';');
        check(&scan, "a,b,c;d\n1,2,3;4\n", b';', &["a,b,c", "d"], 1);
    }

    #[test]
    fn declared_names_decide_between_delimiters() {
        check(&declaring(&["id"]), "id;x,y,z\n1;2,3,4\n", b';', &["id", "x,y,z"], 1);
    }

    #[test]
    fn titles_above_the_header_are_skipped() {
        let head = "Monthly report\n\nid,name,total\n1,a,2\n2,b,3\n";
        check(&declaring(&[]), head, b',', &["id", "name", "total"], 3);
        check(&declaring(&["id", "total"]), head, b',', &["id", "name", "total"], 3);
    }

    #[test]
    fn headers_are_trimmed_and_empty_ones_are_numbered() {
        let scan = declaring(&[]);
        check(&scan, "a ,,c\n1,2,3\n", b',', &["a", "column_2", "c"], 1);
        check(&scan, "a, \"b, c\"\n1, \"2, 3\"\n", b',', &["a", "b, c"], 1);
        check(&scan, "\"a\nb\",c\n1,2\n", b',', &["a\nb", "c"], 2);
    }

    #[test]
    fn a_trailing_delimiter_adds_a_cell_and_no_column() {
        for head in ["a,b,\n1,2,\n", "a,b\n1,2,\n"] {
            let dialect = dialect(&declaring(&[]), head);
            assert_eq!(dialect.headers, ["a", "b"]);
            assert_eq!(dialect.width, 3);
        }
    }

    #[test]
    fn a_file_without_a_header_takes_the_declared_names() {
        let mut scan = declaring(&["id", "name"]);
        scan.options.given.headerless = true;
        check(&scan, "1,a\n2,b\n", b',', &["id", "name"], 0);
        check(&scan, "1,a,x\n2,b,y\n", b',', &["id", "name", "column_3"], 0);
    }

    #[test]
    fn a_blank_file_has_no_dialect() {
        assert!(detected(&declaring(&[]), "\n \n").unwrap().is_none());
    }

    #[test]
    fn an_unclosed_quote_in_the_header_is_refused() {
        let error = detected(&declaring(&[]), "\"a,b\n1,2\n").unwrap_err();
        assert_eq!(error.to_string(), "line 1: a quote in the header is never closed");
    }
}
