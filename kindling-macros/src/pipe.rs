//! `#[pipe]`.

use std::collections::BTreeMap;
use std::time::Duration;

use kindling_core::id::check_pipe_id;
use kindling_core::pipe::{OnChange, Target, Write};
use kindling_core::schema::{Family, Need};
use kindling_core::stream::Trigger;
use kindling_core::words::{self, quoted, unknown};
use proc_macro2::{Span, TokenStream, TokenTree};
use quote::{quote, quote_spanned};
use syn::ext::IdentExt;
use syn::{Error, ItemFn, Result};

use crate::args::{self, Arg, Name, Tail};
use crate::emit::{self, Emit, EntityRef, fields};
use crate::item::{self, Attr};
use crate::signature::{self, Input};
use crate::transform::Transforms;
use crate::validate::Validate;

const KEYS: [&str; 12] = [
    "output",
    "id",
    "name",
    "tags",
    "retries",
    "timeout",
    "after",
    "write",
    "incremental",
    "on_change",
    "watermark",
    "trigger",
];

#[derive(Default)]
struct Declaration<'a> {
    id: String,
    name: Option<String>,
    tags: BTreeMap<String, String>,
    output: Option<EntityRef>,
    after: Vec<EntityRef>,
    retries: u32,
    timeout: Option<Duration>,
    write: Option<(Write, Span)>,
    incremental: Option<Incremental<'a>>,
    on_change: OnChange,
    watermark: Option<(Name, Duration)>,
    trigger: Option<Trigger>,
}

struct Incremental<'a> {
    input: &'a Input,
    column: Option<Name>,
    lookback: Option<Duration>,
}

pub fn expand(attrs: &[Attr], item: &ItemFn) -> TokenStream {
    emit::hidden(declare(attrs, item).unwrap_or_else(|error| {
        // The output still counts as produced, so that its readers add no errors of their own.
        let produced = attrs
            .iter()
            .find(|attr| attr.name == "pipe")
            .and_then(salvage_output)
            .map(|output| EntityRef::from_path(&output).produced(quote!(0)));
        let (error, function) = (error.into_compile_error(), &item.sig.ident);
        let used = item.sig.generics.params.is_empty().then(|| quote!(let _ = #function;));
        quote!(#error #produced #used)
    }))
}

/// Finds `output = Entity` among arguments that may not parse as a whole.
fn salvage_output(attr: &Attr) -> Option<syn::Path> {
    let tokens: Vec<TokenTree> = attr.tokens.clone().into_iter().collect();
    let mut args = tokens.split(|token| matches!(token, TokenTree::Punct(comma) if comma.as_char() == ','));
    args.find_map(|arg| match arg {
        [TokenTree::Ident(key), _, path @ ..] if key == "output" => syn::parse2(path.iter().cloned().collect()).ok(),
        _ => None,
    })
}

fn declare(attrs: &[Attr], item: &ItemFn) -> Result<TokenStream> {
    let companions = ["validate", "pre_transform", "post_transform"];
    let attr = item::main_attr(attrs, "pipe", &companions, "#[pipe(output = Entity)]")?;
    let (inputs, function) = signature::parse(&item.sig)?;
    let pipe = parse(attr, item, &inputs)?;
    let output = pipe.output.as_ref().ok_or_else(|| attr.error("a pipe needs an output; add `output = Entity`"))?;
    let mut needs: Vec<EntityRef> = inputs.iter().map(|input| &input.entity).chain(&pipe.after).cloned().collect();
    if let Some(own) = needs.iter().find(|need| args::path_text(&need.path) == args::path_text(&output.path)) {
        return Err(Error::new(
            own.span,
            "a pipe cannot depend on its own output; to update what is stored, use `write = merge`",
        ));
    }

    let transforms = Transforms::on_pipe(attrs)?;
    let added = transforms.added_columns();
    let mut asserts = pipe.asserts(&inputs, output);
    let mut validations = Vec::new();
    for attr in attrs.iter().filter(|attr| attr.name == "validate") {
        let validate = Validate::on_pipe(attr, output)?;
        let (target, judged, added) = match judged_input(attr, validate.on.as_ref(), &inputs)? {
            Some(input) => (Target::Input(input.name.text.clone()), &input.entity, &[][..]),
            None => (Target::Output, output, &added[..]),
        };
        asserts.extend(validate.asserts(judged, added));
        needs.extend(validate.entities().filter(|other| other.name != output.name).cloned());
        validations.push((target, validate.emit()));
    }

    let (path, registry) = (&output.path, emit::registry());
    let depths = needs.iter().map(EntityRef::depth);
    let implementation = output.produced(quote_spanned!(output.span=> PIPES_MUST_NOT_FORM_A_CYCLE));
    let produced = quote_spanned! {output.span=>
        const PIPES_MUST_NOT_FORM_A_CYCLE: usize =
            __k::wiring::deeper([<#path as __k::Declared>::DEPTH_OF_RULES, #(#depths),*]);
        #implementation
    };
    let fields = {
        let inputs: Vec<_> = inputs.iter().collect();
        let after: Vec<_> = pipe.after.iter().map(EntityRef::id).collect();
        let (output, write) = (output.id(), pipe.write.map(|(write, _)| write));
        let incremental = pipe.incremental.as_ref().map(|incremental| incremental.emit(&pipe));
        let (description, builtins) = (item::description(&item.attrs), &transforms.builtins);
        [
            fields!(inputs, after, output, write, incremental, description, validations, builtins),
            fields!(pipe.{id, name, tags, retries, timeout, trigger}),
        ]
    };
    let hooks = transforms.hooks.emit();
    let submit = emit::submit(quote! {
        let __pipe = __k::Pipe {
            package: (::core::env!("CARGO_PKG_NAME"), ::core::env!("CARGO_PKG_VERSION")),
            params: ::core::default::Default::default(),
            #(#fields)*
        };
        #registry.pipe(__pipe, #function, #hooks);
    });
    Ok(quote!(#produced #asserts #submit))
}

fn parse<'a>(attr: &Attr, item: &ItemFn, inputs: &'a [Input]) -> Result<Declaration<'a>> {
    let args = attr.args()?;
    let args = args::keyed(&args)?;
    let mut pipe = Declaration { id: item.sig.ident.unraw().to_string(), ..Declaration::default() };
    for (key, arg) in &args {
        match key.as_str() {
            "output" => pipe.output = Some(EntityRef::from_path(arg.value()?.path()?)),
            "id" => {
                let value = arg.value()?;
                pipe.id = value.text()?;
                check_pipe_id(&pipe.id).map_err(|problem| value.error(problem))?;
            }
            "name" => pipe.name = Some(arg.value()?.text()?),
            "tags" => pipe.tags = arg.pairs(|_, _| Ok(()))?,
            "retries" => pipe.retries = arg.value()?.number("a number of further attempts, such as 3")?,
            "timeout" => pipe.timeout = Some(arg.value()?.duration()?),
            "after" => {
                let entities = arg.value()?.items().iter().map(|item| Ok(EntityRef::from_path(item.path()?)));
                pipe.after = entities.collect::<Result<_>>()?;
            }
            "write" => pipe.write = Some((arg.value()?.word()?, arg.value()?.span())),
            "incremental" => pipe.incremental = Some(parse_incremental(arg, inputs)?),
            "on_change" | "watermark" if args.iter().all(|(key, _)| key != "incremental") => {
                return Err(arg.error(format!("`{key}` is for an incremental pipe; add `incremental`")));
            }
            "on_change" => pipe.on_change = arg.value()?.word()?,
            "watermark" => pipe.watermark = Some(parse_watermark(arg)?),
            "trigger" => pipe.trigger = Some(arg.value()?.word()?),
            _ => return Err(arg.unknown("key", &KEYS)),
        }
    }
    Ok(pipe)
}

fn parse_incremental<'a>(arg: &Arg, inputs: &'a [Input]) -> Result<Incremental<'a>> {
    let (mut on, mut column, mut lookback) = (None, None, None);
    if let Tail::Value(value) = &arg.tail {
        on = Some(value.name()?);
    } else {
        for (key, option) in args::keyed(arg.args()?)? {
            match key.as_str() {
                "on" => on = Some(option.value()?.name()?),
                "column" => column = Some(option.value()?.name()?),
                "lookback" => lookback = Some(option.value()?.duration()?),
                _ => return Err(option.unknown("key", &["on", "column", "lookback"])),
            }
        }
    }
    if lookback.is_some() && column.is_none() {
        return Err(arg.error("`lookback` reaches below a column's mark; add `column = …`"));
    }
    let input = match (on, inputs) {
        (Some(name), _) => find_input(&name, inputs, None)?,
        (None, [only]) => only,
        (None, []) => return Err(arg.error("an incremental pipe needs an input")),
        (None, [first, ..]) => {
            return Err(
                arg.error(format!("say which input is incremental, such as `incremental = {}`", first.name.text))
            );
        }
    };
    Ok(Incremental { input, column, lookback })
}

fn parse_watermark(arg: &Arg) -> Result<(Name, Duration)> {
    match arg.args()? {
        [column, delay] if matches!(column.tail, Tail::None) && delay.key()? == "delay" => {
            let delay = delay.value()?;
            Ok((
                column.head.name()?,
                words::delay(&delay.literal()?.to_string()).map_err(|problem| delay.error(problem))?,
            ))
        }
        _ => Err(arg.error("write `watermark(column, delay = \"10m\")`")),
    }
}

/// The input that a `#[validate]` judges, or `None` for the output.
fn judged_input<'a>(attr: &Attr, on: Option<&Name>, inputs: &'a [Input]) -> Result<Option<&'a Input>> {
    match on {
        Some(name) if name.text == "output" => Ok(None),
        Some(name) => find_input(name, inputs, Some("output")).map(Some),
        None if inputs.len() <= 1 => Ok(inputs.first()),
        None => {
            let choices = quoted(inputs.iter().map(|input| format!("on = {}", input.name.text)));
            Err(attr
                .error(format!("this pipe has several inputs, so say what is judged: add {choices} or `on = output`")))
        }
    }
}

fn find_input<'a>(name: &Name, inputs: &'a [Input], other: Option<&str>) -> Result<&'a Input> {
    inputs.iter().find(|input| input.name.text == name.text.trim_start_matches('_')).ok_or_else(|| {
        let known = inputs.iter().map(|input| input.name.text.as_str()).chain(other);
        Error::new(name.span, unknown("parameter", &name.text, known))
    })
}

impl Declaration<'_> {
    fn asserts(&self, inputs: &[Input], output: &EntityRef) -> TokenStream {
        let (shape, write) = (output.shape(), self.write.map(|(write, _)| write).emit());
        let incremental = self.incremental.is_some();
        let span = self.write.map_or(output.span, |(_, span)| span);
        let mut asserts = emit::assert(span, quote!(output(#shape, #write, #incremental)));
        let replaces = matches!(self.write, Some((Write::Replace, _)));
        for input in inputs {
            let is_new = !replaces && self.incremental.as_ref().is_some_and(|on| on.input.name.text == input.name.text);
            let shape = input.entity.shape();
            asserts.extend(emit::assert(input.name.span, quote!(input(#shape, #is_new))));
        }
        if let Some(Incremental { input, column, lookback }) = &self.incremental {
            asserts.extend(
                self.watermark.iter().map(|(column, _)| emit::assert_column(&input.entity, column, Need::WATERMARK)),
            );
            let need = match lookback {
                Some(_) => {
                    Need { families: &[Family::Date, Family::Timestamp], but: "a `lookback` needs dates or timestamps" }
                }
                None => Need::KEY,
            };
            asserts.extend(column.iter().map(|column| emit::assert_column(&input.entity, column, need)));
        }
        asserts
    }
}

impl Incremental<'_> {
    fn emit(&self, pipe: &Declaration<'_>) -> TokenStream {
        let watermark = pipe.watermark.as_ref().map(|(column, delay)| {
            let fields = fields!(column, delay);
            quote!(__k::Watermark { #fields })
        });
        let on_change = pipe.on_change;
        let (input, column, lookback) = (&self.input.name, &self.column, self.lookback);
        let fields = fields!(input, column, lookback, on_change, watermark);
        quote!(__k::Incremental { #fields })
    }
}

impl Emit for Input {
    fn emit(&self) -> TokenStream {
        let (name, entity, optional) = (&self.name, self.entity.id(), self.optional);
        let fields = fields!(name, entity, optional);
        quote!(__k::Input { #fields })
    }
}
