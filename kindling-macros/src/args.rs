//! The one grammar that all attributes share: `key`, `key = value` and `key(arguments)`.

use std::collections::BTreeMap;
use std::str::FromStr;
use std::time::Duration;

use kindling_core::rules::Literal;
use kindling_core::words;
use proc_macro2::{Span, TokenStream};
use quote::ToTokens;
use syn::ext::IdentExt;
use syn::parse::{Parse, ParseStream, Parser};
use syn::punctuated::Punctuated;
use syn::spanned::Spanned;
use syn::{Error, Ident, Lit, Path, Result, Token, token};

/// A name, with the place where it was written.
#[derive(Clone)]
pub struct Name {
    pub text: String,
    pub span: Span,
}

/// One argument. A bare word and a positional value both have only a `head`.
pub struct Arg {
    pub head: Value,
    pub body: ArgBody,
}

/// What follows an argument's head.
pub enum ArgBody {
    None,
    Value(Value),
    Args(Vec<Arg>),
    /// What follows `source =` or `sink =`.
    Expr(Box<syn::Expr>),
}

pub enum Value {
    Path(Path),
    Literal(Literal, Span),
    List(Vec<Value>, Span),
}

pub fn parse(tokens: TokenStream) -> Result<Vec<Arg>> {
    comma_separated.parse2(tokens)
}

fn comma_separated<T: Parse>(input: ParseStream) -> Result<Vec<T>> {
    Ok(Punctuated::<T, Token![,]>::parse_terminated(input)?.into_iter().collect())
}

/// Pairs each argument with its key, and refuses a key that is repeated.
pub fn keyed(args: &[Arg]) -> Result<Vec<(String, &Arg)>> {
    keyed_repeating(args, "")
}

/// As [`keyed`], but the key `repeatable` may be repeated.
pub fn keyed_repeating<'a>(args: &'a [Arg], repeatable: &str) -> Result<Vec<(String, &'a Arg)>> {
    let mut keyed: Vec<(String, &Arg)> = Vec::new();
    for arg in args {
        let key = arg.key()?;
        if key != repeatable && keyed.iter().any(|(seen, _)| *seen == key) {
            return Err(arg.error(format!("`{key}` is given twice; remove one")));
        }
        keyed.push((key, arg));
    }
    Ok(keyed)
}

impl Parse for Arg {
    fn parse(input: ParseStream) -> Result<Self> {
        let head: Value = input.parse()?;
        let body = if input.peek(Token![=]) {
            let equals: Token![=] = input.parse()?;
            if input.is_empty() || input.peek(Token![,]) {
                return Err(Error::new(equals.span(), "a value must follow `=`"));
            }
            let takes_expr = head.name().is_ok_and(|key| key.text == "source" || key.text == "sink");
            if takes_expr && !input.peek(Lit) && !input.peek(token::Bracket) {
                ArgBody::Expr(input.parse()?)
            } else {
                ArgBody::Value(input.parse()?)
            }
        } else if input.peek(token::Paren) {
            let content;
            syn::parenthesized!(content in input);
            ArgBody::Args(comma_separated(&content)?)
        } else {
            ArgBody::None
        };
        Ok(Self { head, body })
    }
}

impl Parse for Value {
    fn parse(input: ParseStream) -> Result<Self> {
        if input.peek(token::Bracket) {
            let content;
            let brackets = syn::bracketed!(content in input);
            return Ok(Self::List(comma_separated(&content)?, brackets.span.join()));
        }
        if input.peek(Lit) {
            let literal: Lit = input.parse()?;
            let value = match &literal {
                Lit::Str(text) => Literal::Text(text.value()),
                Lit::Int(number) => Literal::Number(number.base10_digits().into()),
                Lit::Float(number) => Literal::Number(number.base10_digits().into()),
                Lit::Bool(value) => Literal::Bool(value.value),
                other => return Err(Error::new(other.span(), "write text in double quotes")),
            };
            return Ok(Self::Literal(value, literal.span()));
        }
        // A column may be named like a keyword, which `Path` would refuse.
        let leading_colon = input.parse()?;
        let segment = |input: ParseStream| Ident::parse_any(input).map(syn::PathSegment::from);
        let segments = Punctuated::parse_separated_nonempty_with(input, segment)?;
        Ok(Self::Path(Path { leading_colon, segments }))
    }
}

impl Arg {
    pub fn key(&self) -> Result<String> {
        let Value::Path(_) = &self.head else { return Err(self.error("expected a key here, such as `name = …`")) };
        Ok(self.head.name()?.text)
    }

    /// Whether nothing follows the head, as in a bare word or a positional value.
    pub fn is_bare(&self) -> bool {
        matches!(self.body, ArgBody::None)
    }

    pub fn error(&self, message: impl std::fmt::Display) -> Error {
        self.head.error(message)
    }

    pub fn unknown(&self, what: &str, known: impl IntoIterator<Item = impl AsRef<str>>) -> Error {
        self.error(words::unknown(what, &self.key().unwrap_or_default(), known))
    }

    /// The Rust expression of `source = …` or `sink = …`.
    pub fn expr(&self) -> Result<&syn::Expr> {
        match &self.body {
            ArgBody::Expr(expr) => Ok(expr),
            ArgBody::None | ArgBody::Value(_) | ArgBody::Args(_) => {
                Err(self.error(format!("write `{} = …` with a Rust value that implements the trait", self.key()?)))
            }
        }
    }

    /// The value of `key = value`.
    pub fn value(&self) -> Result<&Value> {
        match &self.body {
            ArgBody::Value(value) => Ok(value),
            ArgBody::None | ArgBody::Args(_) | ArgBody::Expr(_) => {
                Err(self.error(format!("write `{} = …`", self.key()?)))
            }
        }
    }

    /// The arguments of `key(…)`. A bare `key` has none.
    pub fn args(&self) -> Result<&[Arg]> {
        match &self.body {
            ArgBody::Args(args) => Ok(args),
            ArgBody::None => Ok(&[]),
            ArgBody::Value(_) | ArgBody::Expr(_) => Err(self.error(format!("write `{}(…)`", self.key()?))),
        }
    }

    /// A switch: `key`, `key = true` or `key = false`.
    pub fn flag(&self) -> Result<bool> {
        match &self.body {
            ArgBody::None => Ok(true),
            ArgBody::Value(Value::Literal(Literal::Bool(value), _)) => Ok(*value),
            ArgBody::Value(_) | ArgBody::Args(_) | ArgBody::Expr(_) => {
                Err(self.error(format!("write `{0}` alone, or `{0} = false`", self.key()?)))
            }
        }
    }

    /// The columns of `key = a`, `key = [a, b]` or `key(a, b)`.
    pub fn columns(&self) -> Result<Vec<Name>> {
        let values: Vec<&Value> = match &self.body {
            ArgBody::Args(args) if args.iter().all(Arg::is_bare) => {
                args.iter().flat_map(|arg| arg.head.items()).collect()
            }
            ArgBody::None | ArgBody::Value(_) | ArgBody::Args(_) | ArgBody::Expr(_) => {
                self.value()?.items().iter().collect()
            }
        };
        let mut names: Vec<Name> = Vec::new();
        for value in values {
            let name = value.name()?;
            if names.iter().any(|seen| seen.text == name.text) {
                return Err(value.error(format!("`{}` is named twice; remove one", name.text)));
            }
            names.push(name);
        }
        if names.is_empty() {
            return Err(self.error("name at least one column"));
        }
        Ok(names)
    }

    /// The pairs of `key(a = "x", "b" = "y")`, each with its key passed through `check`.
    pub fn pairs(&self, check: fn(&str, &str) -> std::result::Result<(), String>) -> Result<BTreeMap<String, String>> {
        let mut pairs = BTreeMap::new();
        for arg in self.args()? {
            let key = arg.head.name()?.text;
            let value = arg.value()?.literal()?.to_string();
            check(&key, &value).map_err(|problem| arg.error(problem))?;
            if pairs.insert(key.clone(), value).is_some() {
                return Err(arg.error(format!("`{key}` is given twice; remove one")));
            }
        }
        Ok(pairs)
    }
}

impl Value {
    pub fn span(&self) -> Span {
        match self {
            Self::Path(path) => path.segments.last().map_or(path.span(), |last| last.ident.span()),
            Self::Literal(_, span) | Self::List(_, span) => *span,
        }
    }

    pub fn error(&self, message: impl std::fmt::Display) -> Error {
        Error::new(self.span(), message)
    }

    /// The items of a list, or the value itself.
    pub fn items(&self) -> &[Value] {
        match self {
            Self::List(items, _) => items,
            Self::Path(_) | Self::Literal(..) => std::slice::from_ref(self),
        }
    }

    /// A name, in quotes or not.
    pub fn name(&self) -> Result<Name> {
        let text = match self {
            Self::Literal(Literal::Text(text), _) => Some(text.clone()),
            Self::Path(path) => path.get_ident().map(|ident| ident.unraw().to_string()),
            Self::List(items, _) if items.len() == 1 => return items[0].name(),
            Self::Literal(..) | Self::List(..) => None,
        };
        let text = text.ok_or_else(|| self.error("expected one name here"))?;
        Ok(Name { text, span: self.span() })
    }

    pub fn path(&self) -> Result<&Path> {
        match self {
            Self::Path(path) => Ok(path),
            Self::Literal(..) | Self::List(..) => Err(self.error("name the struct or function itself, without quotes")),
        }
    }

    pub fn literal(&self) -> Result<&Literal> {
        match self {
            Self::Literal(literal, _) => Ok(literal),
            Self::Path(_) | Self::List(..) => Err(self.error("expected a number, or text in double quotes")),
        }
    }

    pub fn text(&self) -> Result<String> {
        match self {
            Self::Literal(Literal::Text(text), _) => Ok(text.clone()),
            Self::Path(_) | Self::Literal(..) | Self::List(..) => Err(self.error("expected text in double quotes")),
        }
    }

    /// A number of type `T`, which `what` describes.
    pub fn number<T: FromStr>(&self, what: &str) -> Result<T> {
        let number = match self {
            Self::Literal(Literal::Number(digits), _) => digits.parse().ok(),
            Self::Path(_) | Self::Literal(..) | Self::List(..) => None,
        };
        number.ok_or_else(|| self.error(format!("expected {what}")))
    }

    /// One of the words of `T`.
    pub fn word<T: FromStr<Err = String>>(&self) -> Result<T> {
        self.name()?.text.parse().map_err(|problem| self.error(problem))
    }

    pub fn duration(&self) -> Result<Duration> {
        let text = self.literal()?.to_string();
        words::duration(&text).map_err(|problem| self.error(problem))
    }
}

/// A path as it was written, without spaces.
pub fn path_text(path: &Path) -> String {
    path.to_token_stream().to_string().replace(' ', "")
}
