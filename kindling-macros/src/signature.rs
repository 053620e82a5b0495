//! A pipe function's parameters, and the code that calls it.

use proc_macro2::{Span, TokenStream};
use quote::{quote, quote_spanned};
use syn::ext::IdentExt;
use syn::spanned::Spanned;
use syn::{Error, FnArg, GenericArgument, Ident, Pat, PathArguments, Result, ReturnType, Signature, Type};

use crate::args::Name;
use crate::emit::EntityRef;

/// A parameter that reads an entity.
pub struct Input {
    /// The parameter's name, without the underscores that mark it as unused.
    pub name: Name,
    pub entity: EntityRef,
    pub optional: bool,
}

/// Returns the function's inputs, and the expression for its `PipeFunction`.
pub fn parse(signature: &Signature) -> Result<(Vec<Input>, TokenStream)> {
    if let Some(generic) =
        signature.generics.params.iter().find(|param| !matches!(param, syn::GenericParam::Lifetime(_)))
    {
        return Err(Error::new_spanned(generic, "a pipe cannot be generic; call a generic function from it"));
    }
    let ReturnType::Type(_, returned) = &signature.output else {
        return Err(Error::new(signature.ident.span(), "a pipe returns its rows; add `-> Result<DataFrame>`"));
    };
    let cx = Ident::new("__cx", Span::call_site());
    let mut inputs = Vec::<Input>::new();
    let mut arguments = Vec::new();
    for parameter in &signature.inputs {
        let FnArg::Typed(parameter) = parameter else {
            return Err(Error::new_spanned(parameter, "a pipe is a free function; remove `self`"));
        };
        let optional = match &*parameter.ty {
            Type::Reference(to) if to.mutability.is_none() && is_named(&to.elem, "PipeContext") => {
                arguments.push(quote!(&#cx));
                continue;
            }
            ty if is_named(ty, "DataFrame") => false,
            ty if is_named(ty, "Option") && argument(ty).is_some_and(|ty| is_named(ty, "DataFrame")) => true,
            ty => {
                return Err(Error::new_spanned(
                    ty,
                    "a pipe's parameter is a `DataFrame`, an `Option<DataFrame>` or a `&PipeContext`",
                ));
            }
        };
        let Pat::Ident(pattern) = &*parameter.pat else {
            return Err(Error::new_spanned(
                &parameter.pat,
                "name this parameter after its entity, such as `raw_orders` for `RawOrders`",
            ));
        };
        let text = pattern.ident.unraw().to_string().trim_start_matches('_').to_owned();
        let name = Name { text: text.clone(), span: pattern.ident.span() };
        if inputs.iter().any(|input| input.name.text == text) {
            return Err(Error::new(name.span, format!("`{text}` is read twice; take it once, and clone it")));
        }
        arguments.push(if optional { quote!(#cx.input(#text).ok()) } else { quote!(#cx.input(#text)?) });
        inputs.push(Input { entity: EntityRef::from_parameter(&name)?, name, optional });
    }

    let function = &signature.ident;
    let result = Ident::new("result", returned.span());
    let into_frame = quote_spanned!(returned.span()=> __k::PipeResult::into_frame(#result));
    let call = if signature.asyncness.is_some() {
        quote!(__k::PipeFunction::Async(|#cx| __k::Box::pin(async move {
            let #result = #function(#(#arguments),*).await;
            #into_frame
        })))
    } else {
        quote!(__k::PipeFunction::Plain(|#cx| {
            let #result = #function(#(#arguments),*);
            #into_frame
        }))
    };
    Ok((inputs, call))
}

fn last_segment(ty: &Type) -> Option<&syn::PathSegment> {
    match ty {
        Type::Path(ty) => ty.path.segments.last(),
        Type::Group(group) => last_segment(&group.elem),
        _ => None,
    }
}

fn is_named(ty: &Type, name: &str) -> bool {
    last_segment(ty).is_some_and(|last| last.ident == name)
}

fn argument(ty: &Type) -> Option<&Type> {
    match &last_segment(ty)?.arguments {
        PathArguments::AngleBracketed(list) => match list.args.first()? {
            GenericArgument::Type(ty) => Some(ty),
            _ => None,
        },
        _ => None,
    }
}
