//! The crate's one error type.

use std::borrow::Cow;
use std::fmt::{self, Display};
use std::sync::Arc;

use datafusion::arrow::error::ArrowError;
use datafusion::error::DataFusionError;
use datafusion::sql::sqlparser::parser::ParserError;
use parquet::errors::ParquetError;

/// The result of anything in this crate that can fail.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What the caller of a failed operation can do next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The statement, definition or data is wrong. Correct it.
    Invalid,
    /// ClickHouse has this feature and this crate does not.
    Unsupported,
    /// The table or database does not exist.
    NotFound,
    /// The name is taken.
    AlreadyExists,
    /// A configured limit was reached. Raise it, or try later.
    Limit,
    /// The operation gave way to another and changed nothing. It is safe to repeat.
    Aborted,
    /// The store failed during a commit, which may or may not have taken effect.
    CommitUnknown,
    /// The rows are in their table, and not in the target of one of its materialized views. The message says whether
    /// they will get there.
    ViewFailed,
    /// Stored bytes are damaged or missing.
    Corrupt,
    /// The store or a file failed.
    Storage,
}

/// A failure, with a message that names its cause.
///
/// It passes through DataFusion whole: `Error::from(datafusion_error)` finds it again.
#[derive(Clone, Debug)]
pub struct Error {
    kind: ErrorKind,
    name: Option<Cow<'static, str>>,
    message: String,
    /// The line of a statement that it is about.
    place: Option<Box<str>>,
    source: Option<Arc<dyn std::error::Error + Send + Sync>>,
}

impl Error {
    /// An error of your own, such as for a [`SkipIndex`](crate::SkipIndex) to give.
    pub fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self { kind, name: None, message: message.into(), place: None, source: None }
    }

    fn caused_by(kind: ErrorKind, source: impl std::error::Error + Send + Sync + 'static) -> Self {
        let error = Self::new(kind, source.to_string());
        Self { source: Some(Arc::new(source)), ..error }
    }

    pub(crate) fn named(self, name: impl Into<Cow<'static, str>>) -> Self {
        Self { name: Some(name.into()), ..self }
    }

    /// Puts the place of the failure before its cause.
    pub(crate) fn at(self, place: impl Display) -> Self {
        Self { message: format!("{place}: {}", self.message), ..self }
    }

    /// Says where in a statement it is, unless that is known already.
    pub(crate) fn located(self, place: impl FnOnce() -> String) -> Self {
        Self { place: self.place.or_else(|| Some(place().into())), ..self }
    }

    /// Puts what to do about it after the cause.
    pub(crate) fn advising(self, advice: impl Display) -> Self {
        Self { message: format!("{}; {advice}", self.message), ..self }
    }

    pub(crate) fn is_out_of_space(&self) -> bool {
        self.clickhouse_name() == Some("NOT_ENOUGH_SPACE")
    }

    /// Without `secrets`. A cause that has one is dropped.
    pub(crate) fn hiding(self, secrets: &[String]) -> Self {
        const MIN_SECRET_BYTES: usize = 4;
        let (mut message, cause) = (self.message.clone(), format!("{:?}", self.source));
        let quoted: Vec<_> = secrets
            .iter()
            .filter(|secret| {
                secret.len() >= MIN_SECRET_BYTES && (message.contains(*secret) || cause.contains(*secret))
            })
            .collect();
        quoted.iter().for_each(|secret| message = message.replace(*secret, "[HIDDEN]"));
        Self { message, source: self.source.filter(|_| quoted.is_empty()), ..self }
    }

    /// Whether a store has turned a write down for good, so that it cannot still take effect.
    pub(crate) fn is_refusal(&self) -> bool {
        matches!(self.clickhouse_name(), Some("ACCESS_DENIED" | "NOT_ENOUGH_SPACE"))
    }

    /// What the caller can do next.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// ClickHouse's name for this error, such as `UNKNOWN_TABLE`, where scripts look for one.
    pub fn clickhouse_name(&self) -> Option<&str> {
        self.name.as_deref()
    }
}

impl Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)?;
        self.clickhouse_name().map_or(Ok(()), |name| write!(f, " ({name})"))?;
        self.place.as_ref().map_or(Ok(()), |place| write!(f, "\n{place}"))
    }
}

impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        self.source.as_deref().map(|source| source as _)
    }
}

/// An [`Error`] of the given kind with a formatted message.
macro_rules! error {
    ($kind:ident, $($message:tt)+) => {
        $crate::error::Error::new($crate::error::ErrorKind::$kind, format!($($message)+))
    };
}

/// Returns early with an [`error!`].
macro_rules! bail {
    ($($error:tt)+) => {
        return Err($crate::error::error!($($error)+))
    };
}

pub(crate) use bail;
pub(crate) use error;

impl From<Error> for DataFusionError {
    fn from(error: Error) -> Self {
        Self::External(Box::new(error))
    }
}

impl From<DataFusionError> for Error {
    fn from(error: DataFusionError) -> Self {
        let root = error.find_root();
        let kind = match root {
            DataFusionError::External(inner) => match inner.downcast_ref::<Self>() {
                Some(ours) => return ours.clone(),
                None => ErrorKind::Invalid,
            },
            DataFusionError::NotImplemented(_) => ErrorKind::Unsupported,
            DataFusionError::ResourcesExhausted(_) => ErrorKind::Limit,
            DataFusionError::IoError(_) | DataFusionError::ObjectStore(_) => ErrorKind::Storage,
            _ => ErrorKind::Invalid,
        };
        let name = (kind == ErrorKind::Limit).then_some(Cow::Borrowed("MEMORY_LIMIT_EXCEEDED"));
        Self { message: root.strip_backtrace(), name, ..Self::caused_by(kind, error) }
    }
}

/// For a program that parses SQL of its own with DataFusion's parser.
impl From<ParserError> for Error {
    fn from(error: ParserError) -> Self {
        match error {
            ParserError::TokenizerError(cause) | ParserError::ParserError(cause) => {
                error!(Invalid, "Syntax error: {cause}").named("SYNTAX_ERROR")
            }
            ParserError::RecursionLimitExceeded => error!(Limit, "the statement nests too deep"),
        }
    }
}

impl From<ArrowError> for Error {
    fn from(error: ArrowError) -> Self {
        Self::caused_by(ErrorKind::Invalid, error)
    }
}

impl From<ParquetError> for Error {
    fn from(error: ParquetError) -> Self {
        Self::caused_by(ErrorKind::Invalid, error)
    }
}

impl From<object_store::Error> for Error {
    fn from(error: object_store::Error) -> Self {
        Self { name: refusal_in(&error).map(Cow::Borrowed), ..Self::caused_by(ErrorKind::Storage, error) }
    }
}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        // A reader of ours can find fault with what it is sent.
        if let Some(ours @ Self { kind: ErrorKind::Invalid, .. }) =
            error.get_ref().and_then(|inner| inner.downcast_ref())
        {
            return ours.clone();
        }
        let name = error.get_ref().map_or_else(|| refusal_in(&error), |inner| refusal_in(inner));
        Self { name: name.map(Cow::Borrowed), ..Self::caused_by(ErrorKind::Storage, error) }
    }
}

/// ClickHouse's name for it, if `error` comes from a lack of permission or of space.
fn refusal_in(error: &(dyn std::error::Error + 'static)) -> Option<&'static str> {
    use object_store::Error::{PermissionDenied, Unauthenticated};
    use std::io::ErrorKind as Io;
    std::iter::successors(Some(error), |error| error.source()).find_map(|cause| {
        match (cause.downcast_ref(), cause.downcast_ref().map(std::io::Error::kind)) {
            (Some(PermissionDenied { .. } | Unauthenticated { .. }), _)
            | (_, Some(Io::PermissionDenied | Io::ReadOnlyFilesystem)) => Some("ACCESS_DENIED"),
            (_, Some(Io::StorageFull | Io::QuotaExceeded)) => Some("NOT_ENOUGH_SPACE"),
            _ => None,
        }
    })
}
