//! The one error type.

use std::any::Any;
use std::error::Error as StdError;
use std::fmt;
use std::sync::Arc;

use datafusion::arrow::error::ArrowError;
use datafusion::common::SchemaError;
use datafusion::error::DataFusionError;
use kindling_core::words::unknown;

/// A result whose error is Kindling's, unless another is named.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What went wrong, in words that name the cause and the way on.
///
/// `?` converts the errors of DataFusion, Arrow, Delta Lake and I/O. For others there are
/// [`Error::msg`] and [`Error::other`].
#[derive(Clone)]
pub struct Error {
    pub(crate) kind: Kind,
    message: String,
    cause: Option<Arc<dyn StdError + Send + Sync>>,
}

/// What the runner should do about an error.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub(crate) enum Kind {
    /// The command or the settings are wrong.
    Usage,
    /// A column is missing or of the wrong type, which shows without reading a row.
    Plan,
    /// The data or the stored state was refused, and would be again.
    Refused,
    /// An input has no data yet.
    Absent,
    /// A rule or an interceptor asked to skip the pipe.
    Skip,
    /// An interceptor asked for another attempt.
    Retry,
    /// Someone else committed first.
    Conflict,
    /// `on_change = refresh` applies.
    Refresh,
    /// The memory limit was reached.
    Memory,
    /// The run is being stopped.
    Interrupted,
    /// A connector cannot reach what it reads or writes.
    Unreachable,
    /// A commit may or may not have been made.
    InDoubt,
    /// Anything else, which another attempt may get past.
    Other,
}

impl Kind {
    pub(crate) fn error(self, message: impl fmt::Display) -> Error {
        Error { kind: self, message: message.to_string(), cause: None }
    }
}

impl Error {
    /// An error that is only a message.
    pub fn msg(message: impl fmt::Display) -> Self {
        Kind::Other.error(message)
    }

    pub(crate) fn usage(problem: String) -> Self {
        Kind::Usage.error(problem)
    }

    /// Wraps any other error.
    pub fn other(error: impl Into<Box<dyn StdError + Send + Sync>>) -> Self {
        let error: Arc<dyn StdError + Send + Sync> = error.into().into();
        let told = Self::about(&*error);
        if causes(&*error).any(|cause| cause.is::<Self>()) { told } else { Self { cause: Some(error), ..told } }
    }

    /// What `error` says, in our words where there are any.
    pub(crate) fn about(error: &(dyn StdError + 'static)) -> Self {
        let (mut kind, mut message) = (Kind::Other, error.to_string());
        // Our own errors come back wrapped by the libraries they passed through.
        for cause in causes(error) {
            if let Some(own) = cause.downcast_ref::<Self>() {
                return own.clone();
            }
            if let Some(explained) = cause.downcast_ref().and_then(explain) {
                (kind, message) = explained;
            }
            if cause.downcast_ref::<std::io::Error>().is_some_and(|io| io.kind() == std::io::ErrorKind::StorageFull) {
                message = format!("the disk is full; free some space and run again ({error})");
            }
        }
        Self { kind, message, cause: None }
    }

    /// Puts `place` before the message.
    pub(crate) fn within(mut self, place: impl fmt::Display) -> Self {
        self.message = format!("{place}: {}", self.message);
        self
    }

    /// Puts `words` after the message.
    pub(crate) fn and(mut self, words: &str) -> Self {
        self.message += words;
        self
    }

    /// Both messages, one on each line, so that all mistakes show at once.
    pub(crate) fn after(mut self, earlier: Option<Self>) -> Self {
        if let Some(earlier) = earlier {
            self.message = format!("{earlier}\n{self}");
        }
        self
    }

    pub(crate) fn with_kind(self, kind: Kind) -> Self {
        Self { kind, ..self }
    }

    /// The error as one that a connector returned.
    pub(crate) fn of_connector(self) -> Self {
        if self.kind == Kind::Other { self.with_kind(Kind::Unreachable) } else { self }
    }

    /// Whether it may go away by itself, so that a stream should try again.
    pub(crate) fn may_pass(&self) -> bool {
        matches!(self.kind, Kind::Other | Kind::Memory | Kind::Conflict | Kind::Unreachable | Kind::InDoubt)
    }

    /// Whether a broker or a store is at fault, and not the pipe.
    pub(crate) fn is_outage(&self) -> bool {
        matches!(self.kind, Kind::Unreachable | Kind::InDoubt) || (self.kind == Kind::Other && comes_from_storage(self))
    }

    pub(crate) fn from_panic(payload: Box<dyn Any + Send>) -> Self {
        let text =
            payload.downcast_ref::<String>().map(String::as_str).or_else(|| payload.downcast_ref::<&str>().copied());
        Self::msg(format!("panicked: {}", text.unwrap_or("no message")))
    }
}

/// `error`, what caused it, and so on.
pub(crate) fn causes<'a>(error: &'a (dyn StdError + 'static)) -> impl Iterator<Item = &'a (dyn StdError + 'static)> {
    std::iter::successors(Some(error), |cause| (*cause).source())
}

pub(crate) fn comes_from_storage(error: &(dyn StdError + 'static)) -> bool {
    causes(error).any(|cause| cause.is::<datafusion::object_store::Error>() || cause.is::<std::io::Error>())
}

/// The message of the error that began it.
pub(crate) fn root_cause(error: &(dyn StdError + 'static)) -> String {
    causes(error).last().unwrap_or(error).to_string()
}

/// The message of a library's error that leaves the reason to its causes.
pub(crate) fn with_causes(error: &(dyn StdError + 'static)) -> String {
    let mut messages: Vec<_> = causes(error).map(ToString::to_string).collect();
    messages.dedup();
    messages.join(": ")
}

/// The error for what needs a Cargo feature that is off.
pub(crate) fn needs_feature(feature: impl fmt::Display) -> Error {
    Kind::Usage
        .error(format!("this needs the Cargo feature `{feature}`; add `features = [\"{feature}\"]` to `kindling-rs`"))
}

fn explain(error: &DataFusionError) -> Option<(Kind, String)> {
    match error.find_root() {
        DataFusionError::SchemaError(problem, _) => Some(match &**problem {
            SchemaError::FieldNotFound { field, valid_fields } => {
                let visible = valid_fields.iter().filter(|column| !crate::hidden::is_internal(&column.name));
                let names: Vec<_> =
                    visible.map(|c| if field.relation.is_some() { c.flat_name() } else { c.name.clone() }).collect();
                let mut message = unknown("column", &field.flat_name(), &names);
                if names.iter().any(|name| name.eq_ignore_ascii_case(&field.flat_name())) {
                    message +=
                        " To keep its capitals, put it in double quotes in SQL, or use `ident` in place of `col`.";
                }
                (Kind::Plan, message)
            }
            other => (Kind::Plan, other.to_string()),
        }),
        DataFusionError::ResourcesExhausted(detail) => {
            let detail = detail.lines().last().unwrap_or_default();
            Some((Kind::Memory, format!("out of memory; raise --memory-limit, or lower --jobs ({detail})")))
        }
        _ => None,
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&crate::secrets::redact(&self.message))
    }
}

/// Shows the message alone, since this is what `main` and `unwrap` print.
impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl StdError for Error {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        self.cause.as_deref().map(|cause| cause as _)
    }
}

macro_rules! wrap {
    ($($ty:ty),* $(,)?) => {$(
        impl From<$ty> for Error {
            fn from(error: $ty) -> Self {
                Self::other(error)
            }
        }
    )*};
}

wrap! {
    ArrowError,
    DataFusionError,
    datafusion::object_store::Error,
    datafusion::parquet::errors::ParquetError,
    deltalake::DeltaTableError,
    serde_json::Error,
    std::io::Error,
    std::num::ParseFloatError,
    std::num::ParseIntError,
    Box<dyn StdError + Send + Sync>,
    String,
    &str,
}

impl From<tokio::task::JoinError> for Error {
    fn from(error: tokio::task::JoinError) -> Self {
        error.try_into_panic().map_or_else(Self::other, Self::from_panic)
    }
}

impl From<Error> for DataFusionError {
    fn from(error: Error) -> Self {
        Self::External(Box::new(error))
    }
}

/// Awaits code that a user wrote, and turns its panic into an error.
pub(crate) async fn guarded<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    let caught = futures::FutureExt::catch_unwind(std::panic::AssertUnwindSafe(work)).await;
    caught.unwrap_or_else(|payload| Err(Error::from_panic(payload)))
}
