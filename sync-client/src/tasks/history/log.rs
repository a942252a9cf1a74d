//! The two histories as one list of runs.

use crate::event::PastRun;
use crate::run::ends::Ends;
use replica::{Kept, Record, Run};
use state::{Problem, RelPath, Side, Sides};
use std::collections::BTreeMap;

/// What all runs, or the one named, did at and below `path`, oldest first.
pub(super) async fn read(
    ends: &mut Ends<'_>,
    run: Option<&str>,
    path: &RelPath,
) -> Result<Vec<PastRun>, Problem> {
    let mut local = Vec::new();
    let collect = async |record| {
        local.push(record);
        Ok(())
    };
    ends.local.records(run, path, collect).await?;
    Ok(merged(Sides([local, ends.remote.records(run, path).await?])))
}

/// The runs of each history, oldest first, with their totals.
pub(super) async fn runs(ends: &mut Ends<'_>) -> Result<Sides<Vec<Run>>, Problem> {
    Ok(Sides([ends.local.runs().await?, ends.remote.runs().await?]))
}

/// Each side's order stands. Between the sides the runs of one pair go by their numbers, and only
/// the rest by the two clocks.
fn merged(records: Sides<Vec<Record>>) -> Vec<PastRun> {
    let mut queues = Sides(records.0.map(|records| records.into_iter().peekable()));
    let (mut runs, mut places) = (Vec::<PastRun>::new(), BTreeMap::<String, usize>::new());
    loop {
        let side = match queues.0.each_mut().map(|queue| queue.peek()) {
            [Some(local), Some(remote)] if comes_before(&remote.kept, &local.kept) => Side::Remote,
            [Some(_), _] => Side::Local,
            _ => Side::Remote,
        };
        let Some(record) = queues[side].next() else { return runs };
        let place = *places.entry(record.kept.run.clone()).or_insert_with(|| {
            runs.push(PastRun { id: record.kept.run.clone(), time: record.kept.time, records: Vec::new() });
            runs.len() - 1
        });
        runs[place].records.push((side, record));
    }
}

fn comes_before(one: &Kept, other: &Kept) -> bool {
    match Run::pair_and_number(&one.run).zip(Run::pair_and_number(&other.run)) {
        Some(((pair, number), (other_pair, other_number))) if pair == other_pair => number < other_number,
        _ => one.time < other.time,
    }
}
