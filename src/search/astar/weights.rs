//! A bound on the number of VMs that some queries need, as dual feasible functions give for bin packing.

/// Sets of weights by kind. In each, the queries that one VM runs on time weigh at most 1.
#[derive(Clone, Default)]
pub struct Weights(pub Vec<Vec<f64>>);

impl Weights {
    /// The same sets over the listed kinds.
    pub fn select(&self, kinds: &[usize]) -> Self {
        Self(self.0.iter().map(|set| kinds.iter().map(|&kind| set[kind]).collect()).collect())
    }

    /// The fewest VMs that can run these queries on time.
    pub fn fewest_vms(&self, counts: &[u64]) -> u64 {
        let weight = |set: &Vec<f64>| set.iter().zip(counts).map(|(weight, &count)| weight * count as f64).sum::<f64>();
        self.0.iter().map(weight).fold(0.0, f64::max).ceil() as u64
    }
}
