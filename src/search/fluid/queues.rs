//! A fleet's queues, in a form that can price a small change quickly.
//!
//! A queue runs by deadline, and shortest first among equals. Its late jobs are found by walking back from its end, which
//! under a common deadline takes a step or two.

use std::ops::Range;

use super::draft::{Draft, Job};
use crate::problem::{Instance, Micros, Plan, Target, Vm};

/// A job on a VM of some type.
#[derive(Clone, Copy)]
pub struct Placed {
    pub job: Job,
    rank: Micros,
    latency: Micros,
    due: Micros,
}

impl Placed {
    pub fn order(&self) -> (Micros, Micros) {
        (self.rank, self.latency)
    }
}

pub struct Queue {
    pub vm_type: usize,
    pub jobs: Vec<Placed>,
    /// The queues of its VM's slots, itself among them.
    slots: Range<usize>,
    end: Micros,
    /// Its VM's bill.
    rent: f64,
    /// Its penalties, or under an average goal its sum of response times.
    delay: f64,
}

/// What happens to one queue: the job at a position leaves, and another joins.
#[derive(Clone, Copy)]
pub struct Change {
    pub queue: usize,
    pub leaves: Option<usize>,
    pub joins: Option<Placed>,
}

pub struct Queues<'a> {
    instance: &'a Instance,
    percentile: Micros,
    pub all: Vec<Queue>,
    /// The real cost of a microsecond late, and of a miss.
    rate: f64,
    fee: f64,
    /// What a microsecond late is taken to cost, where that is less.
    stiffness: f64,
    /// No job is late before this.
    first_due: Micros,
    /// Under an average goal, how far the sum of response times is over its budget.
    overdraft: Option<f64>,
    /// In the steps of a meter.
    pub work: usize,
}

impl<'a> Queues<'a> {
    pub fn new(instance: &'a Instance, draft: &Draft) -> Self {
        let first_due = match instance.target {
            Target::Each { .. } => instance.present().map(|kind| instance.due(kind)).min().unwrap_or(0),
            Target::Rank { .. } => draft.percentile,
            Target::Total { .. } => 0,
        };
        let is_missed = matches!(instance.target, Target::Rank { .. }) && draft.percentile > instance.due(0);
        let mut queues = Self {
            instance,
            percentile: draft.percentile,
            all: Vec::new(),
            rate: instance.penalty.charge(1.0, 0.0).or_infinite(),
            fee: if is_missed { 0.0 } else { instance.penalty.charge(0.0, 1.0).money },
            stiffness: 0.0,
            first_due,
            overdraft: matches!(instance.target, Target::Total { .. }).then_some(0.0),
            work: 0,
        };
        for (vm_type, slots) in &draft.vms {
            queues.add_vm(*vm_type, slots);
        }
        queues
    }

    fn add_vm(&mut self, vm_type: usize, jobs: &[Vec<Job>]) {
        let slots = self.all.len()..self.all.len() + jobs.len();
        for jobs in jobs {
            let mut jobs: Vec<Placed> = jobs.iter().filter_map(|&job| self.placed(job, vm_type)).collect();
            jobs.sort_by_key(Placed::order);
            let end = self.instance.vm_types[vm_type].boot_time + jobs.iter().map(|job| job.latency).sum::<Micros>();
            self.all.push(Queue { vm_type, jobs, slots: slots.clone(), end, rent: 0.0, delay: 0.0 });
        }
        let rent = self.rent_after(slots.start, &[]);
        for queue in &mut self.all[slots] {
            queue.rent = rent;
        }
    }

    fn vms(&self) -> impl Iterator<Item = &[Queue]> {
        self.all.chunk_by(|a, b| a.slots == b.slots)
    }

    /// Has an empty VM of each type stand ready for each queue that is late, up to `most`.
    pub fn add_spare_vms(&mut self, most: usize) {
        let wanted = self.all.iter().filter(|queue| queue.delay > 0.0).count().min(most);
        for vm_type in 0..self.instance.types() {
            let of_type: Vec<bool> = self.vms().filter(|vm| vm[0].vm_type == vm_type).map(is_empty).collect();
            let room = self.instance.whole_cap(vm_type) - of_type.len() as u64;
            let lacking = wanted.saturating_sub(of_type.into_iter().filter(|&is_empty| is_empty).count());
            for _ in 0..room.min(lacking as u64) {
                self.add_vm(vm_type, &vec![Vec::new(); self.instance.slots(vm_type) as usize]);
            }
        }
    }

    /// The rent of all the VMs, and the time for which their slots are in use.
    pub fn rent_and_time(&self) -> (f64, f64) {
        (self.vms().map(|vm| vm[0].rent).sum(), self.all.iter().map(|queue| queue.end as f64).sum())
    }

    /// Whether a job may be deferred at will, and not just in place of another.
    pub fn defers_freely(&self) -> bool {
        self.fee > 0.0 && matches!(self.instance.target, Target::Each { .. })
    }

    /// `None` if the type cannot run it.
    pub fn placed(&self, job: Job, vm_type: usize) -> Option<Placed> {
        let due = match self.instance.target {
            Target::Each { .. } => self.instance.due(job.kind),
            Target::Rank { .. } if job.is_deferred => Micros::MAX,
            Target::Rank { .. } => self.percentile,
            Target::Total { .. } => 0,
        };
        let (rank, latency) =
            (if job.is_deferred { Micros::MAX } else { due }, self.instance.latency(job.kind, vm_type));
        self.instance.runs(job.kind, vm_type).then_some(Placed { job, rank, latency, due })
    }

    pub fn set_stiffness(&mut self, stiffness: f64) {
        self.stiffness = stiffness;
        for queue in 0..self.all.len() {
            let unchanged = Change { queue, leaves: None, joins: None };
            self.all[queue].delay = self.delay_after(&unchanged, self.all[queue].end, f64::INFINITY);
        }
        if let Target::Total { budget } = self.instance.reachable {
            self.overdraft = Some(self.all.iter().map(|queue| queue.delay).sum::<f64>() - budget as f64);
        }
    }

    /// The bill of a queue's VM, if these queues were to end at these times.
    fn rent_after(&self, queue: usize, ends: &[(usize, Micros)]) -> f64 {
        let Queue { vm_type, ref slots, .. } = self.all[queue];
        let end_of =
            |slot: usize| ends.iter().find(|&&(changed, _)| changed == slot).map_or(self.all[slot].end, |end| end.1);
        let end = slots.clone().map(end_of).max().unwrap_or(0);
        if end > self.instance.vm_types[vm_type].boot_time { self.instance.whole_bill(vm_type, end) } else { 0.0 }
    }

    fn penalty(&self, lateness: f64, fee: f64) -> f64 {
        if lateness > 0.0 { (self.stiffness * lateness).min(self.rate * lateness + fee) } else { 0.0 }
    }

    fn delay_of(&self, placed: &Placed, finish: Micros) -> f64 {
        if finish <= placed.due {
            return 0.0;
        }
        let lateness = (finish - placed.due) as f64;
        if self.overdraft.is_some() {
            return lateness;
        }
        let fee = if self.fee > 0.0 { self.fee * self.instance.new_miss(placed.job.kind) } else { 0.0 };
        if placed.job.is_deferred { self.rate * lateness + fee } else { self.penalty(lateness, fee) }
    }

    /// The queue's delay after a change that makes it end then. Gives up once that is over `most`.
    fn delay_after(&mut self, change: &Change, end: Micros, most: f64) -> f64 {
        let (mut clock, mut delay, mut joins) = (end, 0.0, change.joins);
        let jobs = &self.all[change.queue].jobs;
        let mut position = jobs.len();
        while clock > self.first_due && delay <= most {
            let next = match joins.take_if(|joins| position == 0 || joins.order() >= jobs[position - 1].order()) {
                Some(joins) => joins,
                None if position == 0 => break,
                None => {
                    position -= 1;
                    if change.leaves == Some(position) {
                        continue;
                    }
                    jobs[position]
                }
            };
            delay += self.delay_of(&next, clock);
            clock -= next.latency;
        }
        self.work += (jobs.len() - position) / 3;
        delay
    }

    /// Makes one change, or two to different queues, if that adds no more than `allowance` to the cost.
    pub fn change_within<const N: usize>(&mut self, changes: [Change; N], mut allowance: f64) {
        let ends = changes.map(|Change { queue, leaves, joins }| {
            let Queue { end, ref jobs, .. } = self.all[queue];
            (queue, end + joins.map_or(0, |job| job.latency) - leaves.map_or(0, |position| jobs[position].latency))
        });
        let (rents, mut most) = (ends.map(|(queue, _)| self.rent_after(queue, &ends)), 0.0);
        for (index, (change, rent)) in changes.iter().zip(rents).enumerate() {
            let queue = &self.all[change.queue];
            if index == 0 || !queue.slots.contains(&changes[0].queue) {
                allowance -= rent - queue.rent;
            }
            most += queue.delay;
            self.work += queue.slots.len() / 3;
        }
        most += match self.overdraft.map(|overdraft| (overdraft, allowance + self.penalty(overdraft, self.fee))) {
            None => allowance,
            Some((_, money)) if money < 0.0 => return,
            Some((overdraft, money)) => (money / self.stiffness).max((money - self.fee) / self.rate) - overdraft,
        };
        let mut delays = [0.0; N];
        for ((change, (_, end)), delay) in changes.iter().zip(ends).zip(&mut delays) {
            *delay = self.delay_after(change, end, most);
            most -= *delay;
            if most < 0.0 {
                return;
            }
        }
        for index in 0..N {
            self.make(changes[index], ends[index].1, rents[index], delays[index]);
        }
    }

    fn make(&mut self, change: Change, end: Micros, rent: f64, delay: f64) {
        for slot in self.all[change.queue].slots.clone() {
            self.all[slot].rent = rent;
        }
        let queue = &mut self.all[change.queue];
        self.overdraft = self.overdraft.map(|overdraft| overdraft + delay - queue.delay);
        (queue.end, queue.delay) = (end, delay);
        if let Some(position) = change.leaves {
            queue.jobs.remove(position);
        }
        if let Some(job) = change.joins {
            queue.jobs.insert(queue.jobs.partition_point(|other| other.order() <= job.order()), job);
        }
        self.work += 4 + queue.jobs.len() / 16;
    }

    pub fn plan(&mut self) -> Plan {
        self.work += 20 * self.instance.queries() as usize;
        let vm = |queue: &Queue| (Vm::holding(queue.vm_type, queue.jobs.iter().map(|placed| placed.job.kind)), 1);
        Plan { vms: self.all.iter().map(vm).collect() }.arranged(self.instance)
    }

    pub fn draft(&self) -> Draft {
        let jobs = |queue: &Queue| queue.jobs.iter().map(|placed| placed.job).collect();
        let vms = self.vms().filter(|vm| !is_empty(vm)).map(|vm| (vm[0].vm_type, vm.iter().map(jobs).collect()));
        Draft { vms: vms.collect(), percentile: self.percentile }
    }
}

fn is_empty(vm: &[Queue]) -> bool {
    vm.iter().all(|queue| queue.jobs.is_empty())
}
