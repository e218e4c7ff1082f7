//! Rents other VMs for the slots that suit theirs worst.
//!
//! Those are a type's shortest slots, which leave its last VM part empty, and its longest, which
//! hold a VM after the others have ended. Their queries are dealt to a few VMs of each type in turn.

use super::deal::{deal, fill, longest_first};
use super::level;
use crate::problem::{Billing, Instance, Meter, Micros, Plan, price};
use crate::search::Incumbent;

/// Of the refits that promise a gain, this many of the best are levelled before the search gives up.
const REFITS_LEVELLED: usize = 6;

/// Stops early once the plan costs no more than `enough`.
pub fn improve(instance: &Instance, best: &mut Incumbent, enough: f64, meter: &mut Meter) {
    let by_slot = instance.clone().billed(Billing::BySlotInWholeVms);
    while !meter.is_spent() && !best.costs_at_most(instance, enough) {
        let mut refits = Vec::new();
        for vm_type in 0..instance.types() {
            for (taken, kept) in misfits(instance, &best.plan, vm_type) {
                for plan in replacements(instance, &taken, &kept, meter) {
                    // Levelling can at best remove all idle time, so a refit's score lies between these.
                    let (least, most) = (price(&by_slot, &plan).score, price(instance, &plan).score);
                    if least.beats(best.score) {
                        refits.push((least + most, plan));
                    }
                }
            }
        }
        refits.sort_by(|a, b| a.0.total_cmp(&b.0));
        refits.dedup_by_key(|(promise, _)| *promise);
        let has_gained = refits.into_iter().take(REFITS_LEVELLED).any(|(_, plan)| {
            let mut refit = Incumbent::new(instance, fill(instance, plan));
            level::improve(instance, &mut refit, enough, meter);
            best.offer(instance, refit.plan)
        });
        if !has_gained {
            return;
        }
    }
}

/// Ways to take slots of a type out of the plan: those, and what is left.
fn misfits(instance: &Instance, plan: &Plan, vm_type: usize) -> Vec<(Plan, Plan)> {
    let (mut slots, others): (Vec<_>, Vec<_>) = plan.vms.iter().cloned().partition(|(vm, _)| vm.vm_type == vm_type);
    let (count, width) = (slots.iter().map(|(_, copies)| copies).sum::<u64>(), instance.slots(vm_type));
    if count == 0 {
        return Vec::new();
    }
    let in_last_vm = (count - 1) % width + 1;
    let shortest = [in_last_vm, in_last_vm + width, count];
    let longest = [1, width / 4, width / 2, in_last_vm, width];
    slots.sort_by_key(|(vm, _)| vm.end(instance));
    let mut ways = Vec::new();
    for mut sizes in [shortest.to_vec(), longest.to_vec()] {
        sizes.retain(|size| (1..=count).contains(size));
        sizes.sort_unstable();
        sizes.dedup();
        for mut wanted in sizes {
            let (mut taken, mut kept) = (Plan::default(), Plan { vms: others.clone() });
            for (vm, copies) in &slots {
                let part = wanted.min(*copies);
                wanted -= part;
                taken.vms.extend((part > 0).then(|| (vm.clone(), part)));
                kept.vms.extend((part < *copies).then(|| (vm.clone(), copies - part)));
            }
            ways.push((taken, kept));
        }
        slots.reverse();
    }
    ways
}

/// `kept`, with the queries of `taken` on about as many slots of some type as their work needs.
fn replacements(instance: &Instance, taken: &Plan, kept: &Plan, meter: &mut Meter) -> Vec<Plan> {
    let queries: u64 = taken.vms.iter().map(|(vm, copies)| vm.queries() * copies).sum();
    let steps = 10 * queries as usize + 20 * kept.vms.iter().map(|(vm, _)| 2 + vm.queue.len()).sum::<usize>();
    if steps as u64 > meter.left() / 8 {
        return Vec::new();
    }
    let mut starts: Vec<(Micros, usize)> = Vec::new();
    for vm in taken.each_vm() {
        for (run, first, latency) in vm.timed(instance) {
            starts.extend((0..run.count as Micros).map(|before| (first + before * latency, run.kind)));
        }
    }
    starts.sort_unstable();
    let in_order: Vec<usize> = starts.into_iter().map(|(_, kind)| kind).collect();
    let work = |vm_type: usize| in_order.iter().map(|&kind| instance.latency(kind, vm_type) as f64).sum::<f64>();
    let (rented, mut plans) = (kept.vms_by_type(instance.types()), Vec::new());
    for vm_type in (0..instance.types()).filter(|&vm_type| in_order.iter().all(|&kind| instance.runs(kind, vm_type))) {
        let needed = taken.vm_count() as f64 * work(vm_type) / work(taken.vms[0].0.vm_type);
        let by_length = longest_first(instance, vm_type, &in_order);
        for slots in slot_counts(instance, vm_type, rented[vm_type], (needed as u64).min(queries)) {
            for kinds in [&in_order, &by_length] {
                if meter.is_spent() {
                    return plans;
                }
                meter.spend(steps);
                let dealt: Plan = deal(instance, vm_type, slots, kinds).into_iter().collect();
                plans.push(Plan { vms: kept.vms.iter().cloned().chain(dealt.vms).collect() });
            }
        }
    }
    plans
}

/// Numbers of slots near `needed` that make whole VMs with the `rented` ones.
fn slot_counts(instance: &Instance, vm_type: usize, rented: u64, needed: u64) -> impl Iterator<Item = u64> {
    let (width, cap) = (instance.slots(vm_type), instance.whole_cap(vm_type));
    let vms = (rented + needed.max(1)).div_ceil(width).min(cap);
    (vms.saturating_sub(1)..=(vms + 1).min(cap))
        .map(move |vms| (vms * width).saturating_sub(rented))
        .filter(|&slots| slots > 0)
}
