//! The ways to plan a batch.

use std::str::FromStr;

use crate::problem::error::quoted;
use crate::problem::{Error, Result};
use crate::search::first_fit::Order;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Method {
    Best,
    Tree,
    Optimal,
    FirstFit(Order),
}

impl Method {
    pub const HEURISTICS: [(&'static str, Order); 3] =
        [("ffd", Order::Decreasing), ("ffi", Order::Increasing), ("pack9", Order::NineThenOne)];
}

impl FromStr for Method {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let heuristics = Self::HEURISTICS.map(|(name, order)| (name, Self::FirstFit(order)));
        let mut methods =
            [("best", Self::Best), ("tree", Self::Tree), ("optimal", Self::Optimal)].into_iter().chain(heuristics);
        methods.find(|(name, _)| name.eq_ignore_ascii_case(text)).map(|(_, method)| method).ok_or_else(|| {
            Error::invalid(format!("unknown method {}", quoted(text)), "Use best, tree, optimal, ffd, ffi or pack9.")
        })
    }
}
