//! What goes into a simulation, and what comes out.

use crate::online::autoscale::Reason;
use crate::online::job::Job;
use crate::problem::{Catalog, Kind, Micros};

/// Traces are in order of submission, and ids count from 0.
#[derive(Clone)]
pub struct Submission {
    pub job: Job,
    /// The query as it turns out.
    pub actual: Kind,
    pub submitted: Micros,
    pub after: Vec<usize>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Rental {
    pub vm_type: usize,
    pub reason: Reason,
    pub requested: Micros,
    pub released: Micros,
    /// In order of start.
    pub runs: Vec<Execution>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Execution {
    /// Its place in the trace.
    pub query: usize,
    /// From 0.
    pub slot: usize,
    pub start: Micros,
    pub finish: Micros,
}

pub struct Record {
    /// In order of request.
    pub vms: Vec<Rental>,
    /// Decisions that placed a job or moved one.
    pub placements: u64,
}

impl Record {
    /// `arrivals` are the times that each job's response runs from.
    pub fn responses(&self, arrivals: impl Iterator<Item = Micros>) -> Vec<Micros> {
        let mut responses: Vec<Micros> = arrivals.map(|at| -at).collect();
        for run in self.vms.iter().flat_map(|vm| &vm.runs) {
            responses[run.query] += run.finish;
        }
        assert!(responses.iter().all(|&response| response > 0), "a query never ran");
        responses
    }

    pub fn last_finish(&self) -> Micros {
        self.vms.iter().flat_map(|vm| &vm.runs).map(|run| run.finish).max().unwrap_or(0)
    }

    /// The rent, had every VM been released by `end`.
    pub fn rent(&self, catalog: &Catalog, end: Micros) -> f64 {
        let bill = |vm: &Rental| catalog.vm_types[vm.vm_type].bill(vm.released.min(end) - vm.requested);
        self.vms.iter().map(bill).fold(0.0, |sum, bill| sum + bill)
    }
}
