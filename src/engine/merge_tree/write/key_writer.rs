//! Writes a part's key index, in segments that each fit in memory.

use super::index_writer::IndexWriter;
use super::lifecycle::Write;
use super::sizes::WriteSizes;
use crate::engine::merge_tree::part::IndexFile;
use crate::engine::merge_tree::unique::{Entry, Form};
use crate::error::Result;

pub(super) struct KeyWriter<'a> {
    write: &'a Write,
    form: Form,
    file: IndexWriter,
    pending: Vec<Entry>,
}

impl<'a> KeyWriter<'a> {
    pub fn new(write: &'a Write, form: Form) -> Self {
        Self { write, form, file: IndexWriter::new(write), pending: vec![] }
    }

    pub async fn append(&mut self, entries: Vec<Entry>) -> Result<()> {
        if self.pending.len() + entries.len() > WriteSizes::of(self.write).key_entries() {
            self.write_segment().await?;
        }
        self.pending.extend(entries);
        Ok(())
    }

    async fn write_segment(&mut self) -> Result<()> {
        let (form, entries) = (self.form, std::mem::take(&mut self.pending));
        if entries.is_empty() {
            return Ok(());
        }
        self.file.append(self.write.workers.run(move || Ok(form.encode(entries))).await?).await
    }

    pub async fn finish(mut self) -> Result<IndexFile> {
        self.write_segment().await?;
        self.file.finish().await
    }
}
