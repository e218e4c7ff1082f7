//! In a simulation, the jobs that have been submitted and may not start yet.

use std::collections::BTreeSet;

use rustc_hash::FxHashMap;

use crate::online::event::Place;
use crate::online::job::QueryId;
use crate::problem::Micros;

#[derive(Default)]
pub struct Dependencies {
    /// The children of each parent that is not done.
    children: FxHashMap<usize, Vec<usize>>,
    /// For each submitted job that has any, how many such parents it has, and its reserved place.
    blocked: FxHashMap<usize, (usize, Option<Place>)>,
    /// Jobs that wait only for the clock.
    releases: BTreeSet<(Micros, usize)>,
}

impl Dependencies {
    pub fn new<'a>(parents: impl Iterator<Item = &'a [usize]>) -> Self {
        let mut dependencies = Self::default();
        for (child, parents) in parents.enumerate() {
            for &parent in parents {
                dependencies.children.entry(parent).or_default().push(child);
            }
        }
        dependencies
    }

    pub fn undone(&self, parents: &[usize]) -> Vec<QueryId> {
        parents.iter().filter(|parent| self.children.contains_key(parent)).map(|&parent| parent as QueryId).collect()
    }

    /// Returns the parents that are not done.
    pub fn submit(&mut self, job: usize, release: Micros, after: &[usize]) -> Vec<QueryId> {
        let undone = self.undone(after);
        if undone.is_empty() {
            self.release_at(job, release);
        } else {
            self.blocked.insert(job, (undone.len(), None));
        }
        undone
    }

    pub fn reserve(&mut self, job: usize, place: Place) {
        if let Some((_, reserved)) = self.blocked.get_mut(&job) {
            *reserved = Some(place);
        }
    }

    pub fn children(&self, parent: usize) -> &[usize] {
        self.children.get(&parent).map_or(&[], Vec::as_slice)
    }

    /// Returns the jobs whose last parent this was, with their reserved places.
    pub fn finish(&mut self, parent: usize) -> Vec<(usize, Option<Place>)> {
        let mut freed = Vec::new();
        for child in self.children.remove(&parent).unwrap_or_default() {
            let Some((undone, reserved)) = self.blocked.get_mut(&child) else { continue };
            *undone -= 1;
            if *undone == 0 {
                freed.push((child, *reserved));
                self.blocked.remove(&child);
            }
        }
        freed
    }

    pub fn release_at(&mut self, job: usize, release: Micros) {
        self.releases.insert((release, job));
    }

    pub fn next_release(&self) -> Option<Micros> {
        self.releases.first().map(|&(at, _)| at)
    }

    pub fn take_released(&mut self, now: Micros) -> Option<usize> {
        self.next_release().filter(|&at| at <= now)?;
        self.releases.pop_first().map(|(_, job)| job)
    }
}
