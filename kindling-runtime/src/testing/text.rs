//! Parses the tables that tests write as text.

/// The column names and the rows of a table that was written as text. A null cell is `None`.
pub(super) struct TextTable {
    pub(super) names: Vec<String>,
    pub(super) rows: Vec<Vec<Option<String>>>,
}

impl TextTable {
    pub(super) fn parse(text: &str) -> Result<Self, String> {
        let is_separator_line = |line: &str| line.contains("--") && line.chars().all(|c| "-+|: ".contains(c));
        let mut lines = text.lines().map(str::trim).filter(|line| !line.is_empty() && !is_separator_line(line));
        let header = lines.next().ok_or("a table starts with a line of column names")?;
        let bordered = header.starts_with('|');
        let divider = if header.contains('|') { '|' } else { ',' };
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

/// Splits `line` into cells. Double quotes keep a divider, spaces at the ends, or the word `null` as text. A comma
/// inside brackets or braces does not divide either.
fn cells(line: &str, divider: char) -> Vec<Option<String>> {
    let mut quoted = false;
    let mut depth = 0_u32;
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

#[cfg(test)]
mod tests {
    use super::*;

    /// Checks the cells of `text`, the column names first. In `expected`, `~` stands for null.
    #[track_caller]
    fn check(text: &str, expected: &[&[&str]]) {
        let table = TextTable::parse(text).unwrap();
        assert_eq!(table.names, expected[0]);
        let rows: Vec<Vec<_>> =
            table.rows.iter().map(|row| row.iter().map(|cell| cell.as_deref().unwrap_or("~")).collect()).collect();
        assert_eq!(rows, expected[1..]);
    }

    #[test]
    fn the_header_decides_between_bars_and_commas() {
        check("id | name \n\n 1 | Lee, Ann ", &[&["id", "name"], &["1", "Lee, Ann"]]);
        check("id, name \n 1, a|b", &[&["id", "name"], &["1", "a|b"]]);
        check("id", &[&["id"]]);
    }

    #[test]
    fn borders_and_separator_lines_are_dropped() {
        check("| id | n |\n|:--|--:|\n| 1 | -2 |", &[&["id", "n"], &["1", "-2"]]);
        check("+----+\n| id |\n+----+\n| -  |\n+----+", &[&["id"], &["-"]]);
        check("a | b | c \n | 2 |", &[&["a", "b", "c"], &["~", "2", "~"]]);
    }

    #[test]
    fn quotes_and_brackets_keep_a_cell_whole() {
        check("a | b \n null | \"null\"", &[&["a", "b"], &["~", "null"]]);
        check("a | b \n \" x|y \" | \"\"", &[&["a", "b"], &[" x|y ", ""]]);
        check("a \n \"say \"\"hi\"\"\"", &[&["a"], &["say \"hi\""]]);
        check("a, b \n [1, [2, 3]], {\"k\": 1, \"l\": 2}", &[&["a", "b"], &["[1, [2, 3]]", "{\"k\": 1, \"l\": 2}"]]);
        check("a | b \n [ | 2", &[&["a", "b"], &["[", "2"]]);
    }

    #[test]
    fn a_table_needs_a_header_and_rows_of_its_width() {
        let check = |text, message| assert_eq!(TextTable::parse(text).err().as_deref(), Some(message));
        check(" \n ", "a table starts with a line of column names");
        check("a | b \n 1 | 2 | 3", "the row `1 | 2 | 3` has 3 cells, and the table 2 columns");
    }

    #[test]
    fn csv_quotes_every_cell() {
        let check = |text, csv| assert_eq!(TextTable::parse(text).unwrap().to_csv(), csv);
        check("a | b \n 1,5 | [\"x\"]", "\"a\",\"b\"\n\"1,5\",\"[\"\"x\"\"]\"\n");
        check("a \n null", "\"a\"\n\"\"\n");
    }
}
