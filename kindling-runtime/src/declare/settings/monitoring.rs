//! `monitoring` in the settings.

use std::path::PathBuf;

use kindling_base::error::Result;
use url::Url;

use super::yaml::Node;

#[derive(Clone, Default)]
pub(crate) struct Monitoring {
    pub(crate) prometheus: Option<PathBuf>,
    pub(crate) audit_log: Option<PathBuf>,
    pub(crate) openlineage: Option<OpenLineage>,
}

#[derive(Clone)]
pub(crate) struct OpenLineage {
    pub(crate) file: Option<PathBuf>,
    pub(crate) url: Option<Url>,
    pub(crate) api_key: Option<String>,
    pub(crate) namespace: String,
    pub(crate) job: Option<String>,
}

impl Monitoring {
    pub(super) fn read(node: &Node) -> Result<Self> {
        let mut entries = node.entries()?;
        let monitoring = Self {
            prometheus: entries.read("prometheus", path)?,
            audit_log: entries.read("audit_log", path)?,
            openlineage: entries.read("openlineage", OpenLineage::read)?,
        };
        entries.finish().map(|()| monitoring)
    }
}

impl OpenLineage {
    fn read(node: &Node) -> Result<Self> {
        let mut entries = node.entries()?;
        let settings = Self {
            file: entries.read("file", path)?,
            url: entries.read("url", endpoint)?,
            api_key: entries.read("api_key", Node::text)?,
            namespace: entries.read("namespace", Node::text)?.unwrap_or_else(|| "kindling".into()),
            job: entries.read("job", Node::text)?,
        };
        entries.finish()?;
        if settings.file.is_none() && settings.url.is_none() {
            return Err(node.error("say where the events go, with `file` or `url`"));
        }
        Ok(settings)
    }
}

fn path(node: &Node) -> Result<PathBuf> {
    node.text().map(PathBuf::from)
}

/// A URL with no path gets the one that OpenLineage's servers use.
fn endpoint(node: &Node) -> Result<Url> {
    let url = Url::parse(&node.text()?).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    let mut url = url.ok_or_else(|| node.error("expected a URL such as `http://localhost:5000`"))?;
    if url.path() == "/" {
        url.set_path("/api/v1/lineage");
    }
    Ok(url)
}
