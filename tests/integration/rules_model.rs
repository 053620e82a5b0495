//! Random tables, rules and actions, against a plain row-by-row model.

use fastrand::Rng;

use crate::support::case;

#[derive(Clone, Debug)]
struct Row {
    id: usize,
    a: Option<i64>,
    b: Option<i64>,
    s: Option<&'static str>,
}

const WORDS: [&str; 4] = ["x", "yy", "Zed", "é"];

type Fails = Box<dyn Fn(&Row, &[&Row]) -> bool>;

/// One rule, as the settings give it and as the model judges it. `Fails` also gets the rows in scope.
fn rule(rng: &mut Rng) -> (String, Fails) {
    let n = rng.i64(0..6);
    match rng.u8(0..9) {
        0 => ("not_null, column: a".into(), Box::new(|row, _| row.a.is_none())),
        1 => (
            format!("range, column: a, min: {n}, lt: {}", n + 4),
            Box::new(move |row, _| row.a.is_some_and(|a| a < n || a >= n + 4)),
        ),
        2 => (format!("range, column: b, gt: {n}.5"), Box::new(move |row, _| row.b.is_some_and(|b| b <= n))),
        3 => {
            ("one_of, column: s, values: [x, é]".into(), Box::new(|row, _| row.s.is_some_and(|s| s != "x" && s != "é")))
        }
        4 => (
            "matches, column: s, pattern: '^[a-z]+$'".into(),
            Box::new(|row, _| row.s.is_some_and(|s| !s.bytes().all(|c| c.is_ascii_lowercase()))),
        ),
        5 => ("length, column: s, max: 1".into(), Box::new(|row, _| row.s.is_some_and(|s| s.chars().count() > 1))),
        6 => (
            "references, column: b, entity: raw.b, target: b".into(),
            Box::new(|row, _| row.b.is_some_and(|b| b % 2 == 1)),
        ),
        7 => ("expect, sql: a >= b".into(), Box::new(|row, _| row.a.zip(row.b).is_none_or(|(a, b)| a < b))),
        _ => (
            "unique, columns: [a, s]".into(),
            Box::new(|row, all| {
                row.a.is_some()
                    && row.s.is_some()
                    && all.iter().any(|other| other.id != row.id && (other.a, other.s) == (row.a, row.s))
            }),
        ),
    }
}

#[derive(Default)]
struct Model {
    checks: Vec<String>,
    quarantined: Vec<String>,
    /// The names of the `tag` rules that each row has failed, by its id.
    tags: Vec<Vec<String>>,
    tagged: bool,
    dropped: u64,
    fails: bool,
    skips: bool,
}

impl Model {
    /// Makes up the rules of one gate, and returns their settings and the rows that pass.
    fn gate(&mut self, rng: &mut Rng, side: &str, rows: Vec<Row>) -> (String, Vec<Row>) {
        let mut yaml = Vec::new();
        let mut broken = vec![Vec::new(); rows.len()];
        for at in 0..rng.usize(0..4) {
            let name = format!("{side}{at}");
            let (rule, fails) = rule(rng);
            let action = rng
                .choice([
                    "fail",
                    "skip",
                    "warn",
                    "warn",
                    "drop",
                    "drop",
                    "drop",
                    "quarantine",
                    "quarantine",
                    "quarantine",
                    "tag",
                    "tag",
                ])
                .unwrap();
            let floor = rng.bool().then(|| rng.i64(0..5));
            let scope: Vec<_> =
                rows.iter().filter(|row| floor.is_none_or(|floor| row.b.is_some_and(|b| b > floor))).collect();
            let failing: Vec<_> = scope.iter().filter(|row| fails(row, &scope)).map(|row| row.id).collect();
            let (limit, allowed) = match (rng.u8(0..4), rng.usize(0..=100)) {
                (0, n) => (format!(", max_failed: {}", n / 4), Some(failing.len() <= n / 4)),
                (1, n) => (format!(", max_failed: {n}%"), Some(failing.len() * 100 <= n * scope.len())),
                _ => (String::new(), None),
            };
            let stops = !failing.is_empty() && !allowed.unwrap_or(!matches!(action, "fail" | "skip"));
            let status = match (failing.len(), stops && action != "skip") {
                (0, _) => "passed",
                (_, true) => "failed",
                _ => "warning",
            };
            self.fails |= status == "failed";
            self.skips |= stops && action == "skip";
            self.tagged |= action == "tag";
            self.checks.push(format!("{name} {status} {}/{}", failing.len(), scope.len()));
            for (_, broken) in rows.iter().zip(&mut broken).filter(|(row, _)| failing.contains(&row.id)) {
                broken.push((name.clone(), action));
            }
            let when = floor.map(|floor| format!(", when: b > {floor}")).unwrap_or_default();
            yaml.push(format!("{{ type: validate.{rule}, name: {name}, on_fail: {action}{limit}{when} }}"));
        }
        let mut passing = Vec::new();
        for (row, broken) in rows.into_iter().zip(broken) {
            let has = |wanted| broken.iter().any(|(_, action)| *action == wanted);
            if has("quarantine") {
                self.quarantined.push(format!(
                    "{},[{}]",
                    row.id,
                    broken.iter().map(|(name, _)| name.as_str()).collect::<Vec<_>>().join(", ")
                ));
            } else if has("drop") {
                self.dropped += 1;
            } else {
                self.tags[row.id]
                    .extend(broken.into_iter().filter(|(_, action)| *action == "tag").map(|(name, _)| name));
                passing.push(row);
            }
        }
        (format!("{side}: [{}]", yaml.join(", ")), passing)
    }
}

fn cell(value: Option<impl ToString>, null: &str) -> String {
    value.map_or(null.to_owned(), |value| value.to_string())
}

fn sorted(mut lines: Vec<String>) -> String {
    lines.sort();
    lines.join(" ")
}

case!(the_engine_agrees_with_the_model {
    #[entity(id = "raw.a", csv = "a")]
    struct RawA { id: i64, a: Option<i64>, b: Option<i32>, s: Option<String> }
    #[entity(id = "raw.b", csv = "b")]
    struct RawB { b: i64 }
    #[entity(id = "out.t")]
    struct OutT;

    #[pipe(output = OutT)]
    fn copy(raw_a: DataFrame) -> Result<DataFrame> { sql!("select * from {raw_a} where id % 7 <> 3") }
} async |lake| {
    lake.put("b/1.csv", "b\n0\n2\n2\n4\n6\n");
    let mut outcomes = std::collections::BTreeSet::new();
    for seed in 0..40 {
        let mut rng = Rng::with_seed(seed);
        let mut row = |id| Row { id, a: Some(rng.i64(0..10)).filter(|&a| a < 9), b: Some(rng.i64(0..9)).filter(|&b| b < 8), s: WORDS.get(rng.usize(0..5)).copied() };
        let rows: Vec<_> = (0..seed as usize % 10 * 5).map(&mut row).collect();
        for (file, part) in [&rows[..rows.len() / 3], &rows[rows.len() / 3..]].into_iter().enumerate() {
            lake.put(&format!("a/{file}.csv"), csv("id,a,b,s", part, |row| format!("{},{},{},{}", row.id, cell(row.a, ""), cell(row.b, ""), cell(row.s, ""))));
        }
        let mut model = Model { tags: vec![Vec::new(); rows.len()], ..Model::default() };
        let (pre, rows) = model.gate(&mut rng, "pre", rows);
        let (post, rows) = model.gate(&mut rng, "post", rows.into_iter().filter(|row| row.id % 7 != 3).collect());
        lake.settings(&format!("interceptors:\n  copy:\n    {pre}\n    {post}"));

        let version = lake.version("out/t").await;
        let report = lake.try_run(Run::all()).await;
        let context = format!("seed {seed}\n{pre}\n{post}\n{report:#?}");
        let status = if model.fails { "failed" } else if model.skips { "skipped" } else { "succeeded" };
        outcomes.insert(status);
        assert_eq!((statuses(&report), checks(&report)), (format!("copy:{status}"), model.checks), "{context}");
        if status != "succeeded" {
            assert_eq!((lake.version("out/t").await, counts(&report, "copy")), (version, (0, 0, 0)), "{context}");
            continue;
        }
        assert_eq!(counts(&report, "copy"), (rows.len() as u64, model.dropped, model.quarantined.len() as u64), "{context}");
        let tags = |row: &Row| if model.tagged { format!(",{},[{}]", model.tags[row.id].is_empty(), model.tags[row.id].join(", ")) } else { String::new() };
        let expected = rows.iter().map(|row| format!("{},{},{},{}{}", row.id, cell(row.a, "-"), cell(row.b, "-"), cell(row.s, "-"), tags(row)));
        assert_eq!(lake.stored("out/t", "*").await, sorted(expected.collect()), "{context}");
        assert_eq!(lake.open_rows("copy", &["id", "_failed_rules"]).await, sorted(model.quarantined), "{context}");
    }
    assert_eq!(outcomes.len(), 3, "the seeds should reach every outcome");
});
