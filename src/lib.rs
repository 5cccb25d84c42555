//! Model predictive control with exact derivatives, for tuning a controller through its closed loop.
//!
//! State a [`Problem`] on a [`Model`], build a [`Controller`], and either differentiate one
//! [`Solution`] or a whole [`rollout`]. `examples/unicycle.rs` does both.
//!
//! Each module knows only those before it: `linalg`, `expr`, `qp`, `problem`, `program`,
//! `sqp`, `sensitivity`, `front`, `controller`, `closed_loop`, `python`.

#![warn(missing_docs, clippy::undocumented_unsafe_blocks)]
#![deny(unsafe_code)]
// Numerical loops index several arrays as their formulas do.
#![allow(clippy::needless_range_loop)]
// Logged runs, batches and schedules are reached only through the Python package.
#![cfg_attr(not(feature = "python"), allow(dead_code, unused_imports))]

mod closed_loop;
mod controller;
mod error;
mod expr;
mod front;
mod interrupt;
mod limits;
mod linalg;
mod problem;
mod program;
#[cfg(feature = "python")]
mod python;
mod qp;
mod sensitivity;
mod sqp;

pub use closed_loop::{Loss, Run, Task, rollout};
pub use controller::{Controller, Jacobian, Request, Solution};
pub use error::{Error, Result, Status};
pub use expr::Expr;
pub use problem::{Model, Problem};
pub use sensitivity::{Hessian, Pullback};
