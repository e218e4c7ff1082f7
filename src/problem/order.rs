//! The best running order for the queries on one VM.

use super::price::Load;
use super::{Instance, Micros, Run, Score, Target, Vm};

/// Late queues with unrelated deadlines are ordered exactly up to this many orders of their
/// prefixes, as that problem is NP-hard.
const EXACT_STATES: usize = 1 << 9;

/// Sorts the VM's queue, and returns whether no other order has a smaller penalty.
pub fn arrange(instance: &Instance, vm: &mut Vm) -> bool {
    let vm_type = vm.vm_type;
    let latency = |run: &Run| instance.latency(run.kind, vm_type);
    let Target::Each { deadlines } = &instance.target else {
        vm.sort_by_key(latency);
        return true;
    };
    if vm.queue.windows(2).all(|pair| deadlines[pair[0].kind] == deadlines[pair[1].kind]) {
        vm.sort_by_key(latency);
        return true;
    }
    let given = (exact_work(vm).is_none()).then(|| vm.clone());
    vm.sort_by_key(|run| (instance.due(run.kind), latency(run)));
    if vm.timed(instance).all(|(run, start, latency)| start + latency * run.count as Micros <= instance.due(run.kind)) {
        return true;
    }
    let agreeable = vm.queue.is_sorted_by_key(latency) && vm.queue.is_sorted_by_key(|run| deadlines[run.kind]);
    if agreeable && instance.penalty.charge(0.0, 1.0) == Score::ZERO {
        return true;
    }
    if exact_work(vm).is_some() {
        let tail = vm.queue.split_off(vm.queue.len() - runs_on_time_at_the_end(instance, deadlines, vm));
        *vm = exactly(instance, deadlines, vm);
        vm.queue.extend(tail);
        return true;
    }
    let mut shortest_first = vm.clone();
    shortest_first.sort_by_key(latency);
    for other in [late_ones_last(instance, vm), shortest_first].into_iter().chain(given) {
        if penalty(instance, &other).beats(penalty(instance, vm)) {
            *vm = other;
        }
    }
    false
}

/// The number of states that ordering this queue exactly takes, if that is affordable.
pub fn exact_work(vm: &Vm) -> Option<usize> {
    vm.queue.iter().try_fold(1_usize, |states, run| {
        states.checked_mul(run.count as usize + 1).filter(|&states| states <= EXACT_STATES)
    })
}

/// A query that is on time even if it runs last does best to run last (Elmaghraby, 1968).
fn runs_on_time_at_the_end(instance: &Instance, deadlines: &[Micros], vm: &Vm) -> usize {
    let mut end = vm.end(instance);
    for (passed, run) in vm.queue.iter().rev().enumerate() {
        if end > deadlines[run.kind] {
            return passed;
        }
        end -= instance.latency(run.kind, vm.vm_type) * run.count as Micros;
    }
    vm.queue.len()
}

fn penalty(instance: &Instance, vm: &Vm) -> Score {
    let load = Load::of(instance, vm);
    instance.penalty.charge(load.lateness, load.misses as f64)
}

/// Dynamic programming over how many queries of each run have finished.
fn exactly(instance: &Instance, deadlines: &[Micros], vm: &Vm) -> Vm {
    let mut strides = vec![1];
    for run in &vm.queue {
        strides.push(strides[strides.len() - 1] * (run.count as usize + 1));
    }
    let states = strides[vm.queue.len()];
    let mut clock = vec![instance.vm_types[vm.vm_type].boot_time; states];
    let mut best = vec![(Score::ZERO, 0); states];
    let mut finished = vec![0; vm.queue.len()];
    for state in 1..states {
        // The state's digits count up like an odometer's, which is much faster than dividing.
        for (digit, run) in finished.iter_mut().zip(&vm.queue) {
            *digit = if *digit == run.count { 0 } else { *digit + 1 };
            if *digit > 0 {
                break;
            }
        }
        best[state].0 = Score::WORST;
        for (index, run) in vm.queue.iter().enumerate().filter(|&(index, _)| finished[index] > 0) {
            let before = state - strides[index];
            clock[state] = clock[before] + instance.latency(run.kind, vm.vm_type);
            let lateness = (clock[state] - deadlines[run.kind]).max(0);
            let score = best[before].0 + instance.penalty.charge(lateness as f64, lateness.min(1) as f64);
            if score <= best[state].0 {
                best[state] = (score, index);
            }
        }
    }
    let mut backwards = Vec::new();
    let mut state = states - 1;
    while state > 0 {
        backwards.push(vm.queue[best[state].1].kind);
        state -= strides[best[state].1];
    }
    Vm::holding(vm.vm_type, backwards.into_iter().rev())
}

/// Keeps what is on time in deadline order, and runs the rest afterwards, shortest first.
fn late_ones_last(instance: &Instance, by_deadline: &Vm) -> Vm {
    let vm_type = by_deadline.vm_type;
    let (mut on_time, mut late) = (Vm::new(vm_type), Vm::new(vm_type));
    let mut clock = instance.vm_types[vm_type].boot_time;
    for run in &by_deadline.queue {
        let latency = instance.latency(run.kind, vm_type);
        let fitting = (((instance.due(run.kind) - clock).max(0) / latency) as u64).min(run.count);
        clock += latency * fitting as Micros;
        on_time.push(run.kind, fitting);
        late.push(run.kind, run.count - fitting);
    }
    late.sort_by_key(|run| instance.latency(run.kind, vm_type));
    late.queue.iter().for_each(|run| on_time.push(run.kind, run.count));
    on_time
}
