//! The problem as data, and its validation.

mod builder;
mod parameter;
mod spec;

pub(crate) use builder::symbols;
pub(crate) use parameter::{Kind, Parameter};
pub(crate) use spec::{Integrator, QpSolver, Row};
pub use spec::{Model, Problem};
