//! `sql!`.

use proc_macro2::TokenStream;
use quote::{quote, quote_spanned};
use syn::ext::IdentExt;
use syn::parse::{ParseStream, Parser};
use syn::spanned::Spanned;
use syn::{Error, Expr, Ident, LitStr, Result, Token};

use crate::sql_text;

/// An argument after the text, as `format!` takes them.
struct Argument {
    name: Option<Ident>,
    value: Expr,
    used: bool,
}

pub fn expand(input: TokenStream) -> Result<TokenStream> {
    let (template, mut arguments) = parse.parse2(input)?;
    let error = |message: String| Error::new(template.span(), message);
    let (pieces, holes) = split(&template.value()).map_err(error)?;

    let (mut names, mut values, mut slots) = (Vec::<String>::new(), Vec::new(), Vec::new());
    let mut positions = 0..;
    for hole in holes {
        let position = if hole.is_empty() { positions.next() } else { hole.parse().ok() };
        let name = position.map_or(hole, |at: usize| format!("argument_{at}"));
        slots.push(names.iter().position(|seen| *seen == name).unwrap_or(names.len()));
        if names.contains(&name) {
            continue;
        }
        let named =
            || arguments.iter().position(|given| given.name.as_ref().is_some_and(|ident| ident.unraw() == name));
        let value = match (position.or_else(named).and_then(|at| arguments.get_mut(at)), position) {
            (Some(argument), _) => {
                argument.used = true;
                let value = &argument.value;
                quote!(#value)
            }
            (None, Some(_)) => {
                return Err(error("a `{}` has no argument; name a variable inside it".into()));
            }
            (None, None) => {
                let mut variable =
                    syn::parse_str::<Ident>(&name).or_else(|_| syn::parse_str(&format!("r#{name}"))).map_err(|_| {
                        error(format!(
                            "`{{{name}}}` must hold a variable's name; for a brace of SQL's own, write `{{{{`"
                        ))
                    })?;
                variable.set_span(template.span());
                quote!(#variable)
            }
        };
        values.push(quote_spanned!(value.span()=> (#name, ::kindling::__private::SqlArgument::bind(&(#value)))));
        names.push(name);
    }
    if let Some(unused) = arguments.iter().find(|argument| !argument.used) {
        return Err(Error::new_spanned(&unused.value, "the SQL never uses this argument"));
    }

    // Only the compiler knows whether a hole is a table or a value. A name parses as either,
    // and so keeps the positions in the parser's message right.
    let mut text = pieces[0].clone();
    for (slot, piece) in slots.iter().zip(&pieces[1..]) {
        text += &format!("\"{}\"{piece}", names[*slot]);
    }
    sql_text::query(&text, template.span())?;
    Ok(quote!(::kindling::__private::sql(&[#(#pieces),*], &[#(#slots),*], ::std::vec![#(#values),*])))
}

fn parse(input: ParseStream) -> Result<(LitStr, Vec<Argument>)> {
    let template =
        input.parse().map_err(|error| Error::new(error.span(), "`sql!` takes its query as a string literal"))?;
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
    Ok((template, arguments))
}

/// Cuts the text at its `{holes}`, except inside SQL's quotes and comments. There is one more
/// piece than there are holes.
fn split(template: &str) -> std::result::Result<(Vec<String>, Vec<String>), String> {
    const VERBATIM: [(&str, &str); 5] = [("'", "'"), ("\"", "\""), ("`", "`"), ("--", "\n"), ("/*", "*/")];
    let (mut pieces, mut holes, mut piece) = (Vec::new(), Vec::new(), String::new());
    let mut rest = template;
    while let Some(first) = rest.chars().next() {
        let taken = if let Some((open, close)) = VERBATIM.iter().find(|(open, _)| rest.starts_with(open)) {
            let end = rest[open.len()..].find(close).map_or(rest.len(), |at| open.len() + at + close.len());
            piece += &rest[..end];
            end
        } else if rest.starts_with("{{") || rest.starts_with("}}") {
            piece.push(first);
            2
        } else if first == '{' {
            let end = rest.find('}').ok_or("a `{` is never closed; for a brace of SQL's own, write `{{`")?;
            holes.push(rest[1..end].trim().to_owned());
            pieces.push(std::mem::take(&mut piece));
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
    Ok((pieces, holes))
}
