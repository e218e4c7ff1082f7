//! What goes wrong in a simulation. All of it follows from a seed, so a failure can be run again.

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::learn::Model;
use crate::online::event::Event;
use crate::online::policy::{Output, Policy};
use crate::problem::Micros;
use crate::problem::duration::{MINUTE, scale};

/// The default has nothing go wrong.
#[derive(Clone, Debug, Default)]
pub struct Faults {
    pub seed: u64,
    /// The share of VMs that meet one of the [`Fate`]s, each as likely as the others.
    pub vm_share: f64,
    /// In order of time.
    pub reloads: Vec<Reload>,
}

/// The scheduler is thrown away, and a new one reads what the tables hold.
#[derive(Clone, Copy, Debug)]
pub struct Reload {
    pub at: Micros,
    /// How long there is no worker, as in a restart. VMs go on taking queries meanwhile.
    pub outage: Micros,
    /// A retrain multiplies the model's latencies by this.
    pub latencies: f64,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fate {
    /// Its provisioner gives up on it.
    FailsToBoot,
    /// Nothing is ever heard of it.
    NeverBoots,
    BootsSlowly,
    /// It vanishes, and its queries are given back.
    IsLost,
    /// It is found to be sick, and gets no further query.
    Retires,
}

impl Faults {
    /// Up to half of the VMs fail, and there are a few restarts and retrains within `span`.
    pub fn random(seed: u64, span: Micros) -> Self {
        let (rng, mut reloads) = (&mut ChaCha8Rng::seed_from_u64(seed), Vec::new());
        for _ in 0..rng.gen_range(0..6) {
            let is_retrain = rng.gen_bool(0.5);
            let (outage, latencies) =
                if is_retrain { (0, rng.gen_range(0.7..1.4)) } else { (rng.gen_range(0..MINUTE), 1.0) };
            reloads.push(Reload { at: rng.gen_range(0..=span), outage, latencies });
        }
        reloads.sort_by_key(|reload| reload.at);
        Self { seed, vm_share: rng.gen_range(0.0..0.5), reloads }
    }

    /// What befalls a VM, and how long after it should have been ready. A failure to boot counts from the request.
    pub fn fate(&self, vm: usize) -> Option<(Fate, Micros)> {
        const FATES: [Fate; 5] = [Fate::FailsToBoot, Fate::NeverBoots, Fate::BootsSlowly, Fate::IsLost, Fate::Retires];
        if self.vm_share == 0.0 {
            return None;
        }
        let rng = &mut ChaCha8Rng::seed_from_u64(self.seed);
        rng.set_stream(vm as u64 + 1);
        // Most faults come within a short VM's life, and some after the time-out of a boot.
        let delay = scale(10 * MINUTE, rng.gen_range(0.0..1.0_f64).powi(2)) + 1;

        rng.gen_bool(self.vm_share).then(|| (FATES[rng.gen_range(0..FATES.len())], delay))
    }
}

impl Reload {
    pub fn retrained(&self, model: &Model) -> Model {
        let mut model = model.clone();
        for latency in model.catalog.templates.iter_mut().flat_map(|template| &mut template.latencies).flatten() {
            *latency = scale(*latency, self.latencies).max(1);
        }
        model
    }
}

/// Stands for the worker while there is none.
pub struct NoWorker;

impl Policy for NoWorker {
    fn observe(&mut self, _: Event, _: Micros) {}

    fn decide(&mut self, _: Micros, _: &mut Output) -> Option<Micros> {
        None
    }
}
