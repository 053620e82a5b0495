//! Reads the JSON that a command printed, which is most often the report of a run.

use serde_json::Value;

use crate::Result;
use crate::program::NULL;

pub struct Report(pub Value);

impl Report {
    /// Whether this is the report of a run, and not the output of a command such as `list`.
    pub fn has_pipes(&self) -> bool {
        self.0["pipes"].is_array()
    }

    /// The message of the first pipe that failed.
    pub fn failure(&self) -> Result<String> {
        let failed = items(&self.0, "pipes")?.iter().find(|pipe| pipe["status"] == "failed");
        Ok(text(&failed.ok_or_else(|| format!("no pipe failed:\n{:#}", self.0))?["message"]))
    }

    /// Each pipe's status, as `copy:succeeded`.
    pub fn statuses(&self) -> Result<Vec<String>> {
        let line = |pipe: &Value| format!("{}:{}", text(&pipe["id"]), text(&pipe["status"]));
        Ok(items(&self.0, "pipes")?.iter().map(line).collect())
    }

    /// Each check, as `range(a) warning 2/10`. With no `pipe`, those of every pipe and then those of whole entities.
    pub fn checks(&self, pipe: Option<&str>) -> Result<Vec<String>> {
        let line = |check: &Value| {
            let counts = format!("{}/{}", check["rows_failed"], check["rows_checked"]);
            format!("{} {} {counts}", text(&check["name"]), text(&check["status"]))
        };
        Ok(self.gather(pipe, "checks")?.into_iter().map(line).collect())
    }

    /// The warnings of one pipe, or else all of the run's.
    pub fn warnings(&self, pipe: Option<&str>) -> Result<Vec<String>> {
        Ok(self.gather(pipe, "warnings")?.into_iter().map(text).collect())
    }

    pub fn counts(&self, pipe: &str) -> Result<String> {
        let pipe = self.pipe(pipe)?;
        let count = |kind| format!("{kind} {}", pipe[format!("rows_{kind}")]);
        Ok(["written", "dropped", "quarantined"].map(count).join(", "))
    }

    /// The values at a path such as `pipes/0/id`, where `*` stands for every item of a list.
    pub fn values_at(&self, path: &str) -> Result<Vec<String>> {
        let mut values = vec![&self.0];
        for key in path.split('/') {
            let mut children = Vec::new();
            for value in values {
                let missing = || format!("there is no `{key}` in {value:#}");
                match key {
                    "*" => children.extend(value.as_array().ok_or_else(missing)?),
                    _ => children.push(value.pointer(&format!("/{key}")).ok_or_else(missing)?),
                }
            }
            values = children;
        }
        Ok(values.into_iter().map(text).collect())
    }

    fn pipe(&self, id: &str) -> Result<&Value> {
        let found = items(&self.0, "pipes")?.iter().find(|pipe| pipe["id"] == id);
        Ok(found.ok_or_else(|| format!("the report has no pipe `{id}`"))?)
    }

    /// The items under `key` of one pipe, or else of every pipe and of the run itself.
    fn gather(&self, pipe: Option<&str>, key: &str) -> Result<Vec<&Value>> {
        let owners = match pipe {
            Some(id) => vec![self.pipe(id)?],
            None => items(&self.0, "pipes")?.iter().chain([&self.0]).collect(),
        };
        let mut gathered = Vec::new();
        for owner in owners {
            gathered.extend(items(owner, key)?);
        }
        Ok(gathered)
    }
}

fn items<'a>(owner: &'a Value, key: &str) -> Result<&'a [Value]> {
    Ok(owner[key].as_array().ok_or_else(|| format!("the last command printed no list of `{key}`"))?)
}

fn text(value: &Value) -> String {
    match value {
        Value::Null => NULL.to_owned(),
        Value::String(text) => text.clone(),
        other => other.to_string(),
    }
}
