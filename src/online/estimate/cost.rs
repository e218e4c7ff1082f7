//! What a choice is expected to cost, and how it compares with the others.

/// A lane's expected rent and delay with this many VMs, in money.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Cost {
    pub vms: usize,
    pub rent: f64,
    pub delay: f64,
}

impl Cost {
    pub fn total(&self) -> f64 {
        self.rent + self.delay
    }
}

/// The choice that was made, and the best of those that it was compared with.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Comparison {
    pub chosen: Cost,
    pub next_best: Cost,
}

impl Comparison {
    /// Sets a choice against the cheapest other fleet that was tried; `None` if there was none.
    pub fn among(tried: &[Cost], chosen: Cost) -> Option<Self> {
        let others = tried.iter().filter(|other| other.vms != chosen.vms && other.total().is_finite());
        Some(Self { chosen, next_best: *others.min_by(|a, b| a.total().total_cmp(&b.total()))? })
    }
}
