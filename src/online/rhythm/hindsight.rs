//! What each past minute would have cost, had so many VMs been ready.
//!
//! An hour's arrivals are replayed once for each size of that floor, with a plain stand-in for the scheduler above it:
//! queries run in order of arrival, and a further VM is rented when one would wait too long. Every cost is then booked
//! to the minutes whose floor decided it. Running time and a further VM's start go to the minute of the query that
//! caused them, idle time to the minute in which it passes, and a query's delay to all the minutes in which its
//! backlog built up. So the costs of minutes with different floors can be added.

use std::ops::Range;

use rustc_hash::FxHashMap;

use super::memory::Load;
use super::past::Past;
use crate::learn::Model;
use crate::online::estimate::{Delays, Rates};
use crate::online::job::Job;
use crate::problem::calendar::{MINUTES_AN_HOUR, Minute};
use crate::problem::duration::{MINUTE, from_seconds, scale};
use crate::problem::{Class, Control, Micros, Result, SECOND, VmType};

/// A replay begins this long before its hour, so that the queue is as it was, and runs on for the delays it leads to.
const MARGINS: (Minute, Minute) = (20, 10);
/// Floors are tried one by one up to this size, and then grow by this share of themselves.
const EXACT_SIZES: usize = 10;
/// A minute with more arrivals than this is replayed as if only these had come, each that much longer.
const MOST_QUERIES: u32 = 20_000;
/// A further VM is kept idle for this share of its lead time.
const LINGERING: f64 = 0.1;
/// Its time costs this many times a floor's, so that a floor is not lowered where its VMs would stay busy anyway.
const ABOVE_FLOOR: f64 = 1.05;

/// A floor must save this share of its rent in delay. The scheduler saves rent by itself, and better than its stand-in.
pub const LEAST_SAVING: f64 = 0.02;

/// All that a replay needs to know of a model and one of its VM types.
#[derive(Clone)]
pub struct Terms {
    /// Its lead time is the one that has been measured.
    pub vm_type: VmType,
    /// The slots of the machines that cost nothing.
    pub owned_slots: usize,
    pub rates: Rates,
    pub patience: f64,
    /// Of each template that it can run, in order: its latency alone, its deviation as a share of that, and the
    /// response that it is allowed.
    pub templates: Vec<(Micros, f64, Micros)>,
}

/// Rent and delay, in money.
pub type Costs = [f64; 2];

/// The hours that have been replayed.
pub struct Tables<'a> {
    pub past: &'a Past<'a>,
    pub terms: &'a Terms,
    pub control: &'a Control,
    /// By local hour, the index of the floor, and minute. Floors beyond the last would only have stood idle.
    hours: FxHashMap<i64, Vec<[Costs; MINUTES_AN_HOUR as usize]>>,
}

#[derive(Clone, Copy)]
struct Query {
    arrival: Micros,
    duration: Micros,
    allowed: Micros,
}

struct Vm {
    /// When each slot is free, and when the first and the last of them are.
    slots: Vec<Micros>,
    first_free: Micros,
    busy_until: Micros,
    price: f64,
    /// Of one above the floor: the minute that its start-up was booked to, and the part of its boot that still is.
    start_up: Option<(Minute, Range<Micros>)>,
}

/// The size of the floor that has this index.
pub fn floor_size(index: usize) -> usize {
    (0..index).fold(0, |size, _| size + 1 + size.saturating_sub(1) / EXACT_SIZES)
}

impl Terms {
    pub fn templates_of(model: &Model, vm_type: usize) -> Vec<(Micros, f64, Micros)> {
        let mut templates = Vec::new();
        for (number, template) in model.catalog.templates.iter().enumerate() {
            if let Some(latency) = template.latencies[vm_type] {
                let allowed = Job::new(0, Class::of_template(number), 0, model).allowed();
                templates.push((latency, template.stddevs[vm_type] as f64 / latency as f64, allowed));
            }
        }
        templates.sort_by_key(|&(latency, ..)| latency);
        templates
    }

    /// What a VM costs before it runs anything.
    pub fn start_up(&self) -> f64 {
        self.vm_type.bill(self.vm_type.lead_time())
    }

    pub fn price_per_minute(&self) -> f64 {
        self.vm_type.price_per_micro() * MINUTE as f64
    }

    /// A minute's queries, taken to be of the template that is nearest in length, half shorter and half longer.
    fn queries(&self, start: Micros, load: &Load) -> impl Iterator<Item = Query> {
        let count = load.queries.min(MOST_QUERIES);
        let mean = from_seconds(f64::from(load.work) / f64::from(count));
        let after = self.templates.partition_point(|&(latency, ..)| latency < mean);
        let near = &self.templates[after.saturating_sub(1)..(after + 1).min(self.templates.len())];
        let (_, deviation, allowed) =
            near.iter().copied().min_by_key(|(latency, ..)| (latency - mean).abs()).unwrap_or_default();
        let (first, span) = (start + Micros::from(load.first) * SECOND, Micros::from(load.last - load.first) * SECOND);
        (0..count).map(move |number| {
            let sign = if number % 2 == 1 { -1.0 } else { f64::from(number + 1 < count) };
            let duration = scale(mean, self.vm_type.slowdown * (1.0 + sign * deviation.min(1.0) / 2.0));
            Query { arrival: first + span * Micros::from(number) / Micros::from(count.max(2) - 1), duration, allowed }
        })
    }
}

impl<'a> Tables<'a> {
    pub fn new(past: &'a Past<'a>, terms: &'a Terms, control: &'a Control) -> Self {
        Self { past, terms, control, hours: FxHashMap::default() }
    }

    /// Replays the hour that holds a local minute, and says how many floors differ there in more than idle time.
    pub fn floors(&mut self, minute: Minute) -> Result<usize> {
        let hour = minute.div_euclid(MINUTES_AN_HOUR);
        if let Some(rows) = self.hours.get(&hour) {
            return Ok(rows.len());
        }
        let (start, mut queries, mut rows) = (hour * MINUTES_AN_HOUR, Vec::new(), Vec::new());
        for (minute, load) in self.past.loads(start - MARGINS.0..start + MINUTES_AN_HOUR + MARGINS.1) {
            queries.extend(self.terms.queries((minute - start) * MINUTE, load));
        }
        queries.sort_by_key(|query| query.arrival);
        loop {
            self.control.check()?;
            let (costs, is_ample) = replay(&queries, floor_size(rows.len()), self.terms);
            rows.push(costs);
            // A VM that is ready at once need not be rented ahead.
            if is_ample
                || self.terms.vm_type.lead_time() == 0
                || floor_size(rows.len()) as u64 > self.terms.vm_type.cap()
            {
                return Ok(self.hours.entry(hour).or_insert(rows).len());
            }
        }
    }

    /// What a minute of an hour that has been replayed costs with floors of these sizes, by index.
    pub fn costs(&self, minute: Minute, sizes: &[usize]) -> impl ExactSizeIterator<Item = Costs> {
        let rows = &self.hours[&minute.div_euclid(MINUTES_AN_HOUR)];
        let (minute, price) = (minute.rem_euclid(MINUTES_AN_HOUR) as usize, self.terms.price_per_minute());
        (0..sizes.len()).map(move |floor| {
            let tried = floor.min(rows.len() - 1);
            let [rent, delay] = rows[tried][minute];
            [rent + (sizes[floor] - sizes[tried]) as f64 * price, delay]
        })
    }
}

impl Vm {
    fn new(slots: usize, ready: Micros, price: f64) -> Self {
        Self { slots: vec![ready; slots], first_free: ready, busy_until: ready, price, start_up: None }
    }

    /// Returns the time by which this lengthens its busy spell.
    fn run(&mut self, start: Micros, duration: Micros) -> Range<Micros> {
        let slot = self.slots.iter().position(|&free| free == self.first_free).unwrap_or(0);
        self.slots[slot] = start + duration;
        self.first_free = self.slots.iter().copied().min().unwrap_or(start);
        let from = self.busy_until.max(start);
        self.busy_until = from.max(start + duration);
        from..self.busy_until
    }
}

/// The costs of an hour with this floor, and whether no query waited. Times count from the start of the hour.
fn replay(queries: &[Query], floor: usize, terms: &Terms) -> ([Costs; MINUTES_AN_HOUR as usize], bool) {
    let VmType { slots, .. } = terms.vm_type;
    let (lead_time, price, long_ago) =
        (terms.vm_type.lead_time(), terms.vm_type.price_per_micro(), -MARGINS.0 * MINUTE);
    let lingering = scale(lead_time, LINGERING);
    let mut costs = [[floor as f64 * terms.price_per_minute(), 0.0]; MINUTES_AN_HOUR as usize];
    let mut book = |minute: Minute, part: usize, cost: f64| {
        if let Some(costs) = usize::try_from(minute).ok().and_then(|minute| costs.get_mut(minute)) {
            costs[part] += cost;
        }
    };
    let mut vms: Vec<Vm> = (0..floor).map(|_| Vm::new(slots as usize, long_ago, price)).collect();
    if terms.owned_slots > 0 {
        vms.insert(0, Vm::new(terms.owned_slots, long_ago, 0.0));
    }
    let (mut is_ample, mut backlog) = (true, long_ago..long_ago);
    let mut waiting: Vec<Micros> = Vec::new();
    for &Query { arrival, duration, allowed } in queries {
        let minute = arrival.div_euclid(MINUTE);
        vms.retain(|vm| vm.start_up.is_none() || vm.busy_until + lingering >= arrival);
        let first = vms.iter().enumerate().min_by_key(|(_, vm)| vm.first_free.max(arrival));
        let (mut vm, mut wait) =
            first.map_or((0, None), |(number, vm)| (number, Some((vm.first_free - arrival).max(0))));
        let harm = |wait: Micros| {
            terms.rates.of(Delays::of(wait + duration, allowed)) - terms.rates.of(Delays::of(duration, allowed))
        };
        // The VMs that the work under way needs were there before the replay began.
        let is_settling = arrival < long_ago / 2;
        let new_wait = if is_settling { 0 } else { lead_time.max(scale(allowed - duration, terms.patience)) };
        let is_worth_it = wait.is_none_or(|wait| (harm(wait) - harm(new_wait)) * f64::from(slots) > terms.start_up());
        waiting.retain(|&start| start > arrival);
        let booting = vms.iter().filter(|vm| vm.start_up.as_ref().is_some_and(|(_, boot)| boot.end > arrival)).count();
        let rented = vms.len() - usize::from(terms.owned_slots > 0);
        if wait.is_none()
            || (is_worth_it && (rented as u64) < terms.vm_type.cap() && waiting.len() >= booting * slots as usize)
        {
            if wait.is_none_or(|wait| new_wait < wait) {
                (vm, wait) = (vms.len(), Some(new_wait));
            }
            let (ready, price) = (arrival + new_wait, ABOVE_FLOOR * price);
            vms.push(Vm {
                start_up: Some((minute, ready - lead_time..ready)),
                ..Vm::new(slots as usize, ready, price)
            });
            book(minute, 0, terms.start_up() + price * lingering as f64);
        }
        let (vm, wait) = (&mut vms[vm], wait.unwrap_or(0));
        waiting.extend((wait > 0 && waiting.len() < 4096).then_some(arrival + wait));
        is_ample &= wait == 0 && vm.start_up.is_none();

        let idle = (arrival - vm.busy_until).max(0);
        let busy = vm.run(arrival + wait, duration);
        book(minute, 0, vm.price * (busy.end - busy.start) as f64);
        if let Some((booked_to, boot)) = &mut vm.start_up {
            // A query that comes during the boot takes over the part that has passed, or those minutes would look free.
            let passed = arrival.clamp(boot.start, boot.end) - boot.start;
            boot.start += passed;
            book(*booked_to, 0, -price * passed as f64);
            book(minute, 0, vm.price * (idle + passed) as f64);
        } else {
            // The floor's rent is booked for every minute, so this moves its busy time to the query that caused it.
            for each in busy.start.div_euclid(MINUTE).max(0)..(busy.end / MINUTE + 1).min(MINUTES_AN_HOUR) {
                let overlap = busy.end.min((each + 1) * MINUTE) - busy.start.max(each * MINUTE);
                book(each, 0, -vm.price * overlap.max(0) as f64);
            }
        }
        backlog = if backlog.end < arrival { arrival } else { backlog.start }..backlog.end.max(arrival + wait);
        if wait > 0 {
            let since = backlog.start.div_euclid(MINUTE).max(minute - MARGINS.1);
            let share = harm(wait) / (minute + 1 - since) as f64;
            for each in since..=minute {
                book(each, 1, share);
            }
        }
    }
    (costs, is_ample)
}
