//! What the user has said beside the model: the calendar, the minimum fleets and the classes.

use crate::learn::Model;
use crate::problem::calendar::Calendar;
use crate::problem::window::Window;
use crate::problem::{ClassGoal, Goals, Micros, NEVER};

#[derive(Clone, Debug, PartialEq)]
pub struct Agenda {
    pub calendar: Calendar,
    pub min_fleet: Vec<Minimum>,
    pub classes: Vec<ClassGoal>,
    /// From here on no VM is held for the calendar's sake, so that a simulation comes to an end.
    pub ends: Micros,
}

/// VMs to have ready in a window, or always.
#[derive(Clone, Debug, PartialEq)]
pub struct Minimum {
    pub vm_type: usize,
    pub vms: usize,
    pub during: Option<Window>,
}

impl Default for Agenda {
    fn default() -> Self {
        Self { calendar: Calendar::default(), min_fleet: Vec::new(), classes: Vec::new(), ends: NEVER }
    }
}

impl Agenda {
    pub fn goals(&self, model: &Model) -> Goals {
        Goals::new(&model.catalog, &model.goal, &self.classes, &self.calendar)
    }

    /// When more than this many VMs of a type will next be requested.
    pub fn exceeds_at(&self, vm_type: usize, vms: usize, notice: Micros, now: Micros) -> Micros {
        let larger = self.min_fleet.iter().filter(|minimum| minimum.vm_type == vm_type && minimum.vms > vms);
        let openings = larger.filter_map(|minimum| Some(minimum.during.as_ref()?.opening(now, &self.calendar)));
        openings.map(|opening| opening.start - notice).filter(|&at| at > now).fold(NEVER, Micros::min)
    }

    /// The VMs of a type to hold now, if each must be requested this long before its window, and when that changes.
    pub fn minimum(&self, vm_type: usize, notice: Micros, now: Micros) -> (usize, Micros) {
        let (mut vms, mut changes_at) = (0, NEVER);
        for minimum in self.min_fleet.iter().filter(|minimum| minimum.vm_type == vm_type) {
            let opening = minimum.during.as_ref().map_or(now..NEVER, |window| window.opening(now, &self.calendar));
            if opening.start - notice <= now {
                (vms, changes_at) = (vms.max(minimum.vms), changes_at.min(opening.end));
            } else {
                changes_at = changes_at.min(opening.start - notice);
            }
        }
        (vms, changes_at)
    }
}
