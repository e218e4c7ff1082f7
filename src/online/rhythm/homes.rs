//! Which VM type is rented ahead for which queries.

use crate::problem::{Catalog, Kind, Micros};

/// By template, its *home*: the type that runs it most cheaply, of those that cost anything to keep.
#[derive(Clone)]
pub struct Homes(Vec<usize>);

impl Homes {
    pub fn new(catalog: &Catalog) -> Self {
        let home = |template: usize| {
            let kind = Kind::of_template(template);
            let cost = |vm_type: usize| {
                let terms = &catalog.vm_types[vm_type];
                (terms.is_owned(), terms.slot_price_per_micro() * kind.latency(catalog, vm_type) as f64)
            };
            let able = (0..catalog.vm_types.len()).filter(|&vm_type| kind.runs_on(catalog, vm_type));
            able.min_by(|&a, &b| cost(a).0.cmp(&cost(b).0).then(cost(a).1.total_cmp(&cost(b).1))).unwrap_or(0)
        };
        Self((0..catalog.templates.len()).map(home).collect())
    }

    pub fn of(&self, kind: Kind) -> usize {
        self.0[kind.template]
    }

    pub fn includes(&self, vm_type: usize) -> bool {
        self.0.contains(&vm_type)
    }

    pub fn main(&self) -> usize {
        main_home(&self.0)
    }

    /// How long a query is expected to take at its home, alone.
    pub fn work(&self, kind: Kind, catalog: &Catalog) -> Micros {
        let home = self.of(kind);
        (kind.latency(catalog, home) as f64 / catalog.vm_types[home].slowdown) as Micros
    }
}

/// The home of the most templates, which stands in where nothing says otherwise.
pub fn main_home(homes: &[usize]) -> usize {
    let templates = |vm_type: &usize| homes.iter().filter(|&home| home == vm_type).count();
    (0..=homes.iter().copied().max().unwrap_or(0)).rev().max_by_key(templates).unwrap_or(0)
}
