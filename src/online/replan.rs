//! Planning arrivals together with the queries that wait near the ends of a few VMs' queues.

use super::fleet::Phase;
use super::ledger::Allowance;
use super::window::{Job, Slot, Window};
use super::{Decision, Output, QueryId, Scheduler, VmId};
use crate::learn::policy::walk_onto;
use crate::learn::tree::Action;
use crate::problem::duration::scale;
use crate::problem::{Control, Micros, NEVER, SECOND};

const WINDOW_VMS: usize = 12;
const WINDOW_QUERIES: usize = 28;

impl Scheduler {
    fn is_small(&self) -> bool {
        self.fleet.size() <= WINDOW_VMS && self.fleet.queued <= WINDOW_QUERIES
    }

    fn ends_late(&self, id: VmId, now: Micros) -> bool {
        let machine = self.fleet.machine(id);
        let last = machine.queue.last_key_value().map(|(_, query)| &self.fleet.queries[query]);
        last.is_some_and(|query| machine.tail(now) - query.arrival > self.deadlines[query.class.template])
    }

    /// Whether what happened to the VM is worth a window.
    pub(super) fn wants_replan(&self, id: VmId, now: Micros) -> bool {
        self.fleet.get(id).is_some_and(|machine| {
            let is_due = machine.phase == Phase::Deferred && !machine.queue.is_empty();
            is_due
                || (!machine.pinned
                    && self.fleet.queued > 0
                    && (self.is_small() || machine.queue.is_empty() || self.ends_late(id, now)))
        })
    }

    /// The focus, then by turns for each type: VMs that are free soonest, that are yet to be
    /// requested, and that end last.
    fn choose_vms(&self, focus: &[VmId], now: Micros) -> Vec<VmId> {
        let mut chosen = focus.to_vec();
        for rank in 0..WINDOW_VMS {
            for (by_tail, unready) in self.fleet.by_tail.iter().zip(&self.fleet.unready) {
                let deferred = unready.iter().nth_back(rank).filter(|(requested, _)| *requested > now);
                for &(_, id) in
                    [by_tail.iter().nth(rank), deferred, by_tail.iter().nth_back(rank)].into_iter().flatten()
                {
                    if (rank == 0 || chosen.len() < WINDOW_VMS)
                        && !chosen.contains(&id)
                        && !self.fleet.machine(id).pinned
                    {
                        chosen.push(id);
                    }
                }
            }
        }
        chosen
    }

    fn job(&self, id: QueryId, home: Option<usize>) -> Job {
        let query = &self.fleet.queries[&id];
        let latencies = (0..self.fleet.rented.len()).map(|vm_type| self.latency(query.class, vm_type)).collect();
        Job { id, arrival: query.arrival, deadline: self.deadlines[query.class.template], latencies, home }
    }

    fn new_slot(&self, vm_type: usize, is_deferred: bool, now: Micros) -> Slot {
        let (vm, boot) = (&self.catalog().vm_types[vm_type], self.boot(vm_type));
        Slot {
            vm: None,
            vm_type,
            free_at: now + boot,
            paid_until: now + vm.min_billed,
            price_per_micro: vm.price_per_micro(),
            opening_cost: vm.bill(boot),
            is_deferred,
            jobs: Vec::new(),
        }
    }

    fn active_vms(&self, now: Micros) -> usize {
        self.fleet.size()
            - self.fleet.unready.iter().map(|unready| unready.range((now + 1, VmId::MIN)..).count()).sum::<usize>()
    }

    fn may_defer(&self, slack: Micros, others: usize, now: Micros) -> Micros {
        if self.options.refines && self.options.patience > 0.0 {
            self.demand.useful_delay(others, slack, now)
        } else {
            0
        }
    }

    /// Takes the last queries of these VMs off them. Also returns each job's old position and start.
    fn open_window(&mut self, arrivals: &[QueryId], vms: &[VmId], now: Micros) -> (Window, Vec<Option<(i64, Micros)>>) {
        let mut taken = vec![0; vms.len()];
        let mut room = WINDOW_QUERIES;
        for round in 0..WINDOW_QUERIES {
            for (taken, _) in taken.iter_mut().zip(vms).filter(|(_, id)| self.fleet.machine(**id).queue.len() > round) {
                *taken += usize::from(room > 0);
                room = room.saturating_sub(1);
            }
        }
        let longest_deadline = self.deadlines.iter().copied().max().unwrap_or(0);
        let defers = self.may_defer(longest_deadline, self.active_vms(now), now) > 0;
        let (mut jobs, mut slots, mut announced) = (Vec::new(), Vec::new(), Vec::new());
        for (&id, taken) in vms.iter().zip(taken) {
            let ends: Vec<(i64, QueryId)> = self
                .fleet
                .machine(id)
                .queue
                .iter()
                .rev()
                .take(taken)
                .map(|(&position, &query)| (position, query))
                .collect();
            let first = jobs.len();
            for &(position, query) in ends.iter().rev() {
                announced.push(Some((position, self.fleet.queries[&query].announced)));
                self.unplace(query);
                jobs.push(self.job(query, Some(slots.len())));
            }
            let machine = self.fleet.machine(id);
            let new = Slot {
                vm: Some(id),
                jobs: (first..jobs.len()).collect(),
                ..self.new_slot(machine.vm_type, defers, now)
            };
            slots.push(match machine.phase {
                Phase::Deferred if machine.queue.is_empty() => new,
                Phase::Deferred => Slot { free_at: new.free_at + machine.queued_time(), opening_cost: 0.0, ..new },
                _ => {
                    let paid_until = new.paid_until - now + machine.requested;
                    Slot { free_at: machine.tail(now), paid_until, opening_cost: 0.0, is_deferred: false, ..new }
                }
            });
        }
        jobs.extend(arrivals.iter().map(|&id| self.job(id, None)));
        announced.resize(jobs.len(), None);

        // While a VM is overdue, asking for more to rescue its queries is unlikely to help.
        let is_overdue = |vm_type: usize| {
            self.fleet.unready[vm_type].first().is_some_and(|(requested, _)| requested + self.boot(vm_type) < now)
        };
        let spare = |vm_type| {
            let most = if is_overdue(vm_type) { arrivals.len() as u64 } else { u64::MAX };
            // A type that failed to boot is expected to waste a time-out again, so others get a turn.
            let (slot, failures) = (self.new_slot(vm_type, defers, now), f64::from(self.distrust(vm_type, now)));
            let wasted = scale(self.options.boot_timeout, failures);
            let opening_cost = slot.opening_cost * (1.0 + failures) + slot.price_per_micro * wasted as f64;
            (Slot { free_at: slot.free_at + wasted, opening_cost, ..slot }, self.may_rent(vm_type).min(most))
        };
        let spares = (0..self.fleet.rented.len()).map(spare).collect();
        let (allowance, penalty) = (self.ledger.allowance(jobs.len()), self.model.goal.penalty());
        let penalty = if let Allowance::ResponseSum(_) = allowance {
            penalty.on_sum_of(self.ledger.queries(jobs.len()))
        } else {
            penalty
        };
        let mut window = Window::new(jobs, slots, spares, allowance, penalty);
        window.cushion = self.ledger.cushion();
        (window, announced)
    }

    /// Returns the VMs that it looked at.
    pub(super) fn replan(
        &mut self,
        arrivals: &[QueryId],
        focus: &[VmId],
        now: Micros,
        output: &mut Output,
    ) -> Vec<VmId> {
        let vms = self.choose_vms(focus, now);
        let (mut window, announced) = self.open_window(arrivals, &vms, now);
        let before = window.arrangement();
        for job in window.jobs.len() - arrivals.len()..window.jobs.len() {
            if !window.insert(job) {
                self.pass_over(window.jobs[job].id);
            }
        }
        if self.options.refines {
            window.improve();
        }
        // The tree has a say where VMs are to be rented; alone, it decides at every arrival.
        let rents = window.slots.iter().any(|slot| slot.vm.is_none() && !slot.jobs.is_empty());
        let asks_tree = if self.options.refines { rents && window.jobs.len() > 1 } else { !arrivals.is_empty() };
        if asks_tree {
            let (rival, score) = (window.arrangement(), window.score());
            self.follow_tree(&mut window, now);
            if self.options.refines {
                window.improve();
                if !window.score().beats(score) {
                    window.restore(&rival);
                }
            }
        }
        let has_changed = before.iter().zip(&window.slots).any(|(jobs, slot)| *jobs != slot.jobs);
        let mut looked_at = self.apply(&window, &announced, now, output);
        if has_changed && !self.is_small() {
            self.touched.extend(focus.iter().filter(|&&id| self.ends_late(id, now)).collect::<Vec<_>>());
        }
        looked_at.extend(vms);
        looked_at
    }

    /// Places all the window's jobs as the model for their wait would, reusing rented VMs.
    fn follow_tree(&mut self, window: &mut Window, now: Micros) {
        let mut jobs: Vec<usize> = window.slots.iter().flat_map(|slot| slot.jobs.iter().copied()).collect();
        jobs.sort_unstable();
        let waiting = self.waiting(&jobs.iter().map(|&job| window.jobs[job].id).collect::<Vec<_>>(), now);
        let (grouped, tree) = self.for_tree(&waiting);
        window.restore(&[]);

        let mut unused: Vec<usize> = (0..window.slots.len()).filter(|&slot| window.slots[slot].vm.is_some()).collect();
        unused.sort_by_key(|&slot| (window.slots[slot].opening_cost > 0.0, window.slots[slot].free_at));
        let (mut reused, mut decisions) = (Vec::new(), Vec::new());
        let reuse = |vm_type: usize, latest: Micros| {
            let usable =
                |&slot: &usize| window.slots[slot].vm_type == vm_type && window.slots[slot].free_at - now <= latest;
            let slot = unused.iter().position(usable).map(|index| unused.remove(index));
            reused.push(slot);
            slot.map(|slot| window.slots[slot].free_at - now)
        };
        walk_onto(tree, &grouped, &Control::new(1), reuse, |decision| decisions.push(decision));

        let (mut members, mut reused, mut slot) = (waiting.members, reused.into_iter(), None);
        for decision in decisions {
            match (decision.action, decision.class) {
                (Action::Rent(vm_type), _) => slot = reused.next().flatten().or(window.spare(vm_type)),
                (_, class) => {
                    if let Some((slot, member)) = slot.and_then(|slot| Some((slot, members[class?].pop()?))) {
                        window.set_jobs(slot, [&window.slots[slot].jobs[..], &[jobs[member]]].concat());
                    }
                }
            }
        }
        for member in members.into_iter().flatten() {
            window.insert(jobs[member]);
        }
    }

    /// When to request a slot's VM: as late as leaves its queries a reserve, if waiting pays.
    fn request_time(&self, window: &Window, slot: &Slot, others: usize, now: Micros) -> Micros {
        let vm = &self.catalog().vm_types[slot.vm_type];
        let (mut finish, mut slack, boot) = (slot.free_at, NEVER, self.boot(slot.vm_type));
        for job in slot.jobs.iter().map(|&job| &window.jobs[job]) {
            finish += job.latencies[slot.vm_type];
            let reserve =
                scale((job.deadline - job.latencies[slot.vm_type] - boot).max(0), 1.0 - self.options.patience);
            slack = slack.min(job.arrival + job.deadline - reserve - finish);
        }
        let slack =
            window.spare_response().map_or(slack, |spare| slack.min((spare / slot.jobs.len().max(1) as f64) as Micros));
        let at = now + if vm.bill(boot) > 0.0 { self.may_defer(slack, others, now) } else { 0 };
        // Once the time has come, or queries outside the window depend on it, it is not put off again.
        match slot.vm.map(|vm| self.fleet.machine(vm)) {
            Some(machine) if machine.requested <= now || !machine.queue.is_empty() => {
                at.min(machine.requested.max(now))
            }
            _ => at,
        }
    }

    /// Returns the VMs that it requested.
    fn apply(
        &mut self,
        window: &Window,
        announced: &[Option<(i64, Micros)>],
        now: Micros,
        output: &mut Output,
    ) -> Vec<VmId> {
        let (mut requested, mut others) = (Vec::new(), self.active_vms(now));
        for (index, slot) in window.slots.iter().enumerate() {
            let machine = slot.vm.map(|vm| self.fleet.machine(vm));
            if slot.jobs.is_empty() && machine.is_none_or(|machine| machine.queue.is_empty()) {
                continue;
            }
            let vm = match (slot.vm, machine) {
                (Some(vm), Some(machine)) if machine.phase != Phase::Deferred => vm,
                _ => {
                    let (at, before) =
                        (self.request_time(window, slot, others, now), machine.map(|machine| machine.requested));
                    others += 1;
                    match slot
                        .vm
                        .filter(|_| at > now && before.is_some_and(|before| (before..before + SECOND).contains(&at)))
                    {
                        Some(unchanged) => unchanged,
                        None => self.request(slot.vm, slot.vm_type, at, now, output),
                    }
                }
            };
            requested.push(vm);
            let mut last_position =
                self.fleet.machine(vm).queue.last_key_value().map_or(i64::MIN, |(&position, _)| position);
            for &job in &slot.jobs {
                let (Job { id: query, home, latencies, .. }, start) =
                    (&window.jobs[job], self.fleet.machine(vm).tail(now));
                let kept = announced[job].filter(|&(position, _)| *home == Some(index) && position > last_position);
                let position = kept.map_or_else(|| self.fleet.next_position(), |(position, _)| position);
                // Small drifts are not worth rewriting a row for.
                let tolerance = (latencies[slot.vm_type] / 10).max((start - now) / 10).max(SECOND);
                let stands = kept.filter(|(_, before)| (start - before).abs() <= tolerance);
                self.place(*query, vm, position, start);
                self.fleet
                    .queries
                    .entry(*query)
                    .and_modify(|query| query.announced = stands.map_or(start, |(_, before)| before));
                if stands.is_none() {
                    output.decisions.push(Decision::Place { query: *query, vm, position, start });
                }
                last_position = position;
            }
        }
        requested
    }
}
