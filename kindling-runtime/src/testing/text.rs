//! A table that is written in a test.

/// Its column names, and its rows of cells. A null is `None`.
pub(super) struct Text {
    pub(super) names: Vec<String>,
    pub(super) rows: Vec<Vec<Option<String>>>,
}

impl Text {
    pub(super) fn parse(text: &str) -> Result<Self, String> {
        let is_rule = |line: &str| line.contains("--") && line.chars().all(|c| "-+|: ".contains(c));
        let mut lines = text.lines().map(str::trim).filter(|line| !line.is_empty() && !is_rule(line));
        let header = lines.next().ok_or("a table starts with a line of column names")?;
        let (bordered, divider) = (header.starts_with('|'), if header.contains('|') { '|' } else { ',' });
        let split = |line: &str| {
            let inner = line.strip_prefix('|').and_then(|line| line.strip_suffix('|')).filter(|_| bordered);
            cells(inner.unwrap_or(line), divider)
        };
        let names: Vec<_> = split(header).into_iter().map(Option::unwrap_or_default).collect();
        let row = |line| match split(line) {
            cells if cells.len() == names.len() => Ok(cells),
            cells => Err(format!("the row `{line}` has {} cells, and the table {} columns", cells.len(), names.len())),
        };
        Ok(Self { rows: lines.map(row).collect::<Result<_, _>>()?, names })
    }

    pub(super) fn to_csv(&self) -> String {
        let quoted = |cell: &String| format!("\"{}\"", cell.replace('"', "\"\""));
        let header = self.names.iter().map(quoted).collect::<Vec<_>>().join(",");
        // A row that is one null must not be an empty line.
        let cell = |cell: &Option<String>| cell.as_ref().map_or_else(|| "\"\"".into(), quoted);
        let rows = self.rows.iter().map(|row| row.iter().map(cell).collect::<Vec<_>>().join(","));
        std::iter::once(header).chain(rows).map(|line| line + "\n").collect()
    }
}

/// Double quotes keep a divider, spaces at the ends, or the word `null` as text. So do brackets a comma.
fn cells(line: &str, divider: char) -> Vec<Option<String>> {
    let (mut quoted, mut depth) = (false, 0_u32);
    let divides = |c: char| {
        match c {
            '"' => quoted = !quoted,
            '[' | '{' if !quoted && divider == ',' => depth += 1,
            ']' | '}' if !quoted => depth = depth.saturating_sub(1),
            _ => {}
        }
        c == divider && !quoted && depth == 0
    };
    let cell = |cell: &str| match cell.strip_prefix('"').and_then(|cell| cell.strip_suffix('"')) {
        Some(text) => Some(text.replace("\"\"", "\"")),
        None => (!matches!(cell, "" | "null")).then(|| cell.to_owned()),
    };
    line.split(divides).map(str::trim).map(cell).collect()
}
