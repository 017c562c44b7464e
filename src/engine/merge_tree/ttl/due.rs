//! What the TTL asks of parts, going by the manifest alone. A part that was written before a TTL is asked nothing by it.

use std::time::Duration;

use crate::engine::merge_tree::part::{Part, PartData};
use crate::schema::{Effect, Expiry, TableSchema, Ttl};
use crate::storage::{Destination, Millis, StoragePolicy};
use crate::syntax::Expression;

/// `None` unless each of `parts` records it.
pub(crate) fn expiry_of(ttl: &Ttl, parts: &[Part]) -> Option<Expiry> {
    parts.iter().map(|part| part.data.ttl.get(&ttl.id).copied()).reduce(|a, b| Some(a?.spanning(b?)))?
}

/// Whether all its rows are to be deleted.
pub(crate) fn is_expired(schema: &TableSchema, part: &PartData, now: Millis) -> bool {
    let mut deletes = schema.ttls.iter().filter(|ttl| matches!(ttl.effect, Effect::Delete));
    deletes.any(|ttl| part.ttl.get(&ttl.id).is_some_and(|expiry| expiry.last <= now.seconds()))
}

/// What `pick` gives for the TTL under which all rows have expired, and the last of them latest.
fn latest<'a, T>(
    schema: &'a TableSchema,
    expiry: impl Fn(&Ttl) -> Option<Expiry>,
    now: Millis,
    pick: impl Fn(&'a Effect) -> Option<T>,
) -> Option<T> {
    let picked = schema
        .ttls
        .iter()
        .filter_map(|ttl| pick(&ttl.effect).and_then(|picked| Some((expiry(ttl)?.last, picked))));
    picked.filter(|(last, _)| *last <= now.seconds()).max_by_key(|(last, _)| *last).map(|(_, picked)| picked)
}

pub(crate) fn destination<'a>(
    schema: &'a TableSchema,
    policy: &StoragePolicy,
    expiry: impl Fn(&Ttl) -> Option<Expiry>,
    now: Millis,
) -> Option<&'a Destination> {
    latest(schema, expiry, now, |effect| match effect {
        Effect::Move(destination, _) if policy.volume(destination).is_ok() => Some(destination),
        _ => None,
    })
}

/// Of a merge of `parts`. It is empty if no `RECOMPRESS` holds.
pub(crate) fn codec<'a>(schema: &'a TableSchema, parts: &[Part], now: Millis) -> &'a [Expression] {
    let pick =
        |effect: &'a Effect| if let Effect::Recompress(codec) = effect { Some(&codec[..]) } else { None };
    latest(schema, |ttl| expiry_of(ttl, parts), now, pick).unwrap_or_default()
}

fn has_expired_rows(schema: &TableSchema, part: &PartData, now: Millis) -> bool {
    schema.ttls.iter().any(|ttl| {
        let Some(expiry) = part.ttl.get(&ttl.id).filter(|expiry| expiry.due <= now.seconds()) else {
            return false;
        };
        match ttl.effect {
            Effect::Delete | Effect::RollUp(_) | Effect::Reset(_) => {
                !schema.settings.ttl_only_drop_parts || expiry.last <= now.seconds()
            }
            Effect::Recompress(_) | Effect::Move(..) => false,
        }
    })
}

fn needs_codec(schema: &TableSchema, part: &Part, now: Millis) -> bool {
    let wanted = codec(schema, std::slice::from_ref(part), now);
    !wanted.is_empty() && part.data.codec != wanted
}

pub(crate) fn needs_rewrite(schema: &TableSchema, part: &Part, now: Millis) -> bool {
    has_expired_rows(schema, &part.data, now) || needs_codec(schema, part, now)
}

/// As [`needs_rewrite`], but not so soon after the last time that a part would be written again for every row.
pub(crate) fn is_ripe(schema: &TableSchema, part: &Part, now: Millis) -> bool {
    let has_waited = |seconds| {
        part.data.ttl_applied.is_none_or(|applied| now.distance(applied) >= Duration::from_secs(seconds))
    };
    (has_waited(schema.settings.merge_with_ttl_timeout) && has_expired_rows(schema, &part.data, now))
        || (has_waited(schema.settings.merge_with_recompression_ttl_timeout)
            && needs_codec(schema, part, now))
}
