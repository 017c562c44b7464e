//! What a table is declared to be: its columns, keys and settings.

mod alter;
mod block;
mod codec;
mod column;
mod columns;
mod definition;
mod disk;
mod engine;
mod index;
mod key;
mod merging;
mod projection;
mod query_settings;
pub(crate) mod settings;
mod statistics;
mod table_settings;
mod ttl;
mod view;

pub(crate) use alter::{Alteration, ColumnChange, Position, SettingsChange};
pub(crate) use block::{Block, Blocks, check_nested};
pub(crate) use codec::{Codec, Transform};
pub(crate) use column::{Column, ColumnId, DefaultKind};
pub(crate) use columns::Columns;
pub(crate) use definition::{Definition, TableSchema};
pub(crate) use disk::DiskSetting;
pub(crate) use engine::{BufferLimits, BufferSettings, EngineKind, Extent, MemorySettings};
pub(crate) use index::IndexDefinition;
pub(crate) use key::Key;
pub(crate) use merging::Merging;
pub(crate) use projection::{PART_OFFSET, ProjectionDefinition, ProjectionSchema};
pub use query_settings::Settings;
pub(crate) use statistics::Statistic;
pub(crate) use table_settings::{ProjectionMode, TableSettings};
pub(crate) use ttl::{Effect, Expiry, Rollup, Ttl, TtlRule};
pub(crate) use view::ViewQuery;
