//! The VM types and templates that a model knows: its snapshot of the users' tables.

use serde::{Deserialize, Serialize};

use super::duration::{self, HOUR, Micros};
use super::error::quoted;
use super::limits::{self, check_amount, check_delay, check_duration};
use super::{Error, Fault, Result};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct VmType {
    pub name: String,
    pub price_per_hour: f64,
    pub startup_cost: f64,
    pub boot_time: Micros,
    pub min_billed: Micros,
    pub max_vms: Option<u32>,
    /// These three are stored only where they differ from their defaults, so a snapshot without them reads as ever.
    #[serde(default = "one", skip_serializing_if = "is_one")]
    pub slots: u32,
    #[serde(default = "one", skip_serializing_if = "is_one")]
    pub slowdown: f64,
    #[serde(default, skip_serializing_if = "is_zero")]
    pub warm_up: Micros,
}

fn one<T: From<u8>>() -> T {
    T::from(1)
}

fn is_one<T: From<u8> + PartialEq>(value: &T) -> bool {
    *value == one()
}

fn is_zero(value: &Micros) -> bool {
    *value == 0
}

impl VmType {
    pub fn new(name: &str, price_per_hour: f64, startup_cost: f64) -> Self {
        Self {
            name: name.into(),
            price_per_hour,
            startup_cost,
            boot_time: 0,
            min_billed: 0,
            max_vms: None,
            slots: 1,
            slowdown: 1.0,
            warm_up: 0,
        }
    }

    /// One slot as a VM of its own, at its share of the price. It is ready once the VM is warm.
    pub fn share(&self) -> Self {
        Self {
            name: self.name.clone(),
            price_per_hour: self.price_per_hour / f64::from(self.slots),
            startup_cost: self.startup_cost / f64::from(self.slots),
            boot_time: self.lead_time(),
            warm_up: 0,
            max_vms: self.max_vms.map(|cap| cap.saturating_mul(self.slots)),
            ..*self
        }
    }

    /// From its request until a plan has it start its first queries.
    pub fn lead_time(&self) -> Micros {
        self.boot_time + self.warm_up
    }

    pub fn price_per_micro(&self) -> f64 {
        self.price_per_hour / HOUR as f64
    }

    /// What a microsecond of a query costs while all the slots are busy.
    pub fn slot_price_per_micro(&self) -> f64 {
        self.price_per_micro() / f64::from(self.slots)
    }

    /// Until this time, keeping a VM costs nothing more.
    pub fn paid_until(&self, requested: Micros) -> Micros {
        requested + self.min_billed
    }

    /// What one VM costs if it is released `held` after it was requested.
    pub fn bill(&self, held: Micros) -> f64 {
        self.startup_cost + self.price_per_micro() * held.max(self.min_billed) as f64
    }

    /// What one VM costs beyond running its queries, at the least.
    pub fn overhead(&self) -> f64 {
        self.startup_cost + self.price_per_micro() * self.lead_time() as f64
    }

    /// Whether it costs nothing, as a machine that the user owns does.
    pub fn is_owned(&self) -> bool {
        self.price_per_hour == 0.0 && self.startup_cost == 0.0
    }

    pub fn cap(&self) -> u64 {
        self.max_vms.map_or(u64::MAX, u64::from)
    }

    fn check(&self) -> Result<()> {
        check_amount("price_per_hour", self.price_per_hour)?;
        check_amount("startup_cost", self.startup_cost)?;
        check_delay("boot_time", self.boot_time)?;
        check_delay("min_billed", self.min_billed)?;
        check_delay("warm_up", self.warm_up)?;
        if self.max_vms == Some(0) {
            return Err(Error::invalid("max_vms must be at least 1, not 0", "Leave it NULL for no cap."));
        }
        limits::SLOTS.check_argument("slots", self.slots.into())?;
        if !(1.0..=limits::LARGEST_SLOWDOWN).contains(&self.slowdown) {
            return Err(Error::invalid(
                format!("slowdown must be from 1 to {}, not {:?}", limits::LARGEST_SLOWDOWN, self.slowdown),
                "It is how many times longer a query takes while all the slots are busy.",
            ));
        }
        Ok(())
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Template {
    pub name: String,
    /// By VM type; `None` where the type cannot run the template.
    pub latencies: Vec<Option<Micros>>,
    pub stddevs: Vec<Micros>,
}

impl Template {
    pub fn new(name: &str, latencies: Vec<Option<Micros>>) -> Self {
        Self { name: name.into(), stddevs: vec![0; latencies.len()], latencies }
    }

    pub fn fastest(&self) -> Micros {
        self.latencies.iter().flatten().copied().min().unwrap_or(duration::NEVER)
    }

    fn check(&self, vm_types: usize) -> Result<()> {
        if self.latencies.len() != vm_types || self.stddevs.len() != vm_types {
            return Err(Error::damaged("it lacks a latency for each VM type"));
        }
        if self.latencies.iter().all(Option::is_none) {
            return Err(Error::invalid(
                "none of the model's VM types can run it",
                "Add a row for it to wisedb.latencies, or leave it out through the templates argument.",
            ));
        }
        self.latencies.iter().flatten().try_for_each(|&latency| check_duration("latency", latency).map(drop))?;
        self.stddevs.iter().try_for_each(|&stddev| check_delay("stddev", stddev).map(drop))
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Catalog {
    pub vm_types: Vec<VmType>,
    /// In order of name.
    pub templates: Vec<Template>,
    /// Standard deviations added to each latency for planning.
    pub headroom: f64,
}

impl Catalog {
    pub fn new(vm_types: Vec<VmType>, mut templates: Vec<Template>, headroom: f64) -> Result<Self> {
        templates.sort_by(|a, b| a.name.cmp(&b.name));
        let catalog = Self { vm_types, templates, headroom };
        catalog.check().map(|()| catalog)
    }

    pub fn check(&self) -> Result<()> {
        if self.vm_types.is_empty() {
            return Err(Error::invalid("there are no VM types to train on", "Insert one into wisedb.vm_types."));
        }
        if self.templates.is_empty() {
            return Err(Error::invalid("there are no templates to train on", "Insert rows into wisedb.latencies."));
        }
        limits::VM_TYPES.check(self.vm_types.len() as u64)?;
        limits::TEMPLATES.check(self.templates.len() as u64)?;
        if !(0.0..=100.0).contains(&self.headroom) {
            return Err(Error::invalid(
                format!("headroom must be from 0 to 100, not {:?}", self.headroom),
                "It counts standard deviations; 1 or 2 is usual.",
            ));
        }
        if !self.templates.is_sorted_by(|a, b| a.name < b.name) {
            return Err(Error::damaged("its templates are out of order"));
        }
        for vm_type in &self.vm_types {
            vm_type.check().map_err(|error| error.at(format_args!("VM type {}", quoted(&vm_type.name))))?;
        }
        self.templates.iter().try_for_each(|template| {
            template
                .check(self.vm_types.len())
                .map_err(|error| error.at(format_args!("template {}", quoted(&template.name))))
        })
    }

    pub fn template(&self, name: &str) -> Result<usize> {
        self.templates.binary_search_by(|template| template.name.as_str().cmp(name)).map_err(|_| {
            Error::new(
                Fault::Unknown,
                format!("template {} is not in the model", quoted(name)),
                "Give the query a latency in place of a template, or train the model again with this template.",
            )
        })
    }

    pub fn vm_type(&self, name: &str) -> Result<usize> {
        self.vm_types.iter().position(|vm_type| vm_type.name == name).ok_or_else(|| {
            Error::new(
                Fault::Unknown,
                format!("VM type {} is not in the model", quoted(name)),
                "Name one of the VM types that the model was trained on.",
            )
        })
    }

    /// The type that a latency refers to when none is named: the cheapest by the hour among those
    /// that run `template`, or any template.
    pub fn cheapest_type(&self, template: Option<usize>) -> usize {
        let candidates = template.map_or(&self.templates[..], |template| &self.templates[template..=template]);
        (0..self.vm_types.len())
            .filter(|&vm_type| candidates.iter().any(|template| template.latencies[vm_type].is_some()))
            .min_by(|&a, &b| self.vm_types[a].price_per_hour.total_cmp(&self.vm_types[b].price_per_hour))
            .unwrap_or(0)
    }

    pub fn nearest_template(&self, latency: Micros, vm_type: usize) -> Option<usize> {
        let distance = |index: usize| Some(((self.templates[index].latencies[vm_type]? - latency).abs(), index));
        (0..self.templates.len()).filter_map(distance).min().map(|(_, index)| index)
    }
}
