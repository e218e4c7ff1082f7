//! A fleet that never changes its size, and runs jobs in the order that they become ready.

use std::ops::{Range, RangeInclusive};

use crate::online::autoscale::Reason;
use crate::online::sim::{Dependencies, Execution, Record, Rental};
use crate::problem::{Arrival, Catalog, Control, Micros, NEVER, Price, Result, Score, Timeline, timeline};

/// Where cost hardly depends on size, as for one burst, bounds rule little out, and every size is nearly as good.
const MOST_SIZES_TRIED: usize = 100;

/// `homes` gives each template's type, and `sizes` each type's VMs. They are all requested at `from`, and
/// released when the last job ends.
pub fn run_fixed(catalog: &Catalog, arrivals: &[Arrival], homes: &[usize], sizes: &[usize], from: Micros) -> Record {
    let (mut vms, mut timelines) = (Vec::new(), Vec::new());
    for (vm_type, terms) in catalog.vm_types.iter().enumerate() {
        let (first, mut timeline) = (vms.len(), Timeline::default());
        for _ in 0..sizes[vm_type] {
            timeline.add_vm(from, std::iter::repeat_n(from + terms.lead_time(), terms.slots as usize));
            vms.push(Rental { vm_type, reason: Reason::Backlog, requested: from, released: from, runs: Vec::new() });
        }
        timelines.push((first, timeline));
    }
    let mut dependencies = Dependencies::new(arrivals.iter().map(|arrival| arrival.after.as_slice()));
    let mut ready_at: Vec<Micros> = arrivals.iter().map(Arrival::release).collect();
    for (query, arrival) in arrivals.iter().enumerate() {
        dependencies.submit(query, arrival.release(), &arrival.after);
    }
    let mut end = from;
    while let Some(query) = dependencies.take_released(NEVER) {
        let vm_type = homes[arrivals[query].kind.template];
        let (first, timeline) = &mut timelines[vm_type];
        let booking = timeline.run(ready_at[query], arrivals[query].actual.latency(catalog, vm_type));
        let timeline::Booking { vm, slot, start, finish } = booking.expect("each home has a VM");
        vms[*first + vm].runs.push(Execution { query, slot, start, finish });
        end = end.max(finish);
        for &child in dependencies.children(query) {
            ready_at[child] = ready_at[child].max(finish);
        }
        for (child, _) in dependencies.finish(query) {
            dependencies.release_at(child, ready_at[child]);
        }
    }
    for vm in &mut vms {
        vm.released = end;
    }
    Record { vms, placements: arrivals.len() as u64 }
}

/// The size with the best score, by branch and bound. A larger fleet makes no query later, so no size in a range can
/// beat the lateness of one above it together with the `least_rent` of the smallest, given that one's price.
pub fn best_fixed_size(
    sizes: RangeInclusive<usize>,
    price_of: impl Fn(usize) -> Price,
    least_rent: impl Fn(usize, &Price) -> f64,
    control: &Control,
) -> Result<usize> {
    let bound = |(open, above): &(Range<usize>, Price)| Score {
        money: above.penalty + least_rent(open.start, above),
        ..above.score
    };
    let largest = price_of(*sizes.end());
    let (mut best, mut ranges) = ((largest.score, *sizes.end()), vec![(*sizes.start()..*sizes.end(), largest)]);
    let is_better = |(score, size): (Score, usize), best: (Score, usize)| {
        score.beats(best.0) || (size < best.1 && !best.0.beats(score))
    };
    for _ in 0..MOST_SIZES_TRIED {
        control.check()?;
        ranges.retain(|range| !range.0.is_empty() && is_better((bound(range), range.0.start), best));
        ranges.sort_by(|a, b| bound(b).total_cmp(&bound(a)));
        let Some((open, above)) = ranges.pop() else { break };
        let middle = open.start.midpoint(open.end);
        let found = price_of(middle);
        if is_better((found.score, middle), best) {
            best = (found.score, middle);
        }
        ranges.extend([(middle + 1..open.end, above), (open.start..middle, found)]);
    }
    Ok(best.1)
}
