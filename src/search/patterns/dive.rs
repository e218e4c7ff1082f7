//! Turns a fractional solution into plans by diving: it fixes whole VMs, solves the master for what is left, and ends
//! with exact search. Backtracking is limited discrepancy search (Harvey and Ginsberg, 1995), which strays from the
//! first choice only a few times on any path. Sadykov et al. (2019) combine the two in this way.

use super::columns::{Measure, Rows};
use super::master::{Master, Relaxed};
use crate::problem::{Instance, Meter, Plan, Target};
use crate::search::astar::Guide;
use crate::search::remainder::Remainder;
use crate::search::round_robin::RoundRobin;
use crate::search::{Incumbent, first_fit, overflow, small};

const EXACT_QUERIES: u64 = 14;
const EXACT_STEPS: u64 = 40_000;
/// Bounds the recursion; whatever is left by then is placed by first fit.
const MOST_DEPTH: usize = 200;
const WHOLE: f64 = 1e-6;

pub struct Dive<'a> {
    /// The instance that plans are priced by, and its relaxation that the program solves.
    pub instance: &'a Instance,
    pub relaxation: &'a Instance,
    /// What a plan costs beyond its columns.
    pub offset: f64,
    pub master: &'a mut Master,
    pub best: &'a mut Incumbent,
}

#[derive(Clone)]
struct Settled {
    rows: Rows,
    plan: Plan,
    tails: Vec<u64>,
    cost: f64,
    depth: usize,
}

impl Dive<'_> {
    /// Rounds the cover without solving another program.
    pub fn round(&mut self, rows: &Rows, relaxed: &Relaxed, meter: &mut Meter) {
        if let Target::Total { .. } = self.instance.target {
            return self.deal_out(relaxed, meter);
        }
        let mut settled = self.start(rows);
        self.settle_whole(&mut settled, relaxed, 0);
        self.finish(&settled, meter);
    }

    pub fn run(&mut self, rows: &Rows, basis: &[usize], discrepancies: usize, meter: &mut Meter) {
        self.descend(self.start(rows), basis, &[], discrepancies, meter);
    }

    fn start(&self, rows: &Rows) -> Settled {
        Settled {
            rows: rows.clone(),
            plan: Plan::default(),
            tails: vec![0; self.instance.kinds()],
            cost: 0.0,
            depth: 0,
        }
    }

    fn cutoff(&self, settled: &Settled) -> f64 {
        self.best.score.money - self.offset - settled.cost
    }

    fn descend(
        &mut self,
        settled: Settled,
        basis: &[usize],
        barred: &[usize],
        discrepancies: usize,
        meter: &mut Meter,
    ) {
        let left: u64 = settled.rows.demand(self.instance.kinds()).iter().sum();
        if left <= EXACT_QUERIES || meter.is_spent() || settled.depth >= MOST_DEPTH {
            return self.finish(&settled, meter);
        }
        let relaxed = self.master.solve(self.relaxation, &settled.rows, basis, self.cutoff(&settled), meter);
        if relaxed.bound >= self.cutoff(&settled) - self.master.gap {
            return;
        }
        let mut choices = Vec::new();
        for held_back in [0, 1] {
            let mut next = settled.clone();
            if self.settle_whole(&mut next, &relaxed, held_back) && (held_back == 0 || !next.plan.vms.is_empty()) {
                choices.push((next, None));
            }
        }
        let is_pattern = |column: usize| {
            !self.master.pool.columns[column].is_tail && !self.master.pool.columns[column].vm.queue.is_empty()
        };
        let mut largest: Vec<_> =
            relaxed.used.iter().filter(|(column, _)| is_pattern(*column) && !barred.contains(column)).collect();
        largest.sort_by(|a, b| b.1.total_cmp(&a.1));
        for &&(column, _) in largest.iter().take(discrepancies + 1) {
            let mut next = settled.clone();
            self.settle(&mut next, column, 1);
            choices.push((next, Some(column)));
        }
        if choices.is_empty() {
            return self.finish(&settled, meter);
        }
        let mut barred = barred.to_vec();
        for (discrepancy, (next, column)) in choices.into_iter().take(discrepancies + 1).enumerate() {
            if discrepancy > 0 && (meter.is_spent() || relaxed.bound >= self.cutoff(&settled) - self.master.gap) {
                return;
            }
            self.descend(
                Settled { depth: next.depth + 1, ..next },
                &relaxed.basis,
                &barred,
                discrepancies - discrepancy,
                meter,
            );
            barred.extend(column);
        }
    }

    /// Settles the whole part of each amount, less `held_back`. Says whether there was any.
    fn settle_whole(&self, settled: &mut Settled, relaxed: &Relaxed, held_back: u64) -> bool {
        let whole = |&(column, amount): &(usize, f64)| {
            self.settle(settled, column, ((amount + WHOLE) as u64).saturating_sub(held_back))
        };
        relaxed.used.iter().map(whole).filter(|&any| any).count() > 0
    }

    fn settle(&self, settled: &mut Settled, column: usize, copies: u64) -> bool {
        let column = &self.master.pool.columns[column];
        let wanted = column.held.iter().map(|run| settled.rows.0[run.kind].need.round() as u64 / run.count).min();
        let vm_type = column.vm.vm_type;
        let allowed = self.instance.vm_types[vm_type].cap() - settled.plan.vms_by_type(self.instance.types())[vm_type];
        let copies = copies.min(wanted.unwrap_or(0)).min(if column.is_tail { u64::MAX } else { allowed });
        if copies == 0 {
            return false;
        }
        settled.rows.settle(self.relaxation, column, copies);
        settled.cost += column.cost * copies as f64;
        match column.is_tail {
            true => settled.tails[column.vm.queue[0].kind] += copies,
            false => settled.plan.vms.push((column.vm.clone(), copies)),
        }
        true
    }

    /// Plans whatever is not settled, and offers the result.
    fn finish(&mut self, settled: &Settled, meter: &mut Meter) {
        let instance = self.instance;
        let mut left = settled.rows.demand(instance.kinds());
        let mut plan = settled.plan.clone();
        let queries: u64 = left.iter().sum();
        let rest = Remainder::new(instance, &plan, &left, self.relaxation.due(0), settled.tails.iter().sum());
        if let Some(rest) = rest.filter(|_| queries > 0) {
            let found = match queries <= 2 * EXACT_QUERIES {
                true => meter
                    .within(EXACT_STEPS, |meter| small::solve(&rest.instance, None, Guide::default(), meter).0.plan),
                false => first_fit::start(&rest.instance),
            };
            plan = rest.join(plan, &found);
            left.fill(0);
        }
        meter.spend(10 * queries as usize + 40 * plan.vms.len() * instance.kinds().min(20));
        self.best.offer(instance, overflow::complete(instance, plan, &left, &settled.tails));
    }

    /// For an average goal only each type's share of the queries matters, so round those.
    fn deal_out(&mut self, relaxed: &Relaxed, meter: &mut Meter) {
        let instance = self.instance;
        let measure = |measure| relaxed.measure(self.relaxation, &self.master.pool, measure);
        let mut deal = RoundRobin::new(instance);
        for vm_type in 0..instance.types() {
            deal.vms[vm_type] = measure(Measure::Vms(Some(vm_type))).round() as u64;
        }
        for kind in instance.present() {
            let mut shares: Vec<(usize, f64)> = instance
                .types_running(kind)
                .map(|vm_type| (vm_type, measure(Measure::Placed { kind, vm_type })))
                .collect();
            shares.sort_by(|a, b| a.1.total_cmp(&b.1));
            let mut left = instance.counts[kind];
            for (position, &(vm_type, share)) in shares.iter().enumerate() {
                let count = if position + 1 == shares.len() { left } else { (share.round() as u64).min(left) };
                deal.counts[vm_type][kind] = count;
                left -= count;
            }
        }
        let plan = meter.within(meter.left() / 16, |meter| deal.improved(meter));
        self.best.offer(instance, plan);
    }
}
