//! Tests against real servers, one throwaway cluster each. Run them with `make test`.

mod advice;
mod batch;
mod cluster;
mod errors;
