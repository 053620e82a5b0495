//! `#[pipe]`.

use std::collections::BTreeMap;
use std::time::Duration;

use kindling_core::checks::{self, InputName};
use kindling_core::id::check_pipe_id;
use kindling_core::pipe::{DeleteMissing, Incrementality, OnChange, Target};
use kindling_core::schema::AcceptedTypes;
use kindling_core::stream::Trigger;
use kindling_core::words;
use kindling_core::write::Write;
use proc_macro2::{Span, TokenStream, TokenTree};
use quote::quote;
use syn::ext::IdentExt;
use syn::{Error, ItemFn, Result};

use crate::args::{self, Arg, ArgBody, Name};
use crate::emit::{self, Emit, EntityRef, fields};
use crate::interceptors::Transforms;
use crate::item::{self, Attr};
use crate::pipe_node::PipeNode;
use crate::signature::{self, Input};
use crate::sql::text as sql_text;
use crate::validate::Validate;

const KEYS: [&str; 14] = [
    "output",
    "id",
    "name",
    "tags",
    "retries",
    "timeout",
    "after",
    "write",
    "incremental",
    "delete_when",
    "delete_missing",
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
    follows_all: bool,
    delete_when: Option<(String, Span)>,
    delete_missing: Option<(DeleteMissing, Span)>,
    on_change: OnChange,
    watermark: Option<Watermark>,
    trigger: Option<Trigger>,
}

struct Watermark {
    column: Name,
    delay: Duration,
    idle: Option<Duration>,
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
            .and_then(find_output)
            .map(|output| EntityRef::from_path(&output).produced(quote!(__k::wiring::NodeRef::BROKEN)));
        let error = error.into_compile_error();
        let function = &item.sig.ident;
        let used = item.sig.generics.params.is_empty().then(|| quote!(let _ = #function;));
        quote!(#error #produced #used)
    }))
}

/// Finds `output = Entity` among arguments that may not parse as a whole.
fn find_output(attr: &Attr) -> Option<syn::Path> {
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
    let dependencies: Vec<EntityRef> = inputs.iter().map(|input| &input.entity).chain(&pipe.after).cloned().collect();
    for dependency in &dependencies {
        checks::dependency(&args::path_text(&dependency.path), &args::path_text(&output.path))
            .map_err(|problem| Error::new(dependency.span, problem))?;
    }

    let transforms = Transforms::on_pipe(attrs)?;
    let added = transforms.added_columns();
    let mut node = PipeNode::new(&pipe.id, output, dependencies, &transforms);
    node.adds_hidden |= pipe.write.is_some_and(|(write, _)| write.keeps_versions());
    let mut asserts = pipe.asserts(&inputs, output, &node);
    let mut validations = Vec::new();
    for attr in attrs.iter().filter(|attr| attr.name == "validate") {
        let validate = Validate::on_pipe(attr, output)?;
        let (target, judged, added) = match judged_input(attr, validate.on.as_ref(), &inputs)? {
            Some(input) => (Target::Input(input.name.text.clone()), &input.entity, &[][..]),
            None => (Target::Output, output, &added[..]),
        };
        node.add_rules(&validate, judged);
        asserts.extend(validate.asserts(judged, added, |entity| node.columns_of(entity)));
        validations.push((target, validate.emit()));
    }

    let registry = emit::registry();
    let produced = node.emit(item, &inputs);
    let fields = {
        let inputs: Vec<_> = inputs.iter().collect();
        let after: Vec<_> = pipe.after.iter().map(EntityRef::id).collect();
        let output = output.id();
        let write = pipe.write.map(|(write, _)| write);
        let incremental = pipe.incremental.as_ref().map(|incremental| incremental.emit(&pipe));
        let description = item::description(&item.attrs);
        let builtins = &transforms.builtins;
        let delete_when = pipe.delete_when.as_ref().map(|(sql, _)| sql);
        let delete_missing = pipe.delete_missing.map(|(options, _)| options);
        [
            fields!(inputs, after, output, write, incremental, description, validations, builtins),
            fields!(delete_when, delete_missing),
            fields!(pipe.{id, name, tags, retries, timeout, trigger, follows_all}),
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
        #registry.columns(&__CHECKED.columns);
    });
    Ok(quote!(#produced #asserts #submit))
}

fn parse<'a>(attr: &Attr, item: &ItemFn, inputs: &'a [Input]) -> Result<Declaration<'a>> {
    let args = attr.args()?;
    let args = args::keyed(&args)?;
    let mut pipe = Declaration { id: item.sig.ident.unraw().to_string(), ..Declaration::default() };
    if let Some((_, arg)) = args.iter().find(|(key, _)| key == "incremental") {
        pipe.follows_all =
            matches!(&arg.body, ArgBody::Value(value) if checks::means_all(&value.name()?.text, &input_names(inputs)));
        pipe.incremental = (!pipe.follows_all).then(|| parse_incremental(arg, inputs)).transpose()?;
    }
    for (key, arg) in &args {
        if key == "on_change" || key == "watermark" {
            checks::incremental_option(key, pipe.incrementality()).map_err(|problem| arg.error(problem))?;
        }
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
            "incremental" => {}
            "delete_when" => {
                let value = arg.value()?;
                sql_text::expression_columns(value)?;
                pipe.delete_when = Some((value.text()?, value.span()));
            }
            "delete_missing" => {
                checks::delete_missing(pipe.incrementality()).map_err(|problem| arg.error(problem))?;
                pipe.delete_missing = Some((parse_delete_missing(arg)?, arg.head.span()));
            }
            "on_change" => pipe.on_change = arg.value()?.word()?,
            "watermark" => pipe.watermark = Some(parse_watermark(arg)?),
            "trigger" => pipe.trigger = Some(arg.value()?.word()?),
            _ => return Err(arg.unknown("key", KEYS)),
        }
    }
    Ok(pipe)
}

fn parse_incremental<'a>(arg: &Arg, inputs: &'a [Input]) -> Result<Incremental<'a>> {
    let mut on = None;
    let mut column = None;
    let mut lookback = None;
    if let ArgBody::Value(value) = &arg.body {
        on = Some(value.name()?);
    } else {
        for (key, option) in args::keyed(arg.args()?)? {
            match key.as_str() {
                "on" => on = Some(option.value()?.name()?),
                "column" => column = Some(option.value()?.name()?),
                "lookback" => lookback = Some(option.value()?.duration()?),
                _ => return Err(option.unknown("key", ["on", "column", "lookback"])),
            }
        }
    }
    if lookback.is_some() {
        checks::lookback(column.is_some()).map_err(|problem| arg.error(problem))?;
    }
    let position = checks::incremental_input(on.as_ref().map(parameter_name), &input_names(inputs))
        .map_err(|problem| Error::new(on.map_or(arg.head.span(), |on| on.span), problem))?;
    Ok(Incremental { input: &inputs[position], column, lookback })
}

fn parse_delete_missing(arg: &Arg) -> Result<DeleteMissing> {
    let mut max = None;
    for (key, option) in args::keyed(arg.args()?)? {
        if key != "max" {
            return Err(option.unknown("key", ["max"]));
        }
        let value = option.value()?;
        max = Some(value.literal()?.to_string().parse().map_err(|problem| value.error(problem))?);
    }
    Ok(DeleteMissing { max })
}

fn parse_watermark(arg: &Arg) -> Result<Watermark> {
    let usage = || arg.error("write `watermark(column, delay = \"10m\")`");
    let (column, options) = arg.args()?.split_first().filter(|(column, _)| column.is_bare()).ok_or_else(usage)?;
    let (mut delay, mut idle) = (None, None);
    for (key, option) in args::keyed(options)? {
        match key.as_str() {
            "delay" => {
                let value = option.value()?;
                delay = Some(words::delay(&value.literal()?.to_string()).map_err(|problem| value.error(problem))?);
            }
            "idle" => idle = Some(option.value()?.duration()?),
            _ => return Err(option.unknown("key", ["delay", "idle"])),
        }
    }
    Ok(Watermark { column: column.head.name()?, delay: delay.ok_or_else(usage)?, idle })
}

/// The input that a `#[validate]` judges, or `None` for the output.
fn judged_input<'a>(attr: &Attr, on: Option<&Name>, inputs: &'a [Input]) -> Result<Option<&'a Input>> {
    let position = checks::judged_input(on.map(parameter_name), &input_names(inputs))
        .map_err(|problem| Error::new(on.map_or(attr.span, |on| on.span), problem))?;
    Ok(position.map(|position| &inputs[position]))
}

/// The input that `on` names, without the underscores that mark a parameter as unused.
fn parameter_name(on: &Name) -> &str {
    on.text.trim_start_matches('_')
}

fn input_names(inputs: &[Input]) -> Vec<InputName<'_>> {
    inputs.iter().map(|input| InputName { name: &input.name.text, entity: None }).collect()
}

impl Declaration<'_> {
    fn incrementality(&self) -> Incrementality {
        Incrementality::of(self.incremental.is_some(), self.follows_all)
    }

    fn asserts(&self, inputs: &[Input], output: &EntityRef, node: &PipeNode) -> TokenStream {
        let descriptor = output.descriptor();
        let write = self.write.map(|(write, _)| write).emit();
        let incremental = self.incrementality().emit();
        let span = self.write.map_or(output.span, |(_, span)| span);
        let mut asserts = emit::assert(span, quote!(output(#descriptor, #write, #incremental)));
        let delete_when = self.delete_when.iter().map(|(_, span)| ("delete_when", *span));
        for (key, span) in delete_when.chain(self.delete_missing.map(|(_, span)| ("delete_missing", span))) {
            asserts.extend(emit::assert(span, quote!(deletes(#descriptor, #write, #incremental, #key))));
        }
        let replaces = self.write.is_some_and(|(write, _)| write.replaces_all());
        for input in inputs {
            let is_new = !replaces && self.incremental.as_ref().is_some_and(|on| on.input.name.text == input.name.text);
            let descriptor = input.entity.descriptor();
            asserts.extend(emit::assert(input.name.span, quote!(input(#descriptor, #is_new))));
        }
        if let Some(Incremental { input, column, lookback }) = &self.incremental {
            let accepted = if lookback.is_some() { AcceptedTypes::LOOKBACK } else { AcceptedTypes::KEY };
            let watermark = self.watermark.iter().map(|watermark| (&watermark.column, AcceptedTypes::WATERMARK));
            for (column, accepted) in watermark.chain(column.iter().map(|column| (column, accepted))) {
                asserts.extend(emit::assert_column(&input.entity, column, accepted));
                asserts.extend(emit::assert_inferred(node.columns_of(&input.entity), column));
            }
        }
        asserts
    }
}

impl Incremental<'_> {
    fn emit(&self, pipe: &Declaration<'_>) -> TokenStream {
        let watermark = pipe.watermark.as_ref().map(|watermark| {
            let fields = fields!(watermark.{column, delay, idle});
            quote!(__k::Watermark { #fields })
        });
        let on_change = pipe.on_change;
        let input = &self.input.name;
        let column = &self.column;
        let lookback = self.lookback;
        let fields = fields!(input, column, lookback, on_change, watermark);
        quote!(__k::Incremental { #fields })
    }
}

impl Emit for Input {
    fn emit(&self) -> TokenStream {
        let name = &self.name;
        let entity = self.entity.id();
        let optional = self.optional;
        let fields = fields!(name, entity, optional);
        quote!(__k::Input { #fields })
    }
}
