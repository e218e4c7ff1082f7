//! Jobs that wait for other jobs: the order that they can run in, and how soon each can finish.

use std::fmt::Display;

use super::{Error, Micros, NEVER};

/// A message names no more of a cycle's members than this.
const MOST_NAMED: usize = 8;

/// The jobs in an order where each comes after its parents (Kahn's algorithm). If there is none,
/// the jobs of one cycle, each waiting for the next.
pub fn topological_order(parents: &[&[usize]]) -> Result<Vec<usize>, Vec<usize>> {
    let mut children = vec![Vec::new(); parents.len()];
    for (job, parents) in parents.iter().enumerate() {
        for &parent in *parents {
            children[parent].push(job);
        }
    }
    let mut unmet: Vec<usize> = parents.iter().map(|parents| parents.len()).collect();
    let mut order: Vec<usize> = (0..parents.len()).filter(|&job| unmet[job] == 0).collect();
    let mut next = 0;
    while let Some(&job) = order.get(next) {
        next += 1;
        for &child in &children[job] {
            unmet[child] -= 1;
            if unmet[child] == 0 {
                order.push(child);
            }
        }
    }
    let Some(mut job) = unmet.iter().position(|&unmet| unmet > 0) else { return Ok(order) };
    // Each job that is left waits for another that is left, so following them must come round.
    let (mut path, mut place) = (Vec::new(), vec![None; parents.len()]);
    loop {
        if let Some(first) = place[job] {
            return Err(path.split_off(first));
        }
        place[job] = Some(path.len());
        path.push(job);
        job = parents[job].iter().copied().find(|&parent| unmet[parent] > 0).expect("it has a parent that is left");
    }
}

/// When each job would finish if it never waited for a VM. `finish` gives that for a job whose
/// parents are done at a given time.
pub fn earliest_finishes(
    order: &[usize],
    parents: &[&[usize]],
    finish: impl Fn(usize, Micros) -> Micros,
) -> Vec<Micros> {
    let mut finishes = vec![0; parents.len()];
    for &job in order {
        let ready = parents[job].iter().map(|&parent| finishes[parent]).max().unwrap_or(-NEVER);
        finishes[job] = finish(job, ready);
    }
    finishes
}

impl Error {
    /// Each of `ids` waits for the next, and the last for the first.
    pub fn cycle<T: Display>(ids: &[T]) -> Self {
        let mut names: Vec<String> = ids.iter().take(MOST_NAMED).map(T::to_string).collect();
        names.extend((ids.len() > MOST_NAMED).then(|| "...".into()));
        Self::invalid(
            format!("\"after\" has a cycle: {} waits for {}", names.join(" waits for "), names[0]),
            "A job cannot wait for itself, even through others. Remove one of these links.",
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cycle_is_named_without_the_jobs_that_only_wait_for_it() {
        assert_eq!(topological_order(&[&[1], &[2, 4], &[3], &[1], &[]]), Err(vec![1, 2, 3]));
        assert_eq!(topological_order(&[&[0]]), Err(vec![0]));
        assert_eq!(topological_order(&[&[2, 1], &[2], &[]]), Ok(vec![2, 1, 0]));
    }
}
