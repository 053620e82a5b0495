//! The input of `sql!` and `query!`: a text with placeholders, and what each of them captures.

use std::path::PathBuf;

use proc_macro2::Span;
use sqlparser::ast::Query;
use syn::ext::IdentExt;
use syn::parse::ParseStream;
use syn::{Error, Expr, Ident, LitStr, Result, Token, parse_quote};

use super::text;

/// The macro's input, before its text is looked at.
pub struct Input {
    /// The text, or the path of its file.
    pub literal: LitStr,
    is_file: bool,
    arguments: Vec<Argument>,
}

/// An argument after the text, as `format!` takes them.
struct Argument {
    name: Option<Ident>,
    value: Expr,
    used: bool,
}

/// A text that is cut at its placeholders.
pub struct Template {
    pub span: Span,
    /// The path of its file as it was written, and from the root of the disk.
    pub file: Option<(String, String)>,
    /// There is one more than there are `slots`.
    pub pieces: Vec<String>,
    /// For each placeholder, a position in `captures`.
    pub slots: Vec<usize>,
    pub captures: Vec<(String, Expr)>,
}

impl Input {
    pub fn parse(name: &str, input: ParseStream) -> Result<Self> {
        let is_file = input.fork().parse::<Ident>().is_ok_and(|word| word == "file") && input.peek2(Token![=]);
        if is_file {
            input.parse::<Ident>()?;
            input.parse::<Token![=]>()?;
        }
        let usage = format!("`{name}!` takes its query as a string literal");
        let literal = input.parse().map_err(|error| Error::new(error.span(), usage))?;
        let mut arguments = Vec::new();
        while !input.is_empty() {
            input.parse::<Token![,]>()?;
            if input.is_empty() {
                break;
            }
            let mut name = None;
            if input.peek(Ident) && input.peek2(Token![=]) && !input.peek2(Token![==]) {
                name = Some(input.parse()?);
                input.parse::<Token![=]>()?;
            }
            arguments.push(Argument { name, value: input.parse()?, used: false });
        }
        Ok(Self { literal, is_file, arguments })
    }

    pub fn template(mut self) -> Result<Template> {
        let span = self.literal.span();
        let error = |message: String| Error::new(span, message);
        let (text, file) =
            if self.is_file { read(&self.literal.value()).map_err(error)? } else { (self.literal.value(), None) };
        let (pieces, placeholders) = split(&text).map_err(error)?;
        let mut captures = Vec::<(String, Expr)>::new();
        let mut slots = Vec::new();
        let mut positions = 0..;
        for placeholder in placeholders {
            let position = if placeholder.is_empty() { positions.next() } else { placeholder.parse().ok() };
            let name = position.map_or(placeholder, |at: usize| format!("argument_{at}"));
            let known = captures.iter().position(|(seen, _)| *seen == name);
            slots.push(known.unwrap_or(captures.len()));
            if known.is_none() {
                let value = self.value(&name, position).map_err(error)?;
                captures.push((name, value));
            }
        }
        if let Some(unused) = self.arguments.iter().find(|argument| !argument.used) {
            return Err(Error::new_spanned(&unused.value, "the SQL never uses this argument"));
        }
        Ok(Template { span, file, pieces, slots, captures })
    }

    /// The argument at `position` or with `name`, or else the variable `name`.
    fn value(&mut self, name: &str, position: Option<usize>) -> std::result::Result<Expr, String> {
        let named =
            || self.arguments.iter().position(|given| given.name.as_ref().is_some_and(|ident| ident.unraw() == name));
        match (position.or_else(named).and_then(|at| self.arguments.get_mut(at)), position) {
            (Some(argument), _) => {
                argument.used = true;
                Ok(argument.value.clone())
            }
            (None, Some(_)) => Err("a `{}` has no argument; name a variable inside it".into()),
            (None, None) => {
                let variable = syn::parse_str::<Ident>(name).or_else(|_| syn::parse_str(&format!("r#{name}")));
                let mut variable = variable.map_err(|_| {
                    format!("`{{{name}}}` must hold a variable's name; for a brace of SQL's own, write `{{{{`")
                })?;
                variable.set_span(self.literal.span());
                Ok(parse_quote!(#variable))
            }
        }
    }
}

/// The text of the file at `path` in the crate that is being compiled.
fn read(path: &str) -> std::result::Result<(String, Option<(String, String)>), String> {
    let root = std::env::var_os("CARGO_MANIFEST_DIR").map(PathBuf::from).unwrap_or_default();
    let unreadable = |error| format!("cannot read `{path}` ({error}); the path starts at the folder of Cargo.toml");
    let absolute = std::path::absolute(root.join(path)).map_err(unreadable)?;
    let text = std::fs::read_to_string(&absolute).map_err(unreadable)?;
    let paths = (path.to_owned(), absolute.to_string_lossy().into_owned());
    Ok((text.trim_start_matches('\u{feff}').to_owned(), Some(paths)))
}

impl Template {
    /// What messages call its text.
    pub fn place(&self) -> &str {
        self.file.as_ref().map_or("the SQL", |(path, _)| path)
    }

    /// Checks its syntax, and gives the query with each placeholder as the name `"{name}"`.
    pub fn query(&self) -> Result<Query> {
        // Only the compiler knows whether a placeholder is a table or a value. A name parses as either, and one of the
        // same length keeps the positions in the parser's message right.
        text::query(&self.spelled(|name| format!("\"{name}\"")), self.span)?;
        text::query(&self.spelled(|name| format!("\"{{{name}}}\"")), self.span)
    }

    fn spelled(&self, spell: impl Fn(&str) -> String) -> String {
        let later =
            self.slots.iter().zip(&self.pieces[1..]).map(|(slot, piece)| spell(&self.captures[*slot].0) + piece);
        std::iter::once(self.pieces[0].clone()).chain(later).collect()
    }
}

/// Cuts the text at its `{placeholders}`, except inside SQL's quotes and comments. There is one more
/// piece than there are placeholders.
fn split(template: &str) -> std::result::Result<(Vec<String>, Vec<String>), String> {
    const VERBATIM: [(&str, &str); 5] = [("'", "'"), ("\"", "\""), ("`", "`"), ("--", "\n"), ("/*", "*/")];
    let mut pieces = Vec::new();
    let mut placeholders = Vec::new();
    let mut piece = String::new();
    let mut after_verbatim = 0;
    let mut rest = template;
    while let Some(first) = rest.chars().next() {
        let taken = if let Some((open, close)) = VERBATIM.iter().find(|(open, _)| rest.starts_with(open)) {
            let end = rest[open.len()..].find(close).map_or(rest.len(), |at| open.len() + at + close.len());
            piece += &rest[..end];
            after_verbatim = piece.len();
            end
        } else if rest.starts_with("{{") || rest.starts_with("}}") {
            piece.push(first);
            2
        } else if first == '{' {
            let end = rest.find('}').ok_or("a `{` is never closed; for a brace of SQL's own, write `{{`")?;
            placeholders.push(rest[1..end].trim().to_owned());
            // The parser wants parentheses in `x in {list}`.
            let (open, close) = if ends_with_in(&piece[after_verbatim..]) { ("(", ")") } else { ("", "") };
            pieces.push(std::mem::replace(&mut piece, close.into()) + open);
            after_verbatim = 0;
            end + 1
        } else if first == '}' {
            return Err("a `}` closes nothing; for a brace of SQL's own, write `}}`".into());
        } else {
            piece.push(first);
            first.len_utf8()
        };
        rest = &rest[taken..];
    }
    pieces.push(piece);
    Ok((pieces, placeholders))
}

fn ends_with_in(sql: &str) -> bool {
    sql.trim_end()
        .rsplit(|c: char| !c.is_alphanumeric() && c != '_')
        .next()
        .is_some_and(|word| word.eq_ignore_ascii_case("in"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_after_in_gets_parentheses() {
        let pieces = |text| split(text).unwrap().0.join("|");
        assert_eq!(pieces("a IN {x} and b in({y}) join {t} on min{z}"), "a IN (|) and b in(|) join | on min|");
        assert_eq!(pieces("-- in\n{x} '{y}' {{z}}"), "-- in\n| '{y}' {z}");
    }
}
