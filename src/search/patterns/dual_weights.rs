//! Lower bounds on the number of VMs that hold for every workload of the same kinds, so that a
//! few linear programs sharpen A* on thousands of samples.

use super::columns::Rows;
use super::knapsack::{Knapsack, Lateness, NetBill};
use super::master::{Master, Termination};
use crate::problem::{Instance, Meter, Micros, Penalty, Target, VmType};
use crate::search::astar::Weights;
use crate::search::first_fit;

const MOST_KINDS: usize = 24;
/// More of a kind than a VM in a sample can hold.
const PLENTY: u64 = 100;

/// One set for each mix. Empty unless there is one VM type and deadlines differ, as elsewhere
/// the plain heuristic is nearly as good.
pub fn dual_weights(like: &Instance, mixes: impl Iterator<Item = Vec<u64>>, meter: &mut Meter) -> Weights {
    let kinds = 0..like.kinds();
    let deadlines: Vec<Micros> = kinds.clone().map(|kind| like.due(kind)).collect();
    if like.types() > 1 || like.kinds() > MOST_KINDS || deadlines.iter().all(|&due| due == deadlines[0]) {
        return Weights::default();
    }
    let unit_vm = VmType { boot_time: like.vm_types[0].boot_time, ..VmType::new("", 0.0, 1.0) };
    let latencies = kinds.map(|kind| like.latency(kind, 0)).collect();
    let plenty = vec![PLENTY; like.kinds()];
    let base = Instance::new([unit_vm].into(), latencies, plenty.clone(), Target::Each { deadlines }, Penalty::HARD);
    let mut sets: Vec<Vec<f64>> = Vec::new();
    for mix in mixes {
        let instance = base.with(mix.iter().map(|count| 10 * count + 1).collect(), base.target.clone());
        let known = first_fit::start(&instance);
        let mut master = Master::new(&instance, &known);
        master.termination = Termination::Optimal;
        let basis = master.seed(&instance, &known);
        let duals = master.solve(&instance, &Rows::of(&instance, 1.0), &basis, f64::MAX, meter).duals;
        if meter.is_spent() {
            break;
        }
        let knapsack = Knapsack {
            instance: &base,
            vm_type: 0,
            values: &duals,
            demand: &plenty,
            bill: NetBill::new(&base.vm_types[0], 0.0),
            least_profit: 0.0,
        };
        let heaviest = 1.0 + knapsack.best_queue(Lateness::Forbidden, 1024, meter).most_profit + 1e-9;
        let weights: Vec<f64> = duals.iter().map(|price| price / heaviest).collect();
        if !sets.iter().any(|set| set.iter().zip(&weights).all(|(old, new)| old + 1e-6 >= *new)) {
            sets.push(weights);
        }
    }
    Weights(sets)
}
