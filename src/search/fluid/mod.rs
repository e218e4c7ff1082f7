//! Plans for many different queries on a few VMs with long queues.
//!
//! There patterns are long and countless, and column generation needs thousands of rounds. But packing is then nearly
//! fluid, so it is enough to know how many VMs n_t each type t has, and how many queries x_ct of each kind c it runs:
//!
//! ```text
//! minimize    Σ_t overhead_t · n_t  +  Σ_ct running_ct · x_ct  +  prepaid idle time  +  the penalty on Σ_t delay_t
//! subject to  Σ_t x_ct = count_c                           for each kind
//!             delay_t ≥ Σ_c a_c · x_ct − b · n_t           for each cut (a, b) of the type
//!             n_t ≤ max_vms_t
//! ```
//!
//! A type's *delay* is what it adds to the goal: its penalties, its sum of response times, or its number of late queries.
//! A hard deadline allows none. No plan breaks a cut, so this is a relaxation and its value is a bound.
//!
//! - [`program`] solves it by cutting planes (Kelley, 1960), and [`cuts`] finds those.
//! - [`branch`] makes the fleet whole, and then the numbers of queries.
//! - [`rounding`] deals a solution's queries out to its VMs, and [`anneal`] packs them tightly. [`mod@solve`] joins these.
//! - [`mod@allot`] hands a solution to the decision tree instead.
//!
//! The work grows only linearly with the number of kinds, so they need no grouping.

mod allot;
mod anneal;
mod branch;
mod cuts;
mod draft;
mod program;
mod queues;
mod rounding;
mod solve;

pub use allot::{Allotment, Quota, allot};
pub use solve::solve;
