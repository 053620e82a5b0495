//! Finds the `query!`s in a pipe's body, which frames they capture, and whether the pipe returns them.
//!
//! It follows plain `let`s. Any other binding hides a name, and nothing is known of the frame then.

use kindling_resolver::{Relation, Resolved, resolve};
use proc_macro2::{Span, TokenStream, TokenTree};
use quote::quote;
use syn::ext::IdentExt;
use syn::visit_mut::{self, VisitMut};
use syn::{Block, Expr, FnArg, Item, ItemFn, Macro, Pat, PatIdent, Stmt};

use crate::signature::Input;

/// The macros that leave the function with an error or a panic.
const DIVERGING: [&str; 5] = ["bail", "panic", "todo", "unimplemented", "unreachable"];
/// Other macros that bind no variable and return no frame.
const HARMLESS: &str =
    "assert assert_eq assert_ne dbg debug debug_assert ensure eprint eprintln error info print println sql trace warn";

/// The queries of a body, in their order.
pub struct Body {
    pub queries: Vec<BodyQuery>,
    /// Whether all that the function returns are queries, or errors.
    pub returns_queries: bool,
}

pub struct BodyQuery {
    pub span: Span,
    place: String,
    resolved: Resolved,
    is_returned: bool,
}

/// What is known of the value of an expression.
#[derive(Clone)]
enum Value {
    Frame(Relation),
    OptionalFrame(Relation),
    /// The result of one of these queries. With none, it is an error or is never reached.
    Queries(Vec<usize>),
    Unknown,
}

impl Value {
    fn or(self, other: Self) -> Self {
        match (self, other) {
            (Self::Queries(first), Self::Queries(second)) => Self::Queries([first, second].concat()),
            _ => Self::Unknown,
        }
    }

    fn unwrapped(self) -> Self {
        if let Self::OptionalFrame(relation) = self { Self::Frame(relation) } else { self }
    }
}

impl Body {
    /// `relation` tells what is known of the input at a position.
    pub fn of(item: &ItemFn, inputs: &[Input], relation: impl Fn(usize) -> Relation) -> Self {
        let mut walker =
            Walker { variables: Vec::new(), queries: Vec::new(), returned: Value::Queries(Vec::new()), closures: 0 };
        for parameter in &item.sig.inputs {
            let FnArg::Typed(parameter) = parameter else { continue };
            let Pat::Ident(name) = &*parameter.pat else { continue };
            if let Some(at) = inputs.iter().position(|input| input.name.text == text(name).trim_start_matches('_')) {
                let frame = if inputs[at].optional { Value::OptionalFrame } else { Value::Frame };
                walker.bind(&mut parameter.pat.clone(), frame(relation(at)));
            }
        }
        let last = walker.block(&mut item.block.clone());
        let Walker { mut queries, returned, .. } = walker;
        let Value::Queries(returned) = returned.or(last) else { return Self { queries, returns_queries: false } };
        returned.iter().for_each(|at| queries[*at].is_returned = true);
        Self { queries, returns_queries: !returned.is_empty() }
    }
}

impl BodyQuery {
    /// The expression for its `wiring::Query`.
    pub fn emit(&self) -> TokenStream {
        let Self { place, is_returned, resolved: Resolved { program, relation, result, .. }, .. } = self;
        let words = &program.words;
        let may_have_keys = relation.may_have_keys;
        // They hold only numbers and flags, so their `Debug` text is the code that builds them.
        let data = format!("parts: &{:?}, checks: &{:?}, result: {result:?}", program.parts, program.checks);
        let data: TokenStream = data.parse().unwrap_or_default();
        quote! {{
            #[allow(unused_imports)]
            use __k::wiring::{Check::*, Part::*, Parts, Word};
            __k::wiring::Query { place: #place, words: &[#(#words),*], is_returned: #is_returned, may_have_keys: #may_have_keys, #data }
        }}
    }
}

struct Walker {
    /// The variables in scope. A later one hides an earlier.
    variables: Vec<(String, Value)>,
    queries: Vec<BodyQuery>,
    /// What the `return`s give.
    returned: Value,
    /// How many closures and `async` blocks deep the walk is. A `return` there is not the function's.
    closures: usize,
}

fn text(name: &PatIdent) -> String {
    name.ident.unraw().to_string()
}

impl Walker {
    fn scoped<T>(&mut self, walk: impl FnOnce(&mut Self) -> T) -> T {
        let before = self.variables.len();
        let result = walk(self);
        self.variables.truncate(before);
        result
    }

    fn bind(&mut self, pattern: &mut Pat, value: Value) {
        match (pattern, value) {
            (Pat::Ident(name), value) if name.mutability.is_none() && name.subpat.is_none() => {
                self.variables.push((text(name), value));
            }
            (Pat::Type(typed), value) => self.bind(&mut typed.pat, value),
            (Pat::TupleStruct(some), Value::OptionalFrame(relation))
                if some.path.is_ident("Some") && some.elems.len() == 1 =>
            {
                self.bind(&mut some.elems[0], Value::Frame(relation));
            }
            (pattern, _) => self.visit_pat_mut(pattern),
        }
    }

    fn block(&mut self, block: &mut Block) -> Value {
        self.scoped(|this| block.stmts.iter_mut().fold(Value::Unknown, |_, statement| this.statement(statement)))
    }

    /// The value that a block has if it ends with `statement`.
    fn statement(&mut self, statement: &mut Stmt) -> Value {
        match statement {
            Stmt::Local(local) => {
                let value = local.init.as_mut().map_or(Value::Unknown, |init| self.expr(&mut init.expr));
                if let Some((_, otherwise)) = local.init.as_mut().and_then(|init| init.diverge.as_mut()) {
                    self.expr(otherwise);
                }
                // With an attribute such as `cfg`, the statement may not be there.
                self.bind(&mut local.pat, if local.attrs.is_empty() { value } else { Value::Unknown });
                Value::Unknown
            }
            Stmt::Expr(expr, _) => self.expr(expr),
            Stmt::Macro(statement) => self.call_of_macro(&statement.mac),
            Stmt::Item(_) => Value::Unknown,
        }
    }

    fn expr(&mut self, expr: &mut Expr) -> Value {
        match expr {
            Expr::Macro(call) => self.call_of_macro(&call.mac),
            Expr::Try(inner) => self.expr(&mut inner.expr),
            Expr::Paren(inner) => self.expr(&mut inner.expr),
            Expr::Group(inner) => self.expr(&mut inner.expr),
            Expr::Reference(inner) => self.expr(&mut inner.expr),
            Expr::Block(inner) if inner.label.is_none() => self.block(&mut inner.block),
            Expr::Path(path) => {
                let name = path.path.get_ident().map(|name| name.unraw().to_string());
                let found = self.variables.iter().rfind(|(own, _)| Some(own) == name.as_ref());
                found.map_or(Value::Unknown, |(_, value)| value.clone())
            }
            Expr::MethodCall(call) => {
                let receiver = self.expr(&mut call.receiver);
                call.args.iter_mut().for_each(|argument| self.visit_expr_mut(argument));
                match &*call.method.to_string() {
                    "clone" | "map_err" => receiver,
                    "unwrap" | "expect" => receiver.unwrapped(),
                    _ => Value::Unknown,
                }
            }
            Expr::Call(call) => {
                self.visit_expr_mut(&mut call.func);
                let mut arguments: Vec<_> = call.args.iter_mut().map(|argument| self.expr(argument)).collect();
                match (&*call.func, arguments.pop()) {
                    (Expr::Path(name), Some(value)) if name.path.is_ident("Ok") => value,
                    (Expr::Path(name), _) if name.path.is_ident("Err") => Value::Queries(Vec::new()),
                    _ => Value::Unknown,
                }
            }
            Expr::Let(test) => {
                let value = self.expr(&mut test.expr);
                self.bind(&mut test.pat, value);
                Value::Unknown
            }
            Expr::If(choice) => {
                let first = self.scoped(|this| {
                    this.expr(&mut choice.cond);
                    this.block(&mut choice.then_branch)
                });
                first.or(choice.else_branch.as_mut().map_or(Value::Unknown, |(_, other)| self.expr(other)))
            }
            Expr::Match(choice) => {
                let subject = self.expr(&mut choice.expr);
                choice.arms.iter_mut().fold(Value::Queries(Vec::new()), |value, arm| {
                    value.or(self.scoped(|this| {
                        this.bind(&mut arm.pat, subject.clone());
                        this.expr(&mut arm.body)
                    }))
                })
            }
            Expr::Return(exit) => {
                let value = exit.expr.as_mut().map_or(Value::Unknown, |value| self.expr(value));
                self.note_returned(value);
                Value::Queries(Vec::new())
            }
            Expr::Closure(_) | Expr::Async(_) | Expr::ForLoop(_) | Expr::While(_) => {
                let is_closure = usize::from(matches!(expr, Expr::Closure(_) | Expr::Async(_)));
                self.closures += is_closure;
                self.scoped(|this| visit_mut::visit_expr_mut(this, expr));
                self.closures -= is_closure;
                Value::Unknown
            }
            _ => {
                visit_mut::visit_expr_mut(self, expr);
                Value::Unknown
            }
        }
    }

    fn note_returned(&mut self, value: Value) {
        if self.closures == 0 {
            self.returned = self.returned.clone().or(value);
        }
    }

    fn call_of_macro(&mut self, call: &Macro) -> Value {
        let name = call.path.segments.last().map(|last| last.ident.to_string()).unwrap_or_default();
        let is_ours = call.path.segments.len() == 1 || call.path.segments[0].ident == "kindling";
        if name == "query" && is_ours {
            return self.query(call).unwrap_or(Value::Unknown);
        }
        if DIVERGING.contains(&&*name) {
            return Value::Queries(Vec::new());
        }
        if !["format", "vec", "matches"].contains(&&*name) && HARMLESS.split(' ').all(|harmless| harmless != name) {
            self.hide_names(call.tokens.clone());
            self.note_returned(Value::Unknown);
        }
        Value::Unknown
    }

    /// A macro can bind any name that it is given.
    fn hide_names(&mut self, tokens: TokenStream) {
        for token in tokens {
            match token {
                TokenTree::Ident(name) => self.variables.push((name.unraw().to_string(), Value::Unknown)),
                TokenTree::Group(group) => self.hide_names(group.stream()),
                TokenTree::Punct(_) | TokenTree::Literal(_) => {}
            }
        }
    }

    /// It is `None` for a query with a mistake that `query!` itself reports, and so for another crate's `query!`.
    fn query(&mut self, call: &Macro) -> Option<Value> {
        let mut template = super::template("query", call.tokens.clone()).ok()?;
        super::resolve_alone(&template).ok()?;
        let tables = template.captures.iter_mut().map(|(name, value)| {
            let relation = match self.expr(value) {
                Value::Frame(relation) => relation,
                Value::Queries(queries) if queries.len() == 1 => self.queries[queries[0]].resolved.relation.clone(),
                Value::Queries(_) | Value::OptionalFrame(_) | Value::Unknown => Relation::unknown_frame(),
            };
            (name.clone(), relation)
        });
        let tables = tables.collect();
        let resolved = resolve(&template.query().ok()?, tables);
        self.queries.push(BodyQuery {
            span: template.span,
            place: template.place().into(),
            resolved,
            is_returned: false,
        });
        Some(Value::Queries(vec![self.queries.len() - 1]))
    }
}

impl VisitMut for Walker {
    fn visit_expr_mut(&mut self, expr: &mut Expr) {
        self.expr(expr);
    }

    fn visit_block_mut(&mut self, block: &mut Block) {
        self.block(block);
    }

    fn visit_pat_ident_mut(&mut self, name: &mut PatIdent) {
        self.variables.push((text(name), Value::Unknown));
        visit_mut::visit_pat_ident_mut(self, name);
    }

    fn visit_macro_mut(&mut self, call: &mut Macro) {
        self.hide_names(call.tokens.clone());
    }

    fn visit_item_mut(&mut self, _: &mut Item) {}
}

#[cfg(test)]
mod tests {
    use kindling_resolver::Column;

    use super::*;

    /// For each query of a pipe with this `body`: whether its `*` is known, and whether it is returned.
    fn outcome(body: &str) -> String {
        let body = body.replace("STAR", r#"query!("select * from {a}")"#);
        let item: ItemFn =
            syn::parse_str(&format!("fn p(a: DataFrame, b: Option<DataFrame>) -> R {{ {body} }}")).unwrap();
        let (inputs, _) = crate::signature::parse(&item.sig).unwrap();
        let show = |query: &BodyQuery| {
            let is_known = !query.resolved.relation.columns.contains(&Column::UnknownFrame);
            format!("{}{}", if is_known { "known" } else { "open" }, if query.is_returned { ", returned" } else { "" })
        };
        Body::of(&item, &inputs, Relation::input).queries.iter().map(show).collect::<Vec<_>>().join("; ")
    }

    #[test]
    fn a_frame_is_known_until_its_name_is_bound_again() {
        for (body, expected) in [
            ("STAR", "known, returned"),
            ("let a = a.limit(0, None)?; STAR", "open, returned"),
            ("{ let a = 1; } STAR", "known, returned"),
            ("let a = STAR?; STAR", "known; known, returned"),
            ("let mut a = a; a = f(); STAR", "open, returned"),
            ("let Some(a) = b else { return STAR }; STAR", "known, returned; known, returned"),
            ("list.map(|a| STAR)", "open"),
            ("if ready && let Some(a) = f() { STAR } else { STAR }", "open, returned; known, returned"),
            ("for a in all { STAR?; } rebind!(a); STAR", "open; open"),
            (r#"query!("select * from {t}", t = a.clone())"#, "known, returned"),
        ] {
            assert_eq!(outcome(body), expected, "{body}");
        }
    }

    #[test]
    fn columns_are_inferred_only_if_every_way_out_is_a_query() {
        for (body, expected) in [
            ("let rows = STAR?; println!(\"{}\", 1); Ok(rows)", "known, returned"),
            ("if no { return Err(e); } match n { 0 => todo!(), _ => STAR }", "known, returned"),
            ("let f = || { return 1; }; STAR", "known, returned"),
            ("if no { return Ok(a); } STAR", "known"),
            ("STAR?.limit(0, None)", "known"),
            (r#"query!("select id from users")"#, ""),
            (r#"query!("select from where {a}")"#, ""),
        ] {
            assert_eq!(outcome(body), expected, "{body}");
        }
    }
}
