//! How an error gets from a worker to whoever reads from it. Only text arrives, so its kind and name go in there.

use datafusion::error::DataFusionError;
use tonic::{Code, Status};
use url::Url;

use crate::error::{Error, ErrorKind, error};

/// Those that a worker's part of a query can fail with.
const KINDS: [ErrorKind; 7] = [
    ErrorKind::Invalid,
    ErrorKind::Unsupported,
    ErrorKind::NotFound,
    ErrorKind::Limit,
    ErrorKind::Aborted,
    ErrorKind::Corrupt,
    ErrorKind::Storage,
];

/// What [`for_the_wire`] made `error` from, if it did.
fn unpacked(error: &DataFusionError) -> Option<Error> {
    let DataFusionError::Execution(text) = error.find_root() else { return None };
    let [kind, name, message] = Vec::from_iter(text.splitn(3, '\t'))[..] else { return None };
    let kind = KINDS.into_iter().find(|known| format!("{known:?}") == kind)?;
    Some(match name {
        "" => Error::new(kind, message),
        name => Error::new(kind, message.strip_suffix(&format!(" ({name})"))?).named(name.to_owned()),
    })
}

pub(super) fn for_the_wire(error: DataFusionError) -> DataFusionError {
    // A worker reads from its own stages without a link, so their errors arrive still packed.
    let error = unpacked(&error).unwrap_or_else(|| error.into());
    let kind = if KINDS.contains(&error.kind()) { error.kind() } else { ErrorKind::Invalid };
    DataFusionError::Execution(format!("{kind:?}\t{}\t{error}", error.clickhouse_name().unwrap_or_default()))
}

fn status_in(error: &DataFusionError) -> Option<&Status> {
    let DataFusionError::External(inner) = error.find_root() else { return None };
    inner.downcast_ref()
}

pub(super) fn from_the_wire(error: DataFusionError, worker: &Url) -> Error {
    let error = match status_in(&error) {
        Some(status) if matches!(status.code(), Code::Unauthenticated | Code::FailedPrecondition) => {
            error!(Invalid, "{}", status.message())
        }
        Some(status) => {
            let root =
                std::iter::successors(std::error::Error::source(status), |cause| cause.source()).last();
            error!(Aborted, "{}", root.map_or_else(|| status.message().into(), ToString::to_string))
        }
        None => unpacked(&error).unwrap_or_else(|| error.into()),
    };
    error.at(format_args!("worker {}", address(worker)))
}

pub(super) fn address(worker: &Url) -> &str {
    worker.authority()
}
