//! The keys that only a Kafka source has.

/// The Kafka partitions that a source reads.
#[derive(Debug, Clone)]
pub enum Subscription {
    /// Every partition of these topics.
    Topics(Vec<String>),
    /// Every partition of the topics whose whole name matches.
    Pattern {
        /// The pattern as it was written.
        text: String,
        /// The same, anchored at both ends.
        whole: regex::Regex,
    },
    /// These partitions, each a topic and a number.
    Partitions(Vec<(String, i32)>),
}

impl Subscription {
    /// The topics that it names, each once. A pattern names none.
    pub fn named_topics(&self) -> std::collections::BTreeSet<&str> {
        match self {
            Self::Topics(topics) => topics.iter().map(String::as_str).collect(),
            Self::Partitions(partitions) => partitions.iter().map(|(topic, _)| topic.as_str()).collect(),
            Self::Pattern { .. } => Default::default(),
        }
    }

    pub(super) fn topics(names: &[String]) -> Result<Self, String> {
        names.iter().map(|name| topic(name)).collect::<Result<_, _>>().map(Self::Topics)
    }

    pub(super) fn partitions(names: &[String]) -> Result<Self, String> {
        names.iter().map(|name| partition(name)).collect::<Result<_, _>>().map(Self::Partitions)
    }

    pub(super) fn pattern(pattern: &str) -> Result<Self, String> {
        let anchored = regex::Regex::new(&format!("^(?:{pattern})$"));
        anchored
            .map(|whole| Self::Pattern { text: pattern.to_owned(), whole })
            .map_err(|_| "the pattern is no valid regex".into())
    }
}

/// Checks that exactly one of the keys `given` has subscribed to something.
pub(super) fn check_subscription(subscription: Option<&Subscription>, given: &[&str]) -> Result<(), String> {
    let subscriptions = given.iter().filter(|key| ["topic", "pattern", "assign"].contains(key)).count();
    let is_empty = match subscription {
        Some(Subscription::Topics(topics)) => topics.is_empty(),
        Some(Subscription::Partitions(partitions)) => partitions.is_empty(),
        Some(Subscription::Pattern { .. }) => false,
        None => true,
    };
    if is_empty || subscriptions > 1 {
        return Err("`kafka` needs exactly one of `topic`, `pattern` and `assign`".into());
    }
    Ok(())
}

fn topic(name: &str) -> Result<String, String> {
    let is_valid = !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c));
    let problem = || format!("`{name}` is no topic's name; give several as a list, or match them with `pattern`");
    is_valid.then(|| name.to_owned()).ok_or_else(problem)
}

fn partition(text: &str) -> Result<(String, i32), String> {
    let parts = text.rsplit_once(':').and_then(|(name, number)| Some((name, number.parse::<u16>().ok()?)));
    let (name, number) = parts.ok_or_else(|| format!("`{text}` is no partition; write one such as \"clicks:0\""))?;
    Ok((topic(name)?, number.into()))
}

/// Refuses a property of librdkafka that Kindling sets itself.
pub(crate) fn check_client_option(name: &str) -> Result<(), String> {
    let is_oauth = |key: &&str| name.strip_prefix("sasl.oauthbearer.").is_some_and(|rest| rest.starts_with(key));
    match name {
        "bootstrap.servers" | "metadata.broker.list" => Err(format!("use `brokers` in place of `{name}`")),
        "auto.offset.reset" => Err(format!("use `start` and `on_data_loss` in place of `{name}`")),
        "enable.auto.commit" | "enable.auto.offset.store" | "enable.partition.eof" => {
            Err(format!("offsets are kept in the output's commit, so `{name}` cannot be set; remove it"))
        }
        _ if ["method", "client.", "token.endpoint", "scope", "grant.", "assertion."].iter().any(is_oauth) => {
            Err(format!(
                "`{name}` is for OAUTHBEARER with OIDC, which is not supported: librdkafka is built without curl; use SCRAM, PLAIN or a client certificate"
            ))
        }
        _ => Ok(()),
    }
}
