//! A pipe's place in the graph that the compiler sees: what it waits for, its queries' checks, and its output's columns.

use kindling_resolver::{Column, Relation};
use proc_macro2::TokenStream;
use quote::{quote, quote_spanned};
use syn::ItemFn;

use crate::emit::{self, EntityRef};
use crate::interceptors::Transforms;
use crate::signature::Input;
use crate::sql::body::{Body, BodyQuery};
use crate::validate::Validate;

pub struct PipeNode<'a> {
    id: &'a str,
    output: &'a EntityRef,
    /// What it waits for. Its inputs come first, in their order.
    needs: Vec<EntityRef>,
    transforms: &'a Transforms,
    /// The columns that its rules name in the output.
    required: Vec<(String, String)>,
    /// The inputs to which its rules add columns that start with `_`.
    tagged: Vec<EntityRef>,
    /// Whether its output gets such columns.
    pub adds_hidden: bool,
}

impl<'a> PipeNode<'a> {
    pub fn new(id: &'a str, output: &'a EntityRef, needs: Vec<EntityRef>, transforms: &'a Transforms) -> Self {
        let adds_hidden = transforms.add_hidden_columns();
        Self { id, output, needs, transforms, required: Vec::new(), tagged: Vec::new(), adds_hidden }
    }

    pub fn add_rules(&mut self, validate: &Validate, judged: &EntityRef) {
        self.needs.extend(validate.entities().filter(|other| other.name != self.output.name).cloned());
        self.adds_hidden |= validate.tags();
        if judged.is(self.output) {
            self.required.extend(validate.required(judged));
        } else if validate.tags() {
            self.tagged.push(judged.clone());
        }
    }

    /// The expression for the `ColumnList` of an entity that it reads, unless an interceptor may change that.
    pub fn columns_of(&self, entity: &EntityRef) -> Option<TokenStream> {
        let at = self.needs.iter().position(|need| need.is(entity)).filter(|_| !self.transforms.has_hook_before)?;
        Some(quote!(__CHECKED.inputs[#at]))
    }

    pub fn emit(&self, item: &ItemFn, inputs: &[Input]) -> TokenStream {
        let Body { queries, returns_queries } = Body::of(item, inputs, |at| {
            let mut relation =
                if self.transforms.has_hook_before { Relation::unknown_frame() } else { Relation::input(at) };
            relation
                .columns
                .extend(self.tagged.iter().any(|tagged| tagged.is(&inputs[at].entity)).then_some(Column::Inexact));
            relation
        });
        let Self { id, output, adds_hidden, .. } = self;
        let path = &output.path;
        let descriptor = output.descriptor();
        let named_by_rules = quote_spanned!(output.span=> <#path as __k::Declared>::NAMED_BY_RULES);
        let needs = self.needs.iter().map(EntityRef::node);
        let count = self.needs.len();
        let has_interceptor = self.transforms.has_hook_after;
        let added = self.transforms.added_columns();
        let required = emit::requirements(&self.required);
        let emitted = queries.iter().map(BodyQuery::emit);
        let produced = output.produced(quote!(__k::wiring::NodeRef::new(&__NODE)));
        let cycle = emit::assert(output.span, quote!(Checked::cycle(&__CHECKED)));
        let asserts = queries
            .iter()
            .enumerate()
            .map(|(at, query)| emit::assert(query.span, quote!(Checked::mistake_in(&__CHECKED, #at))));
        quote! {
            static __NODE: __k::wiring::Node = __k::wiring::Node::new(
                ::core::module_path!(), #id, [&[#(#needs),*], #named_by_rules], &__CHECKED.columns,
            );
            static __CHECKED: __k::wiring::Checked<#count> = __k::wiring::Checked::new(&__NODE, #descriptor, &__k::wiring::Producer {
                pipe: #id,
                queries: &[#(#emitted),*],
                returns_queries: #returns_queries,
                has_interceptor: #has_interceptor,
                added: &[#(#added),*],
                adds_hidden: #adds_hidden,
                required: #required,
            });
            #produced
            #cycle
            #(#asserts)*
        }
    }
}
