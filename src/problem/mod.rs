//! The problem as data, its validation, and its compilation to tapes.

mod builder;
mod lagrangian;
mod lower;
mod mixed;
mod parameter;
pub(crate) mod program;
mod spec;
mod stages;

pub(crate) use builder::symbols;

pub(crate) use parameter::{Kind, Parameter};
pub(crate) use program::Program;
pub(crate) use spec::QpSolver;
pub use spec::{Model, Problem};
pub(crate) use stages::{MixedTerms, Stages};
