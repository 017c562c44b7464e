//! Writes an index's file, a segment at a time.

use super::lifecycle::Write;
use crate::engine::merge_tree::part::{INDEX_KIND, IndexFile};
use crate::error::Result;
use crate::storage::{Upload, envelope};

pub(crate) struct IndexWriter {
    file: IndexFile,
    upload: Upload,
    blocks: Vec<Vec<(u64, u32)>>,
}

impl IndexWriter {
    pub fn new(write: &Write) -> Self {
        let file = IndexFile { object: write.new_object(), bytes: 0, directory: 0 };
        Self { upload: write.upload(file.name()), file, blocks: vec![] }
    }

    pub async fn append(&mut self, blocks: Vec<Vec<u8>>) -> Result<()> {
        self.blocks.push(blocks.iter().map(|block| (block.len() as u64, crc32fast::hash(block))).collect());
        let bytes = blocks.concat();
        self.file.directory += bytes.len() as u64;
        self.upload.put(bytes.into()).await
    }

    pub async fn finish(mut self) -> Result<IndexFile> {
        let directory = envelope::seal(INDEX_KIND, &self.blocks)?;
        self.file.bytes = self.file.directory + directory.len() as u64;
        self.upload.put(directory).await?;
        self.upload.finish().await?;
        Ok(self.file)
    }
}
