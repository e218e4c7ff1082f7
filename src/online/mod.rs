//! Online scheduling as a pure state machine: events and a clock in, decisions out. The background
//! worker and the simulator both drive it.
//!
//! Nobody knows how long a query will take, so no query is bound to a VM before it starts. Queries
//! wait in one shared queue, which has a *lane* for each VM type, and a VM with a free slot takes
//! the first of its lane. That leaves the scheduler three questions, and each has its own part:
//!
//! | question | part |
//! |---|---|
//! | In which lane, and where in it, does a query wait? | [`dispatch`], [`routing`] |
//! | What will the queue cost, with this many VMs? | [`forecast`], from [`durations`], the [`pace`] and the [`ledger`] |
//! | How many VMs, and when? | [`capacity`] for the queries that wait, [`standby`] for those to come |
//!
//! All three speak of a [`Job`] and of a VM's [`Timeline`](crate::problem::Timeline). [`scheduler`] joins them by its [`agenda`], and asks the
//! model's tree for a rival plan ([`tree_plan`], [`contest`]) before it rents. [`adaptive`] is the scheduler that
//! learns: it records durations, and has the [`tuner`] choose its [`settings`] by replaying recent
//! arrivals in a simulated [`world`]. [`pencil`] turns its queue into the `vm` and `planned_start`
//! that users see. [`paper`] and [`baselines`] are the other policies that [`simulate`] offers.
//!
//! Work that is known before it may start, as it waits for other jobs or for the clock, is planned
//! ahead by [`pipeline`].
//!
//! Every number that was chosen by experiment is in [`tuning`].

pub mod adaptive;
mod agenda;
mod baseline_pool;
mod baselines;
mod capacity;
mod contest;
mod demand;
mod dispatch;
pub mod durations;
mod fleet;
mod forecast;
mod gates;
mod held;
mod job;
mod lanes;
mod ledger;
mod outlook;
mod pace;
mod paper;
pub mod pencil;
pub mod pipeline;
mod policy;
mod routing;
mod scheduler;
mod settings;
pub mod simulate;
mod standby;
mod tariff;
mod tree_plan;
mod tuner;
pub mod tuning;
pub mod waits;
mod world;

pub use job::{Job, QueryId};
pub use policy::{Decision, Event, Origin, Output, Place, Policy, Role, VmId, VmState};
pub use settings::Settings;
pub use tuning::Options;
