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

/// What went wrong, in words that name the cause and the remedy.
///
/// `?` converts the errors of DataFusion, Arrow, Delta Lake and I/O. For others there are
/// [`Error::msg`] and [`Error::other`].
#[derive(Clone)]
pub struct Error {
    kind: ErrorKind,
    message: String,
    subject: Box<Subject>,
    cause: Option<Arc<dyn StdError + Send + Sync>>,
}

/// What an error is about, as far as that is known. The message names these too.
#[derive(Clone, Default, serde::Serialize, serde::Deserialize)]
struct Subject {
    pipe: Option<String>,
    entity: Option<String>,
    file: Option<String>,
    line: Option<u64>,
}

/// What kind of thing went wrong. A run decides by it whether to try again.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub enum ErrorKind {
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

impl ErrorKind {
    #[doc(hidden)]
    pub fn error(self, message: impl fmt::Display) -> Error {
        Error { kind: self, message: message.to_string(), subject: Box::default(), cause: None }
    }
}

impl Error {
    /// An error that is only a message.
    pub fn msg(message: impl fmt::Display) -> Self {
        ErrorKind::Other.error(message)
    }

    /// Wraps any other error.
    pub fn other(error: impl Into<Box<dyn StdError + Send + Sync>>) -> Self {
        let error: Arc<dyn StdError + Send + Sync> = error.into().into();
        let described = Self::about(&*error);
        if causes(&*error).any(|cause| cause.is::<Self>()) {
            described
        } else {
            Self { cause: Some(error), ..described }
        }
    }

    /// What kind of thing went wrong.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// The id of the pipe in which it arose, if it did in one.
    pub fn pipe(&self) -> Option<&str> {
        self.subject.pipe.as_deref()
    }

    /// The id of the entity that it is about, if there is one.
    pub fn entity(&self) -> Option<&str> {
        self.subject.entity.as_deref()
    }

    /// The file at fault, and its line if that is known: `settings.yaml:12`.
    pub fn place(&self) -> Option<String> {
        let file = crate::secrets::redact(self.subject.file.as_deref()?);
        Some(self.subject.line.map_or_else(|| file.to_string(), |line| format!("{file}:{line}")))
    }
}

/// For Kindling's own crates. These are no part of the API.
#[doc(hidden)]
impl Error {
    pub fn usage(problem: String) -> Self {
        ErrorKind::Usage.error(problem)
    }

    /// Converts `error` with no cause attached, in Kindling's own words where it has any for it.
    pub fn about(error: &(dyn StdError + 'static)) -> Self {
        let mut kind = ErrorKind::Other;
        let mut message = error.to_string();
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
        kind.error(message)
    }

    /// Puts `place` before the message.
    pub fn within(mut self, place: impl fmt::Display) -> Self {
        self.message = format!("{place}: {}", self.message);
        self
    }

    /// Puts `words` after the message.
    pub fn and(mut self, words: &str) -> Self {
        self.message += words;
        self
    }

    /// Both messages, one on each line, so that all mistakes show at once.
    pub fn after(mut self, earlier: Option<Self>) -> Self {
        if let Some(earlier) = earlier {
            self.message = format!("{earlier}\n{self}");
        }
        self
    }

    pub fn with_kind(self, kind: ErrorKind) -> Self {
        Self { kind, ..self }
    }

    /// The error as one that a connector returned.
    pub fn of_connector(self) -> Self {
        if self.kind == ErrorKind::Other { self.with_kind(ErrorKind::Unreachable) } else { self }
    }

    /// Whether it may go away by itself, so that a stream should try again.
    pub fn is_transient(&self) -> bool {
        matches!(
            self.kind,
            ErrorKind::Other | ErrorKind::Memory | ErrorKind::Conflict | ErrorKind::Unreachable | ErrorKind::InDoubt
        )
    }

    /// Whether a broker or a store is at fault, and not the pipe.
    pub fn is_outage(&self) -> bool {
        matches!(self.kind, ErrorKind::Unreachable | ErrorKind::InDoubt)
            || (self.kind == ErrorKind::Other && comes_from_storage(self))
    }

    pub fn from_panic(payload: Box<dyn Any + Send>) -> Self {
        let text =
            payload.downcast_ref::<String>().map(String::as_str).or_else(|| payload.downcast_ref::<&str>().copied());
        Self::msg(format!("panicked: {}", text.unwrap_or("no message")))
    }

    /// Notes the pipe in which it arose. The report names the pipe, so the message does not.
    pub fn in_pipe(mut self, pipe: &str) -> Self {
        self.subject.pipe.get_or_insert_with(|| pipe.to_owned());
        self
    }

    /// Notes the entity that it is about, unless one is known, and puts that before the message.
    pub fn in_entity(mut self, entity: impl fmt::Display) -> Self {
        self.subject.entity.get_or_insert_with(|| entity.to_string());
        self.within(entity)
    }

    /// Notes the file at fault, and puts that before the message.
    pub fn in_file(self, file: impl fmt::Display) -> Self {
        self.with_place(&file, None).within(file)
    }

    /// Notes the line at fault, and puts that before the message.
    pub fn at_line(mut self, line: u64) -> Self {
        self.subject.line.get_or_insert(line);
        self.within(format_args!("line {line}"))
    }

    /// Notes a place that the message names already, unless one is known.
    pub fn with_place(mut self, file: impl fmt::Display, line: Option<u64>) -> Self {
        if self.subject.file.is_none() {
            self.subject.file = Some(file.to_string());
            self.subject.line = self.subject.line.or(line);
        }
        self
    }

    /// Gives it a cause, by whose type a caller can tell it from others of its kind.
    pub fn caused_by(self, cause: impl StdError + Send + Sync + 'static) -> Self {
        Self { cause: Some(Arc::new(cause)), ..self }
    }

    /// The error without its cause, for another process of the same program.
    pub fn to_json(&self) -> String {
        serde_json::json!([self.kind, self.to_string(), self.subject]).to_string()
    }

    /// Undoes [`to_json`](Self::to_json).
    pub fn from_json(json: &str) -> Option<Self> {
        let (kind, message, subject) = serde_json::from_str(json).ok()?;
        Some(Self { kind, message, subject, cause: None })
    }
}

/// `error`, what caused it, and so on.
pub fn causes<'a>(error: &'a (dyn StdError + 'static)) -> impl Iterator<Item = &'a (dyn StdError + 'static)> {
    std::iter::successors(Some(error), |cause| (*cause).source())
}

pub fn comes_from_storage(error: &(dyn StdError + 'static)) -> bool {
    causes(error).any(|cause| cause.is::<datafusion::object_store::Error>() || cause.is::<std::io::Error>())
}

/// The message of the innermost cause of `error`.
pub fn root_cause(error: &(dyn StdError + 'static)) -> String {
    causes(error).last().unwrap_or(error).to_string()
}

/// The message of a library's error that leaves the reason to its causes.
pub fn with_causes(error: &(dyn StdError + 'static)) -> String {
    let mut messages: Vec<_> = causes(error).map(ToString::to_string).collect();
    messages.dedup();
    messages.join(": ")
}

/// The error for what needs a Cargo feature that is off.
pub fn needs_feature(feature: impl fmt::Display) -> Error {
    ErrorKind::Usage
        .error(format!("this needs the Cargo feature `{feature}`; add `features = [\"{feature}\"]` to `kindling-rs`"))
}

fn explain(error: &DataFusionError) -> Option<(ErrorKind, String)> {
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
                (ErrorKind::Plan, message)
            }
            other => (ErrorKind::Plan, other.to_string()),
        }),
        DataFusionError::Plan(problem) => Some((ErrorKind::Plan, problem.clone())),
        DataFusionError::NotImplemented(what) => Some((ErrorKind::Plan, format!("this is not supported: {what}"))),
        DataFusionError::Execution(problem) => Some((ErrorKind::Other, problem.clone())),
        DataFusionError::ArrowError(problem, _) => match &**problem {
            ArrowError::CastError(problem) | ArrowError::ComputeError(problem) | ArrowError::ParseError(problem) => {
                Some((ErrorKind::Other, problem.clone()))
            }
            ArrowError::ArithmeticOverflow(problem) => Some((ErrorKind::Other, format!("overflow: {problem}"))),
            _ => None,
        },
        DataFusionError::ResourcesExhausted(detail) => {
            let detail = detail.lines().last().unwrap_or_default();
            Some((ErrorKind::Memory, format!("out of memory; raise --memory-limit, or lower --jobs ({detail})")))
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
pub async fn guarded<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    let caught = futures::FutureExt::catch_unwind(std::panic::AssertUnwindSafe(work)).await;
    caught.unwrap_or_else(|payload| Err(Error::from_panic(payload)))
}
