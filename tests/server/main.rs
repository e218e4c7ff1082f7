//! Tests against real servers, one throwaway cluster each. Run them with `make test`.

mod access;
mod advice;
mod arrivals;
mod batch;
mod chaos;
mod cluster;
mod cron;
mod data;
mod dispatch;
mod docs;
mod errors;
mod executor;
mod fingerprints;
mod isolation;
mod jobs;
mod latencies;
mod limits;
mod neighbour;
mod queue;
mod releases;
mod slots;
mod worker;
