//! The problem as data, and its validation.

mod builder;
mod parameter;
mod sensing;
mod spec;

pub(crate) use builder::symbols;
pub(crate) use parameter::{Kind, Parameter};
pub(crate) use sensing::{Estimator, Place, Sensing, Target};
pub(crate) use spec::{Integrator, QpSolver, Row};
pub use spec::{Model, Problem};
