//! The messages of checks that the compiler runs.

/// A message built during constant evaluation, where there is no `String`.
pub struct Mistake {
    bytes: [u8; 1024],
    len: usize,
}

impl Mistake {
    pub(super) const fn new(parts: &[&str]) -> Self {
        let mut mistake = Self { bytes: [0; 1024], len: 0 };
        mistake.push(parts);
        mistake
    }

    /// Adds all of `parts`, or none of them if they would not fit.
    pub(super) const fn push(&mut self, parts: &[&str]) {
        let mut end = self.len;
        let mut at = 0;
        while at < parts.len() {
            let part = parts[at].as_bytes();
            if end + part.len() > self.bytes.len() {
                return;
            }
            self.bytes.split_at_mut(end).1.split_at_mut(part.len()).0.copy_from_slice(part);
            end += part.len();
            at += 1;
        }
        self.len = end;
    }

    pub(super) const fn push_number(&mut self, number: usize) {
        if number >= 10 {
            self.push_number(number / 10);
        }
        self.push(&[["0", "1", "2", "3", "4", "5", "6", "7", "8", "9"][number % 10]]);
    }

    /// Adds the one of `known` that `name` is most likely a typo of, or else as many of them as leave room for more.
    pub(super) const fn offer(&mut self, name: &str, mut known: &[Option<&str>]) {
        if let Some(nearest) = nearest(name, known) {
            // SQL puts a name in lower case unless it is in quotes.
            let quote = if name.eq_ignore_ascii_case(nearest) { "\"" } else { "" };
            return self.push(&["; did you mean `", quote, nearest, quote, "`?"]);
        }
        let mut start = "; choose from `";
        while let [Some(name), rest @ ..] = known {
            if self.len > self.bytes.len() / 2 {
                return self.push(&[" and others"]);
            }
            self.push(&[start, name, "`"]);
            start = ", `";
            known = rest;
        }
    }

    /// The message.
    pub const fn text(&self) -> &str {
        match str::from_utf8(self.bytes.split_at(self.len).0) {
            Ok(text) => text,
            Err(_) => "",
        }
    }
}

/// As `words::nearest`, which cannot run in a constant.
const fn nearest<'a>(name: &str, mut known: &[Option<&'a str>]) -> Option<&'a str> {
    let mut best = None;
    let mut least = name.len().div_ceil(4) + 1;
    while let [Some(other), rest @ ..] = known {
        if name.len().abs_diff(other.len()) < least {
            let distance = distance(name.as_bytes(), other.as_bytes(), least);
            if distance < least {
                best = Some(*other);
                least = distance;
            }
        }
        known = rest;
    }
    best
}

/// How many letters must be added, removed, changed or swapped to make `b` of `a`, or `limit` if that is fewer.
const fn distance(mut a: &[u8], mut b: &[u8], limit: usize) -> usize {
    /// Each further edit makes the search four times as long.
    const MOST_EDITS: usize = 4;
    while let ([first, a_rest @ ..], [other, b_rest @ ..]) = (a, b) {
        if !first.eq_ignore_ascii_case(other) {
            break;
        }
        a = a_rest;
        b = b_rest;
    }
    let ([_, a_rest @ ..], [_, b_rest @ ..]) = (a, b) else { return smaller(a.len() + b.len(), limit) };
    let left = smaller(limit, MOST_EDITS).saturating_sub(1);
    if left == 0 {
        return limit;
    }
    let mut least =
        smaller(distance(a_rest, b_rest, left), smaller(distance(a_rest, b, left), distance(a, b_rest, left)));
    if let ([a1, a2, a_rest @ ..], [b1, b2, b_rest @ ..]) = (a, b)
        && a1.eq_ignore_ascii_case(b2)
        && a2.eq_ignore_ascii_case(b1)
    {
        least = smaller(least, distance(a_rest, b_rest, left));
    }
    if least < left { least + 1 } else { limit }
}

const fn smaller(a: usize, b: usize) -> usize {
    if a < b { a } else { b }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_nearest_name_is_offered_or_else_all() {
        let offer = |name| {
            let mut mistake = Mistake::new(&[]);
            mistake.offer(name, &[Some("id"), Some("amount"), Some("amounts"), Some("Placed_At"), None]);
            mistake.text().to_owned()
        };
        for typo in ["amont", "amuont", "ammount", "anount", "mount"] {
            assert_eq!(offer(typo), "; did you mean `amount`?", "{typo}");
        }
        assert_eq!(offer("placed_at"), "; did you mean `\"Placed_At\"`?");
        assert_eq!(offer("total"), "; choose from `id`, `amount`, `amounts`, `Placed_At`");
    }
}
