//! `settings.yaml`, applied to the declarations.

mod entities;
mod exports;
pub(crate) mod monitoring;
mod pipes;
mod rule_arguments;
mod rules;
mod yaml;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use kindling_base::error::{Error, ErrorKind, Result, causes};
use kindling_base::storage;
use kindling_core::entity::Entity;
use kindling_core::pipe::Pipe;
use kindling_core::words::unknown;

use self::monitoring::Monitoring;
use self::yaml::Node;
use super::registry::UserFunctions;
use super::{OnFailure, Setup};

const DEFAULT_FILE: &str = "settings.yaml";
/// The settings that name files and servers. A test of one pipe ignores them.
const EXTERNAL_SETTINGS: &[&[&str]] = &[
    &["warehouse"],
    &["storage"],
    &["monitoring"],
    &["checks", "log"],
    &["entities", "*", "path"],
    &["entities", "*", "export"],
];

/// A pipeline's declarations, and what the settings say besides.
#[derive(Clone, Default)]
pub(super) struct Draft {
    pub(super) entities: Vec<Entity>,
    pub(super) pipes: Vec<Pipe>,
    pub(super) code: UserFunctions,
    /// The name and version of the package that the pipes declared here count as part of.
    pub(super) package: (&'static str, &'static str),
    /// The path of the settings, as errors show it.
    pub(super) settings_file: String,
    pub(super) stall_after: Option<std::time::Duration>,
    pub(super) warehouse: Option<String>,
    pub(super) storage: storage::Options,
    pub(super) params: BTreeMap<String, String>,
    pub(super) on_failure: OnFailure,
    pub(super) checks_log: Option<PathBuf>,
    pub(super) monitoring: Monitoring,
    pub(super) warnings: Vec<String>,
}

/// Applies the file that `setup` names, or else `settings.yaml` in the current folder if there is one.
pub(super) fn apply(draft: &mut Draft, setup: &Setup) -> Result<()> {
    let file = setup.settings.as_deref();
    let profile = setup.profile.as_deref();
    let path = file.unwrap_or(Path::new(DEFAULT_FILE));
    let text = match (std::fs::read(path), file, profile) {
        (Err(error), None, None) if error.kind() == std::io::ErrorKind::NotFound => return Ok(()),
        (Err(error), ..) => {
            return Err(ErrorKind::Usage.error(format!("cannot read the settings {}: {error}", path.display())));
        }
        (Ok(bytes), ..) => match encoding_rs::UTF_8.decode(&bytes) {
            (text, _, false) => text.into_owned(),
            _ => {
                return Err(ErrorKind::Usage.error(format!("{} is not in UTF-8; save it so", path.display())));
            }
        },
    };
    draft.settings_file = path.display().to_string();
    apply_text(draft, &text, profile, setup.isolated)
        .map_err(|error| error.with_kind(ErrorKind::Usage).in_file(path.display()))
}

fn apply_text(draft: &mut Draft, text: &str, profile: Option<&str>, isolated: bool) -> Result<()> {
    let document = yaml::parse(text)?;
    let mut base = None;
    if let Some(document) = &document {
        document.note_secrets();
        let mut entries = document.entries()?;
        base = entries.take("kindling");
        entries.finish()?;
    }
    let profiles = base.map(Node::entries).transpose()?.and_then(|mut entries| entries.take("profiles"));
    let profiles = profiles.map(Node::pairs).transpose()?.unwrap_or_default();
    let find = |name| {
        profiles
            .iter()
            .find(|(key, _)| key.raw() == name)
            .ok_or_else(|| Error::msg(unknown("profile", name, profiles.iter().map(|(key, _)| key.raw()))))
    };
    let chosen = profile.map(find).transpose()?;
    let Some(base) = base else { return Ok(()) };
    // A mistake in another profile should show now, and not when it is first used. Its variables need not be set.
    for (_, other) in profiles {
        if let Some(nested) = other.entries()?.take("profiles") {
            return Err(nested.error("a profile cannot hold profiles"));
        }
        check_profile(draft, &with_profile(base, other))?;
    }
    let mut node = chosen.map_or_else(|| base.clone(), |(_, chosen)| with_profile(base, chosen));
    if isolated {
        let sources: Vec<_> = entities::source_keys().map(|key| ["entities", "*", key]).collect();
        node = node.without(EXTERNAL_SETTINGS).changed(&sources, &|source| Some(source.with_placeholders()));
    }
    // Only the chosen profile is checked, so that a build without the feature can share settings with one that has it.
    if let Some(storage) = node.get("storage").filter(|_| !storage::has_clouds()) {
        let problem = kindling_base::error::needs_feature("s3");
        return Err(
            storage.error(format!("{problem} (or `azure`, or `gcs`), or move `storage` into the profile that uses it"))
        );
    }
    apply_node(draft, &node)
}

fn with_profile(base: &Node, profile: &Node) -> Node {
    let base = entities::in_long_form(base);
    let profile = entities::in_long_form(profile);
    let entities = profile.get("entities").and_then(|entities| entities.pairs().ok()).unwrap_or_default();
    let superseded = entities
        .iter()
        .flat_map(|(id, entry)| entities::superseded(entry).into_iter().map(|key| ["entities", id.raw(), key]));
    base.without(&superseded.collect::<Vec<_>>()).overlaid(&profile)
}

/// Finds the mistakes in a profile. If one of its variables is not set, only an unknown key is sure to be a mistake.
fn check_profile(draft: &Draft, node: &Node) -> Result<()> {
    match apply_node(&mut draft.clone(), node) {
        Err(error) if error.kind() == ErrorKind::Absent => apply_node(&mut draft.clone(), &node.with_placeholders())
            .or_else(
                |error| if causes(&error).any(|cause| cause.is::<yaml::UnknownKey>()) { Err(error) } else { Ok(()) },
            ),
        outcome => outcome,
    }
}

fn apply_node(draft: &mut Draft, node: &Node) -> Result<()> {
    let mut entries = node.entries()?;
    let [warehouse, params, entities, pipes, interceptors, checks, monitoring, _] =
        ["warehouse", "params", "entities", "pipes", "interceptors", "checks", "monitoring", "profiles"]
            .map(|key| entries.take(key));
    draft.stall_after = entries.read("stall_after", Node::duration)?;
    draft.storage = entries.read("storage", storage_options)?.unwrap_or_default();
    entries.finish()?;
    if let Some(checks) = checks {
        apply_checks(draft, checks)?;
    }
    let entities = entities.map_or(Ok(&[][..]), Node::pairs)?;
    let pipes = pipes.map_or(Ok(&[][..]), Node::pairs)?;
    // A new entity is a source, or the output of a pipe here. Any other unknown name is a mistake.
    let in_code = draft.entities.len();
    let sources = entities.iter().filter(|(_, node)| entities::is_source(node));
    for id in sources.map(|(id, _)| id).chain(pipes.iter().filter_map(|(_, pipe)| pipe.get("output"))) {
        if rules::find_entity(&draft.entities, id).is_err() {
            draft.entities.push(Entity::new(id.word()?));
        }
    }
    for (id, node) in entities {
        let at = rules::find_entity(&draft.entities, id)?;
        let mut entity = draft.entities[at].clone();
        entities::apply(&mut entity, at >= in_code, node, &draft.entities)?;
        draft.entities[at] = entity;
    }
    let in_code = draft.pipes.clone();
    pipes.iter().try_for_each(|(id, node)| pipes::apply(draft, &in_code, id, node))?;
    for (pattern, lists) in interceptors.map(Node::pairs).transpose()?.unwrap_or_default() {
        rules::apply_interceptors(draft, &in_code, pattern, lists)?;
    }
    draft.params.extend(params.map(Node::texts_by_key).transpose()?.unwrap_or_default());
    draft.monitoring = monitoring.map(Monitoring::read).transpose()?.unwrap_or_default();
    draft.warehouse = warehouse.map(Node::text).transpose()?;
    Ok(())
}

fn storage_options(node: &Node) -> Result<storage::Options> {
    for (name, _) in node.pairs()?.iter().filter(|_| storage::has_clouds()) {
        storage::check_option(name.raw()).map_err(|problem| name.error(problem))?;
    }
    node.texts_by_key()
}

fn apply_checks(draft: &mut Draft, node: &Node) -> Result<()> {
    let mut entries = node.entries()?;
    let on_failure = entries.take("on_failure");
    let log = entries.take("log");
    entries.finish()?;
    draft.on_failure = match on_failure {
        None => OnFailure::Fail,
        Some(node) if node.is_map() => {
            let mut entries = node.entries()?;
            let checks = entries.require("tolerate")?.parse("a number of failed checks")?;
            entries.finish()?;
            OnFailure::Tolerate(checks)
        }
        Some(node) => match node.text()?.as_str() {
            "fail" => OnFailure::Fail,
            "warn" => OnFailure::Warn,
            other => {
                return Err(node.error(unknown("action", other, ["fail", "warn", "{ tolerate: 2 }"])));
            }
        },
    };
    draft.checks_log = log.map(Node::text).transpose()?.map(PathBuf::from);
    Ok(())
}
