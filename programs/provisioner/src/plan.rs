//! What to do about each VM. This is a function of the queue's records alone, so a dry run prints the real thing.

use std::collections::{BTreeSet, HashMap};
use std::fmt;

use crate::driver::VmId;
use crate::records::{Phase, State, Vm};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Action {
    Start,
    /// It would be a machine too many for `max_vms`.
    Wait,
    /// An earlier provisioner began to start it. Starting it again is how its connection string is found.
    Resume,
    /// It may still have an earlier provisioner's executor.
    Watch,
    Stop,
    /// Its machine is gone or going, although the VM has not ended.
    GiveUp,
}

impl fmt::Display for Action {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(match self {
            Self::Start => "start",
            Self::Wait => "wait for room under max_vms to start",
            Self::Resume | Self::Watch => "adopt",
            Self::Stop => "stop",
            Self::GiveUp => "give up",
        })
    }
}

/// `listed` are the machines that the driver has named, and `held` those that this process is seeing to.
pub fn plan<'a>(vms: &'a [Vm], listed: &BTreeSet<VmId>, held: &BTreeSet<VmId>) -> Vec<(Action, &'a Vm)> {
    let exists = |vm: &Vm| {
        listed.contains(&vm.id) || held.contains(&vm.id) || vm.machine.is_some_and(|phase| phase != Phase::Stopped)
    };
    // By model and type. A machine whose model or type is not known counts against every cap that it might be under.
    let mut counts: HashMap<(Option<&str>, Option<&str>), usize> = HashMap::new();
    for vm in vms.iter().filter(|vm| exists(vm) || vm.state == State::Ready) {
        *counts.entry((vm.model.as_deref(), vm.vm_type.as_deref())).or_default() += 1;
    }
    let mut actions = Vec::new();
    for vm in vms {
        let action = match (vm.state, vm.machine) {
            (state, _) if state.has_ended() && exists(vm) => Action::Stop,
            (state, _) if state.has_ended() || state == State::Calibrating || held.contains(&vm.id) => continue,
            (_, Some(Phase::Stopping | Phase::Stopped)) => Action::GiveUp,
            (State::Ready, _) | (_, Some(Phase::Running)) if exists(vm) => Action::Watch,
            _ if exists(vm) => Action::Resume,
            (State::Requested, _) => {
                let (model, vm_type) = (vm.model.as_deref(), vm.vm_type.as_deref());
                let groups = [(model, vm_type), (None, vm_type), (None, None)];
                let count: usize = groups.iter().filter_map(|group| counts.get(group)).sum();
                if vm.max_vms.is_some_and(|cap| count >= cap) {
                    Action::Wait
                } else {
                    *counts.entry(groups[0]).or_default() += 1;
                    Action::Start
                }
            }
            // It is not due yet, or is served by a machine that is not this driver's.
            _ => continue,
        };
        actions.push((action, vm));
    }
    actions
}

#[cfg(test)]
mod tests {
    use super::Action::*;
    use super::*;

    fn vm(id: VmId, state: State, machine: Option<Phase>) -> Vm {
        let (model, vm_type) = (Some("m".into()), Some("node".into()));
        Vm { id, model, vm_type, state, machine, seen_at: None, retiring: false, max_vms: Some(2), boot_seconds: 0.0 }
    }

    fn actions(vms: &[Vm], listed: &[VmId]) -> Vec<(VmId, Action)> {
        let plan = plan(vms, &listed.iter().copied().collect(), &BTreeSet::new());
        plan.into_iter().map(|(action, vm)| (vm.id, action)).collect()
    }

    #[test]
    fn each_machine_that_is_found_is_adopted_or_stopped() {
        for (state, machine, is_listed, expected) in [
            (State::Requested, None, false, Some(Start)),
            (State::Requested, None, true, Some(Resume)),
            (State::Requested, Some(Phase::Starting), false, Some(Resume)),
            (State::Requested, Some(Phase::Running), true, Some(Watch)),
            (State::Deferred, None, false, None),
            (State::Ready, None, false, None),
            (State::Ready, None, true, Some(Watch)),
            (State::Ready, Some(Phase::Stopped), false, Some(GiveUp)),
            (State::Lost, Some(Phase::Starting), false, Some(Stop)),
            (State::Released, Some(Phase::Stopped), false, None),
            (State::Released, Some(Phase::Stopped), true, Some(Stop)),
            (State::Unknown, None, true, Some(Stop)),
            (State::Calibrating, Some(Phase::Running), true, None),
        ] {
            let planned = actions(&[vm(1, state, machine)], if is_listed { &[1] } else { &[] });
            assert_eq!(planned.first().map(|&(_, action)| action), expected, "{state:?} {machine:?} {is_listed}");
        }
    }

    #[test]
    fn machines_that_are_yet_to_stop_count_towards_their_models_cap() {
        let requested = |id| vm(id, State::Requested, None);
        let other = Vm { model: Some("other".into()), ..requested(4) };
        let vms = [vm(1, State::Released, Some(Phase::Stopping)), requested(2), requested(3), other];
        assert_eq!(actions(&vms, &[]), [(1, Stop), (2, Start), (3, Wait), (4, Start)]);
        let stray = Vm { model: None, vm_type: None, ..vm(9, State::Unknown, None) };
        assert_eq!(actions(&[requested(2), requested(3), stray], &[9]), [(2, Start), (3, Wait), (9, Stop)]);
    }
}
