//! The streams of a grouping: of a first stage by itself, of one partition by itself, and of both stages at once.

use std::sync::Arc;

use datafusion::arrow::array::ArrayRef;
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateOutputMode};
use futures::future::{BoxFuture, Shared, try_join_all};
use futures::stream::{self, BoxStream};
use futures::{FutureExt, StreamExt, TryStreamExt};
use parking_lot::Mutex;

use super::chunk::Split;
use super::finish::Finisher;
use super::first::FirstStage;
use super::gather::{Gathered, Gatherer, Setting, Share};
use super::limit::GroupLimit;
use crate::error::{Error, Result};
use crate::tasks::spawn;

/// Each item is the columns of some groups.
pub(super) type Groups = BoxStream<'static, Result<Vec<ArrayRef>>>;

/// It gives, for each partition of the output, the share of each thread. Dropping all its clones stops those.
pub(super) type Exchange = Shared<BoxFuture<'static, Result<Arc<Mutex<Vec<Vec<Share>>>>>>>;

/// It gives out its groups when it is refused memory, since another stage will merge them.
pub(super) fn first_stage(setting: Setting, partition: usize) -> Result<Groups> {
    let input = setting.plan.input().execute(partition, Arc::clone(&setting.context))?.fuse();
    let start = (input, FirstStage::new(&setting.plan)?, setting.reservation(true), setting.elapsed);
    let groups = stream::try_unfold(start, |(mut input, mut first, memory, elapsed)| async move {
        let mut states = None;
        while states.is_none()
            && let Some(rows) = input.try_next().await?
        {
            let _timer = elapsed.timer();
            states = first.add(&rows)?;
            if memory.try_resize(first.bytes()).is_err() && states.is_none() {
                states = first.take(AggregateOutputMode::Partial)?;
                memory.free();
            }
        }
        let states = if states.is_some() { states } else { first.take(AggregateOutputMode::Partial)? };
        Ok::<_, Error>(states.map(|states| (states, (input, first, memory, elapsed))))
    });
    Ok(groups.boxed())
}

fn finished(setting: Setting, shares: Vec<Share>, split: Split) -> Result<Groups> {
    let next =
        |mut finisher: Finisher| async move { Ok(finisher.next().await?.map(|groups| (groups, finisher))) };
    Ok(stream::try_unfold(Finisher::new(setting, shares, split)?, next).boxed())
}

/// For a partition that has all the rows of its keys.
pub(super) fn alone(setting: Setting, limit: Option<usize>) -> Groups {
    let gathered = async move {
        let (split, limit) = (Split::among(1), limit.map(GroupLimit::new));
        match Gatherer::new(&setting, split).read(&setting.plan, limit.as_ref(), true).await? {
            Gathered::Groups(groups, memory) => {
                Ok(stream::iter([Ok(groups)]).inspect(move |_| _ = memory.size()).boxed())
            }
            Gathered::Shares(shares) => finished(setting, shares, split),
        }
    };
    stream::once(gathered).try_flatten().boxed()
}

/// Once it is polled, a task for each of `threads` reads that partition of the input of `first`.
pub(super) fn exchange(
    first: &Arc<AggregateExec>,
    threads: Vec<Setting>,
    partitions: usize,
    limit: Option<usize>,
) -> Exchange {
    let (first, limit) = (Arc::clone(first), Arc::new(limit.map(GroupLimit::new)));
    let gather = move |setting: Setting| {
        let (first, limit) = (Arc::clone(&first), Arc::clone(&limit));
        spawn(async move {
            Gatherer::new(&setting, Split::among(partitions)).read(&first, (*limit).as_ref(), false).await
        })
    };
    let all = async move {
        let mut shares = Vec::from_iter((0..partitions).map(|_| vec![]));
        for gathered in try_join_all(threads.into_iter().map(gather)).await? {
            if let Gathered::Shares(own) = gathered {
                shares.iter_mut().zip(own).for_each(|(all, share)| all.push(share));
            }
        }
        Ok(Arc::new(Mutex::new(shares)))
    };
    all.boxed().shared()
}

pub(super) fn exchanged(exchange: Exchange, setting: Setting, partition: usize) -> Groups {
    let gathered = async move {
        let all = exchange.await?;
        let (shares, partitions) = {
            let mut all = all.lock();
            (std::mem::take(&mut all[partition]), all.len())
        };
        finished(setting, shares, Split::among(partitions))
    };
    stream::once(gathered).try_flatten().boxed()
}
