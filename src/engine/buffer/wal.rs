//! A Buffer's write-ahead log: segment files in a local folder, with group commit.
//!
//! A segment is [`HEADER`] and then records. A record is the length and CRC-32 of its body, and the body:
//! a layer, a sequence number, and an Arrow IPC stream. Numbers are little-endian. A [`seal`] follows each sync.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use datafusion::arrow::array::RecordBatch;
use parking_lot::Mutex;

use crate::error::{Error, Result, bail, error};
use crate::storage::envelope::ipc;
use crate::storage::{ObjectId, UniqueId, create_folder, sync_folder};

const HEADER: &[u8] = b"mergetree wal 1\n";
const SEGMENT_BYTES: usize = 16 << 20;

const SEAL: &[u8] = b"\0\0\0\0seal";

#[derive(Debug)]
pub(super) struct Record {
    /// The opening of the buffer that wrote it.
    pub owner: UniqueId,
    pub layer: u32,
    pub sequence: u64,
    pub rows: RecordBatch,
}

#[derive(Debug, Default)]
struct Files {
    /// With its size.
    current: Option<(File, usize)>,
    /// Every segment of this owner, with its last sequence number.
    own: Vec<(PathBuf, u64)>,
    inherited: Vec<PathBuf>,
    created: u32,
    synced: u64,
    /// After a failed write the end of the log is unknown, so nothing more can be vouched for.
    failure: Option<Error>,
    /// The system releases it however the process ends.
    lock: Option<File>,
}

#[derive(Debug)]
pub(super) struct Wal {
    folder: PathBuf,
    owner: UniqueId,
    /// Records that are not yet written, and the last one's sequence number.
    pending: Mutex<(Vec<u8>, u64)>,
    files: Mutex<Files>,
}

/// Says that the `length` bytes before it were synced, so that a bad record among them is damage and no torn write.
fn seal(length: usize) -> Vec<u8> {
    [SEAL, &(length as u64).to_le_bytes()].concat()
}

fn in_file(path: &Path) -> impl Fn(Error) -> Error {
    move |error| error.at(format_args!("write-ahead log {}", path.display()))
}

impl Wal {
    /// Takes the folder over, and gives the records of earlier owners in order.
    pub fn open(folder: &Path, owner: UniqueId) -> Result<(Self, Vec<Record>)> {
        let mut segments = vec![];
        let mut take = || {
            create_folder(&std::path::absolute(folder)?)?;
            let lock = File::create(folder.join("lock"))?;
            lock.try_lock()
                .map_err(|cause| error!(Aborted, "it belongs to another process or buffer: {cause}"))?;
            for entry in fs::read_dir(folder)? {
                let path = entry?.path();
                segments.extend(
                    path.file_name().and_then(|name| ObjectId::of_file(name.to_str()?)).map(|id| (id, path)),
                );
            }
            Ok(lock)
        };
        let lock = take().map_err(in_file(folder))?;
        segments.sort();
        let mut records = vec![];
        for (at, (id, path)) in segments.iter().enumerate() {
            let next = segments.get(at + 1).map(|(next, _)| next).filter(|next| next.write == id.write);
            let read = || {
                let (found, length) = parse(&fs::read(path)?, id.write)?;
                match next {
                    Some(next) if next.number != id.number + 1 => {
                        bail!(Corrupt, "the segment after it is missing")
                    }
                    Some(_) if length < SEGMENT_BYTES => bail!(Corrupt, "it is cut short"),
                    _ => Ok(found),
                }
            };
            records.extend(read().map_err(in_file(path))?);
        }
        let files = Files {
            inherited: segments.into_iter().map(|(_, path)| path).collect(),
            lock: Some(lock),
            ..Files::default()
        };
        Ok((
            Self { folder: folder.into(), owner, pending: Mutex::default(), files: Mutex::new(files) },
            records,
        ))
    }

    /// The dear part of [`Self::append`], which needs no lock.
    pub fn encode(rows: &RecordBatch) -> Result<Vec<u8>> {
        let encoded = ipc::encode(rows)?;
        if encoded.len() > i32::MAX as usize {
            bail!(Limit, "an insert of {} bytes is too large for a write-ahead log", encoded.len());
        }
        Ok(encoded)
    }

    /// Sequence numbers must rise from call to call.
    pub fn append(&self, layer: u32, sequence: u64, encoded: &[u8]) {
        let body = [&layer.to_le_bytes()[..], &sequence.to_le_bytes(), encoded].concat();
        let (bytes, last) = &mut *self.pending.lock();
        bytes
            .extend([(body.len() as u32).to_le_bytes(), crc32fast::hash(&body).to_le_bytes()].as_flattened());
        bytes.extend(body);
        debug_assert!(sequence > *last, "records are logged in the order of their inserts");
        *last = sequence;
    }

    /// Blocks until the record `sequence` is on disk. Whoever comes first syncs for all that are waiting.
    pub fn sync(&self, sequence: u64) -> Result<()> {
        let mut files = self.files.lock();
        if files.synced < sequence && files.failure.is_none() {
            let (bytes, last) = std::mem::take(&mut *self.pending.lock());
            debug_assert!(last >= sequence, "a record that is not synced is pending");
            let unknown = |cause: Error| {
                error!(CommitUnknown, "the rows are buffered, but may not survive a crash: {cause}")
            };
            files.failure =
                self.write(&mut files, &bytes, last).map_err(in_file(&self.folder)).err().map(unknown);
        }
        files.failure.clone().filter(|_| files.synced < sequence).map_or(Ok(()), Err)
    }

    fn write(&self, files: &mut Files, bytes: &[u8], last: u64) -> Result<()> {
        if files.lock.is_none() {
            bail!(Aborted, "it is closed");
        }
        let (mut file, size) =
            match files.current.take().filter(|(_, size)| *size < SEGMENT_BYTES + seal(0).len()) {
                Some(current) => current,
                None => {
                    files.created += 1;
                    let path = self
                        .folder
                        .join(format!("{}.wal", ObjectId { write: self.owner, number: files.created }));
                    let mut file = File::create_new(&path)?;
                    files.own.push((path, last));
                    file.write_all(HEADER)?;
                    sync_folder(&self.folder)?;
                    (file, HEADER.len())
                }
            };
        files.own.last_mut().into_iter().for_each(|(_, end)| *end = last);
        file.write_all(bytes)?;
        file.sync_data()?;
        let seal = seal(size + bytes.len());
        file.write_all(&seal)?;
        (files.current, files.synced) = (Some((file, size + bytes.len() + seal.len())), last);
        Ok(())
    }

    /// Deletes the segments before `needed`, and those of earlier owners unless they `hold_rows`. Blocks.
    pub fn trim(&self, needed: u64, hold_rows: bool) -> Result<()> {
        let mut files = self.files.lock();
        let done = files.own.iter().take_while(|(_, end)| *end < needed).count();
        let mut paths: Vec<_> = files.own.drain(..done).map(|(path, _)| path).collect();
        if files.own.is_empty() {
            files.current = None;
        }
        if !hold_rows {
            paths.append(&mut files.inherited);
        }
        paths.iter().try_for_each(|path| fs::remove_file(path).map_err(Error::from).map_err(in_file(path)))
    }

    /// Makes what [`Self::trim`] has done outlast a power cut. Blocks.
    pub fn sync_trim(&self) -> Result<()> {
        Ok(sync_folder(&self.folder)?)
    }

    /// Lets another owner have the folder.
    pub fn release(&self) {
        self.files.lock().lock = None;
    }
}

/// The body of the record that `bytes` start with, if it is whole.
fn body(bytes: &[u8]) -> Option<&[u8]> {
    let (length, rest) = bytes.split_first_chunk()?;
    let (checksum, rest) = rest.split_first_chunk()?;
    let body = rest.get(..u32::from_le_bytes(*length) as usize)?;
    (crc32fast::hash(body) == u32::from_le_bytes(*checksum)).then_some(body)
}

/// The records, and where they end. A crash can tear what follows the last seal, which was never acknowledged.
fn parse(segment: &[u8], owner: UniqueId) -> Result<(Vec<Record>, usize)> {
    let (mut records, mut end) = (vec![], 0);
    if segment.starts_with(HEADER) {
        end = HEADER.len();
    } else if !HEADER.starts_with(segment) && segment.iter().take(HEADER.len()).any(|byte| *byte != 0) {
        bail!(Corrupt, "its header is damaged, or of a newer version");
    }
    while end > 0 {
        if segment[end..].starts_with(&seal(end)) {
            end += seal(end).len();
        } else if let Some(body) = body(&segment[end..])
            && let Some((layer, rest)) = body.split_first_chunk()
            && let Some((sequence, rows)) = rest.split_first_chunk()
        {
            let (layer, sequence) = (u32::from_le_bytes(*layer), u64::from_le_bytes(*sequence));
            records.push(Record { owner, layer, sequence, rows: ipc::decode(rows)? });
            end += 8 + body.len();
        } else {
            break;
        }
    }
    if memchr::memmem::find_iter(&segment[end..], SEAL)
        .any(|at| segment[end + at..].starts_with(&seal(end + at)))
    {
        bail!(Corrupt, "the checksum of the record at byte {end} does not match");
    }
    Ok((records, end))
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use datafusion::arrow::array::Int8Array;

    use super::*;
    use crate::storage::Millis;

    #[test]
    fn a_torn_end_is_dropped_and_damage_is_not() {
        let (folder, owner) = (tempfile::tempdir().unwrap(), UniqueId::new(Millis(1), 1));
        let (wal, _) = Wal::open(folder.path(), owner).unwrap();
        assert!(Wal::open(folder.path(), owner).is_err());
        let rows = RecordBatch::try_from_iter([("n", Arc::new(Int8Array::from(vec![1])) as _)]).unwrap();
        (1..=2).for_each(|sequence| wal.append(0, sequence, &Wal::encode(&rows).unwrap()));
        wal.sync(2).unwrap();
        let mut bytes = fs::read(&wal.files.lock().own[0].0).unwrap();
        let record = (bytes.len() - HEADER.len() - seal(0).len()) / 2;
        for length in 0..=bytes.len() {
            assert_eq!(
                parse(&bytes[..length], owner).unwrap().0.len(),
                length.saturating_sub(HEADER.len()) / record
            );
        }
        bytes[HEADER.len() + 30] ^= 1;
        assert!(parse(&bytes, owner).is_err());
    }
}
