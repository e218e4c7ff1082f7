//! Tests against real servers, one throwaway cluster each. Run them with `make test`.

mod advice;
mod batch;
mod chaos;
mod cluster;
mod errors;
mod queue;
mod worker;
