//! Arrow's IPC formats: the file, which is also called Feather, and the stream.
//!
//! Arrow's readers allocate whatever a length in the input asks for, so messages are cut out here and only decoded there.

use std::collections::VecDeque;
use std::io::{BufRead, Read};
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::buffer::Buffer;
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::arrow::ipc::convert::fb_to_schema;
use datafusion::arrow::ipc::reader::FileDecoder;
use datafusion::arrow::ipc::writer::{FileWriter, StreamWriter};
use datafusion::arrow::ipc::{Block, MessageHeader, MetadataVersion, root_as_footer, root_as_message};
use datafusion::arrow::record_batch::RecordBatchWriter;
use futures::{FutureExt, TryStreamExt};

use super::descriptor::Descriptor;
use crate::error::{Result, bail, error};
use crate::format::read::blocks::in_background;
use crate::format::read::input::Input;
use crate::format::read::typed::{guarded, inferred, note_null_composites};
use crate::format::read::{Reader, Structure};
use crate::format::write::answer::{Answer, Output};
use crate::schema::Blocks;
use crate::types::{ColumnType, Overflow, cast, convert, map_children, plain_type, sliced};

pub(super) const FILE: Descriptor = Descriptor {
    extensions: &["arrow", "feather"],
    read: Some(read),
    infer: Some(|_, input| structure(input)),
    write: Some(|answer, _, _, output| write(answer, output, FileWriter::try_new).boxed()),
    can_project: true,
    ..Descriptor::named(&["Arrow", "Feather"])
};

pub(super) const STREAM: Descriptor = Descriptor {
    names: &["ArrowStream"],
    extensions: &["arrows"],
    write: Some(|answer, _, _, output| write(answer, output, StreamWriter::try_new).boxed()),
    ..FILE
};

const MAGIC: &[u8] = b"ARROW1";
const CONTINUATION: [u8; 4] = [0xFF; 4];
/// Of a buffer, once it is decompressed.
const MAX_BUFFER_BYTES: i64 = 1 << 32;

/// A message, and where its body starts.
type Message = (Buffer, usize);

enum Messages {
    /// A file is read from its end, so it is held in memory.
    File(VecDeque<Message>),
    Stream(Box<dyn BufRead + Send>),
}

fn damaged() -> crate::Error {
    error!(Invalid, "it is not a whole Arrow file or stream")
}

/// The next message of a stream. `None` at its end.
fn next_message(input: &mut dyn BufRead) -> Result<Option<Message>> {
    if input.fill_buf()?.is_empty() {
        return Ok(None);
    }
    let mut append = |bytes: &mut Vec<u8>, length: i64| {
        let length = u64::try_from(length).map_err(|_| damaged())?;
        if input.take(length).read_to_end(bytes)? as u64 == length { Ok(()) } else { Err(damaged()) }
    };
    let mut bytes = vec![];
    append(&mut bytes, 4)?;
    if bytes == CONTINUATION {
        append(&mut bytes, 4)?;
    }
    let (start, length) = (bytes.len(), bytes.last_chunk().map_or(0, |length| i32::from_le_bytes(*length)));
    if length == 0 {
        return Ok(None);
    }
    append(&mut bytes, length.into())?;
    let (body, length) = (bytes.len(), root_as_message(&bytes[start..]).map_err(|_| damaged())?.bodyLength());
    append(&mut bytes, length)?;
    Ok(Some((bytes.into(), body)))
}

fn header((bytes, body): &Message) -> Result<datafusion::arrow::ipc::Message<'_>> {
    let start = if bytes.starts_with(&CONTINUATION) { 8 } else { 4 };
    root_as_message(bytes.get(start..*body).ok_or_else(damaged)?).map_err(|_| damaged())
}

impl Messages {
    /// Either format is taken for the other, since the start tells which it is.
    fn open(input: Input) -> Result<(SchemaRef, Self)> {
        let (mut input, mut bytes) = (input.open()?, vec![]);
        input.by_ref().take(MAGIC.len() as u64).read_to_end(&mut bytes)?;
        if bytes.starts_with(b"FEA1") {
            bail!(Unsupported, "it is version 1 of Feather: save it as version 2");
        } else if bytes != MAGIC {
            let mut input = Box::new(std::io::Cursor::new(bytes).chain(input));
            let first = next_message(&mut input)?.ok_or_else(damaged)?;
            return Ok((
                Arc::new(fb_to_schema(header(&first)?.header_as_schema().ok_or_else(damaged)?)),
                Self::Stream(input),
            ));
        }
        input.read_to_end(&mut bytes)?;
        let (rest, length) =
            bytes.strip_suffix(MAGIC).and_then(<[u8]>::split_last_chunk).ok_or_else(damaged)?;
        let start = rest.len().checked_sub(u32::from_le_bytes(*length) as usize).ok_or_else(damaged)?;
        let footer = root_as_footer(&rest[start..]).map_err(|_| damaged())?;
        let schema = Arc::new(fb_to_schema(footer.schema().ok_or_else(damaged)?));
        let blocks = Vec::from_iter(
            [footer.dictionaries(), footer.recordBatches()].into_iter().flatten().flatten().copied(),
        );
        let whole = Buffer::from(bytes);
        let message = |block: Block| {
            let [start, header, body] = [block.offset(), block.metaDataLength().into(), block.bodyLength()]
                .map(|size| usize::try_from(size).ok());
            let length = header?.checked_add(body?)?;
            (start?.checked_add(length)? <= whole.len())
                .then(|| Some((whole.slice_with_length(start?, length), header?)))?
        };
        Ok((schema, Self::File(blocks.into_iter().map(message).collect::<Option<_>>().ok_or_else(damaged)?)))
    }

    /// Gives `visit` the `columns` of each batch.
    fn decode(
        mut self,
        schema: SchemaRef,
        columns: Vec<usize>,
        mut visit: impl FnMut(RecordBatch) -> Result<()>,
    ) -> Result<()> {
        let mut decoder = FileDecoder::new(schema, MetadataVersion::V1).with_projection(columns);
        loop {
            let next = match &mut self {
                Self::File(messages) => messages.pop_front(),
                Self::Stream(input) => next_message(input)?,
            };
            let Some(message @ (bytes, start)) = &next else { return Ok(()) };
            let (header, body) = (header(message)?, &bytes[*start..]);
            let rows = header
                .header_as_record_batch()
                .or_else(|| header.header_as_dictionary_batch()?.data())
                .ok_or_else(damaged)?;
            let is_huge = |offset: i64| {
                body.get(offset as usize..)
                    .and_then(<[u8]>::first_chunk)
                    .is_some_and(|size| i64::from_le_bytes(*size) > MAX_BUFFER_BYTES)
            };
            let has_huge_buffer = rows.compression().is_some()
                && rows
                    .buffers()
                    .into_iter()
                    .flatten()
                    .any(|buffer| buffer.length() > 0 && is_huge(buffer.offset()));
            // A column of NULLs has no buffer to check its length against.
            if has_huge_buffer
                || rows
                    .nodes()
                    .into_iter()
                    .flatten()
                    .map(|node| node.length())
                    .chain([rows.length()])
                    .any(|length| !(0..=i32::MAX.into()).contains(&length))
            {
                return Err(damaged());
            }
            let block = Block::new(0, *start as i32, body.len() as i64);
            match header.header_type() {
                MessageHeader::DictionaryBatch => decoder.read_dictionary(&block, bytes)?,
                _ => decoder.read_record_batch(&block, bytes)?.into_iter().try_for_each(&mut visit)?,
            }
        }
    }
}

fn plain(field: &Field) -> ColumnType {
    ColumnType::of(&field.clone().with_data_type(plain_type(field.data_type())))
}

fn structure(input: Input) -> Result<Structure> {
    guarded("Arrow", || {
        let (schema, messages) = Messages::open(input)?;
        let nested =
            Vec::from_iter((0..schema.fields().len()).filter(|at| schema.field(*at).data_type().is_nested()));
        let mut has_nulls = vec![false; nested.len()];
        if !nested.is_empty() {
            messages.decode(Arc::clone(&schema), nested.clone(), |rows| {
                note_null_composites(&rows, &mut has_nulls)
            })?;
        }
        let column = |(at, field): (usize, &Arc<Field>)| {
            (
                field.name().clone(),
                inferred(&plain(field), nested.binary_search(&at).is_ok_and(|at| has_nulls[at])),
            )
        };
        Ok(schema.fields().iter().enumerate().map(column).collect())
    })
}

fn read(reader: Reader, input: Input) -> Blocks {
    in_background(move |emit| {
        guarded("Arrow", || {
            let (schema, messages) = Messages::open(input)?;
            let positions = reader
                .match_names(&Vec::from_iter(schema.fields().iter().map(|field| field.name().as_str())))?;
            let columns = Vec::from_iter((0..positions.len()).filter(|at| positions[*at].is_some()));
            let given = Vec::from_iter(columns.iter().map(|at| ColumnType::of(schema.field(*at))));
            messages.decode(schema, columns, |rows| {
                sliced(rows, reader.block_rows).try_for_each(|rows| {
                    emit(reader.converted(&rows, &given, positions.iter().flatten().copied())?)
                })
            })
        })
    })
}

/// Without views, which many readers lack, and without dictionaries, which a file cannot replace.
fn portable(data_type: &DataType) -> DataType {
    match plain_type(data_type) {
        DataType::Utf8View => DataType::Utf8,
        DataType::BinaryView => DataType::Binary,
        nested if nested.is_nested() => {
            map_children(&nested, |_, child| child.clone().with_data_type(portable(child.data_type())))
        }
        other => other,
    }
}

async fn write<'a, W: RecordBatchWriter + Send>(
    mut answer: Answer,
    output: Output<'a>,
    open: fn(Output<'a>, &Schema) -> Result<W, datafusion::arrow::error::ArrowError>,
) -> Result<()> {
    let types = Vec::from_iter(answer.structure.iter().map(|(_, of)| of.exported()));
    let field = |((name, _), of): (&(String, ColumnType), &ColumnType)| {
        of.field(name).with_data_type(portable(&of.data_type()))
    };
    let schema = Arc::new(Schema::new(Vec::from_iter(answer.structure.iter().zip(&types).map(field))));
    let mut writer = open(output, &schema)?;
    while let Some(rows) = answer.batches.try_next().await? {
        let column = |at: usize| {
            cast(
                &convert(rows.column(at), &answer.structure[at].1, &types[at], Overflow::Wrap)?,
                schema.field(at).data_type(),
            )
        };
        writer.write(&RecordBatch::try_new(
            Arc::clone(&schema),
            (0..types.len()).map(column).collect::<Result<_>>()?,
        )?)?;
    }
    Ok(writer.close()?)
}
