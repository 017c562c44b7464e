//! `BACKUP`, and `RESTORE` from a backup or to a version.

use std::path::Path;
use std::sync::Arc;

use datafusion::logical_expr::LogicalPlan;
use futures::future::BoxFuture;

use super::show::plan_of;
use crate::catalog::system::listing;
use crate::catalog::{Subject, TableName};
use crate::engine::merge_tree::history::restore;
use crate::error::{Result, bail, error};
use crate::functions::Operand;
use crate::schema::Definition;
use crate::sql::execution::Execution;
use crate::storage::{Declaration, Disk, DiskName};
use crate::syntax::tree::{AsOf, Node};

const PLACES: &str =
    "write File('folder'), Disk('name', 'folder') or S3('url'[, 'key id', 'secret key'[, 'session token']])";

impl Execution<'_> {
    /// Its errors quote no argument of `S3`, which may be a secret.
    fn backup_disk(&self, kind: &str, args: &[Operand], must_exist: bool) -> Result<Disk> {
        let texts = args
            .iter()
            .map(Operand::text)
            .collect::<Option<Vec<_>>>()
            .ok_or_else(|| error!(Invalid, "{PLACES}"))?;
        let (storage, kind) = (&self.database.0.environment.storage, kind.to_ascii_lowercase());
        let is_archive =
            |place: &str| [".zip", ".tar", ".tar.gz", ".tgz"].iter().any(|end| place.ends_with(end));
        if texts.get(usize::from(kind == "disk")).is_some_and(|place| is_archive(place)) {
            bail!(Unsupported, "a backup is a folder, and not an archive");
        }
        match (kind.as_str(), &texts[..]) {
            ("file", [""]) | ("disk", [_, ""]) => bail!(Invalid, "a backup needs a folder of its own"),
            ("file", [folder]) if folder.contains("://") => {
                self.access.check_url(folder)?;
                storage.open(&Declaration::of_url(folder)?)
            }
            ("file", [folder]) => match self.access.backup_folder(Path::new(folder))? {
                found if must_exist && !found.is_dir() => bail!(NotFound, "there is no folder {folder}"),
                found => Disk::local(found),
            },
            ("disk", [name, folder]) => {
                match self.access.check_backup_disk(name).map(|()| DiskName::from(*name))? {
                    name if name.is_default() => self.database.own_disk().within(folder),
                    name => storage.disk(&name, None)?.within(folder),
                }
            }
            ("s3", [_] | [_, _, _] | [_, _, _, _]) => {
                self.access.check_url(texts[0])?;
                let options = ["endpoint", "access_key_id", "secret_access_key", "session_token"]
                    .into_iter()
                    .zip(texts);
                let options =
                    options.chain([("type", "s3")]).map(|(name, value)| (name.into(), value.into()));
                storage.open(&Declaration::new(options.collect(), None)?)
            }
            _ => bail!(Invalid, "{PLACES}"),
        }
    }

    /// Gives one row, with what it has copied.
    pub(super) async fn backup(
        &self,
        subject: &Subject,
        (kind, args): (String, Vec<Node>),
        restores: bool,
    ) -> Result<LogicalPlan> {
        let disk = self.backup_disk(&kind, &self.constants(&args).await?, restores)?;
        let report = match restores {
            true => self.database.restore(subject, disk).await?,
            false => self.database.backup(subject, disk).await?,
        };
        report.warnings.iter().for_each(|warning| self.session.warnings.add(warning.clone()));
        plan_of(listing!(for report in [report];
            "status" "String" if restores { "RESTORED" } else { "BACKUP_CREATED" },
            "tables" "UInt64" report.tables,
            "copied_files" "UInt64" report.copied.files,
            "copied_bytes" "UInt64" report.copied.bytes,
        )?)
    }

    pub(super) async fn rewind(&self, name: &TableName, as_of: &AsOf) -> Result<()> {
        let (version, parts, table) =
            (self.version(as_of).await?, self.with_history(name).await?, self.rows_of(name).await?);
        let table = &table;
        let check = move |new: Arc<Definition>| {
            Box::pin(async move { self.check_views(name, table, &new).await }) as BoxFuture<_>
        };
        restore(&parts.table, version, &check).await.map_err(|error| error.at(format_args!("table {name}")))
    }
}
