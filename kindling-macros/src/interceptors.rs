//! `#[pre_transform]` and `#[post_transform]`.

use kindling_core::checks;
use kindling_core::pipe::Builtin;
use proc_macro2::TokenStream;
use quote::{quote, quote_spanned};
use syn::spanned::Spanned;
use syn::{Error, ItemFn, Path, Result};

use crate::args::{self, Arg, Value};
use crate::emit::{self, fields};
use crate::item::Attr;
use crate::sql::text as sql_text;

/// The interceptors that a pipe's attributes ask for.
#[derive(Default)]
pub struct Transforms {
    pub builtins: Vec<(Builtin, Option<i32>)>,
    pub hooks: Vec<TokenStream>,
    /// Whether code of the user's runs before the function, and may change its inputs.
    pub has_hook_before: bool,
    /// The same after it, for its result.
    pub has_hook_after: bool,
}

impl Transforms {
    pub fn on_pipe(attrs: &[Attr]) -> Result<Self> {
        let mut transforms = Self::default();
        for attr in attrs.iter().filter(|attr| attr.name.ends_with("_transform")) {
            let args = attr.args()?;
            let args = args::keyed(&args)?;
            let priority = priority(&args)?;
            if args.iter().all(|(key, _)| key == "priority") {
                return Err(attr.error("name an interceptor, such as `custom = my_function`"));
            }
            for (key, arg) in &args {
                match key.as_str() {
                    "priority" => {}
                    "custom" => {
                        transforms.hooks.push(hook(attr, arg.value()?.path()?, priority));
                        transforms.has_hook_before |= attr.name == "pre_transform";
                        transforms.has_hook_after |= attr.name == "post_transform";
                    }
                    "pipes" => {
                        return Err(arg.error(
                            "`pipes` goes on the interceptor's own function; on a pipe, write `custom = my_function`",
                        ));
                    }
                    _ if !Builtin::KEYS.contains(&key.as_str()) => {
                        return Err(arg.unknown("interceptor", Builtin::KEYS.iter().chain(&["custom", "priority"])));
                    }
                    _ => {
                        checks::builtin_position(key, attr.name == "pre_transform", "#[post_transform]")
                            .map_err(|problem| arg.error(problem))?;
                        transforms.add(parse_builtin(key, arg)?, priority, arg)?;
                    }
                }
            }
        }
        Ok(transforms)
    }

    fn add(&mut self, builtin: Builtin, priority: Option<i32>, arg: &Arg) -> Result<()> {
        builtin.check().map_err(|problem| arg.error(problem))?;
        if self.builtins.iter().any(|(seen, _)| seen.same_kind(&builtin)) {
            return Err(arg.error(format!("`{}` is given twice; join them into one", arg.key()?)));
        }
        self.builtins.push((builtin, priority));
        Ok(())
    }

    /// Whether they give the output columns that start with `_`.
    pub fn add_hidden_columns(&self) -> bool {
        self.builtins.iter().any(|(builtin, _)| match builtin {
            Builtin::Lineage { .. } | Builtin::Audit => true,
            Builtin::AddColumns(_) | Builtin::Quality { .. } => false,
        })
    }

    /// The columns that `add_columns` gives the output, which rules may name undeclared.
    pub fn added_columns(&self) -> Vec<String> {
        let columns = self.builtins.iter().flat_map(|(builtin, _)| match builtin {
            Builtin::AddColumns(columns) => columns.as_slice(),
            Builtin::Quality { .. } | Builtin::Lineage { .. } | Builtin::Audit => &[],
        });
        columns.map(|(name, _)| name.clone()).collect()
    }
}

/// Expands the attributes on an interceptor's own function.
pub fn expand_standalone(attrs: &[Attr], item: &ItemFn) -> Result<TokenStream> {
    let mut body = TokenStream::new();
    for attr in attrs {
        let args = attr.args()?;
        let args = args::keyed(&args)?;
        let Some((_, pipes)) = args.iter().find(|(key, _)| key == "pipes") else {
            return Err(attr.error(
                "add `#[pipe(output = Entity)]` if this is a pipe, or `pipes = \"silver.*\"` if it is an interceptor",
            ));
        };
        if let Some((_, other)) = args.iter().find(|(key, _)| key != "pipes" && key != "priority") {
            return Err(other.unknown("key", ["pipes", "priority"]));
        }
        if item.sig.asyncness.is_none() || item.sig.inputs.len() != 1 {
            return Err(Error::new(
                item.sig.ident.span(),
                "an interceptor is an `async fn(cx: &mut PipeContext) -> Result<Action>`",
            ));
        }
        let registry = emit::registry();
        let pattern = pipes.value()?.text()?;
        let hook = hook(attr, &item.sig.ident.clone().into(), priority(&args)?);
        body.extend(quote!(#registry.hook(#pattern, #hook);));
    }
    Ok(emit::hidden(emit::submit(body)))
}

fn priority(args: &[(String, &Arg)]) -> Result<Option<i32>> {
    let found = args.iter().find(|(key, _)| key == "priority");
    found.map(|(_, arg)| arg.value()?.number("a whole number; lower runs first")).transpose()
}

fn hook(attr: &Attr, function: &Path, priority: Option<i32>) -> TokenStream {
    let name = args::path_text(function);
    let before = attr.name == "pre_transform";
    let function = quote_spanned!(function.span()=> __k::hook_function(#function));
    let fields = fields!(name, before, priority, function);
    quote!(__k::Hook { #fields })
}

fn parse_builtin(key: &str, arg: &Arg) -> Result<Builtin> {
    match key {
        "add_columns" => parse_add_columns(arg),
        "quality" => {
            let [fail_below] = options(arg, ["fail_below"])?;
            Ok(Builtin::Quality {
                fail_below: fail_below.map(|value| value.number("a score from 0 to 100")).transpose()?,
            })
        }
        "lineage" => {
            let [layer, version] = options(arg, ["layer", "version"])?;
            Ok(Builtin::Lineage {
                layer: layer.map(Value::text).transpose()?,
                version: version.map(Value::literal).transpose()?.map(ToString::to_string),
            })
        }
        "audit" => options(arg, []).map(|[]| Builtin::Audit),
        _ => Err(arg.unknown("interceptor", Builtin::KEYS)),
    }
}

fn parse_add_columns(arg: &Arg) -> Result<Builtin> {
    let mut columns: Vec<(String, String)> = Vec::new();
    for column in arg.args()? {
        let name = column.head.name()?.text;
        if columns.iter().any(|(seen, _)| *seen == name) {
            return Err(column.error(format!("`{name}` is given twice; remove one")));
        }
        sql_text::expression_columns(column.value()?)?;
        columns.push((name, column.value()?.text()?));
    }
    Ok(Builtin::AddColumns(columns))
}

/// The value that `arg(key = value, …)` gives for each of `keys`. Any other key is an error.
fn options<'a, const N: usize>(arg: &'a Arg, keys: [&str; N]) -> Result<[Option<&'a Value>; N]> {
    let mut values = [None; N];
    for (key, option) in args::keyed(arg.args()?)? {
        let position = keys.iter().position(|known| *known == key).ok_or_else(|| option.unknown("key", keys))?;
        values[position] = Some(option.value()?);
    }
    Ok(values)
}
