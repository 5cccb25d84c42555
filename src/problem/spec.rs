//! A problem as plain data. Python passes it in as JSON, and a saved controller holds the same.

use serde::{Deserialize, Serialize};

use super::Parameter;
use super::sensing::{Riccati, Sensing};
use crate::error::{Result, ensure};
use crate::expr::Function;
use crate::limits;

/// Discrete-time dynamics `x⁺ = step(x, u)`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Model {
    pub(crate) state_names: Vec<String>,
    pub(crate) control_names: Vec<String>,
    pub(crate) dt: f64,
    pub(crate) step: Function,
    /// What `step` was discretised from, kept for other control periods.
    pub(crate) continuous: Option<Continuous>,
    /// The length of each stage, if they differ. The first is `dt`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) grid: Vec<f64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Continuous {
    pub integrator: Integrator,
    pub substeps: usize,
    /// The right-hand side; for [`Integrator::Hold`], the rows of `[A B offset]`; for
    /// [`Integrator::Radau`], the residual in the unknowns `[ẋ; z]`.
    pub function: Function,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Integrator {
    Euler,
    Rk4,
    /// The exact zero-order hold of a linear model.
    Hold,
    Radau,
}

/// Rows `g ≤ 0`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Constraint {
    pub rows: Vec<Row>,
    pub g: Function,
    /// Each row's linear and quadratic penalty in turn, if the rows are soft.
    pub soft: Option<Function>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Row {
    pub name: String,
    /// The stages at which it holds, as half-open ranges.
    pub stages: Vec<[usize; 2]>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum QpSolver {
    Riccati,
    Osqp,
}

/// An optimal control problem, from which [`Controller::new`](crate::Controller::new) builds a
/// controller.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Problem {
    pub(crate) model: Model,
    pub(crate) horizon: usize,
    /// The tunable ones first.
    pub(crate) parameters: Vec<Parameter>,
    /// The stage cost and the terminal cost.
    pub(crate) cost: Function,
    /// The outputs that the cost tracks. Their references follow the states' in each row.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub(crate) outputs: usize,
    pub(crate) constraints: Vec<Constraint>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) sensing: Option<Sensing>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) riccati: Option<Riccati>,
    pub(crate) tolerance: f64,
    pub(crate) max_iterations: usize,
    pub(crate) qp_solver: QpSolver,
}

fn is_zero(count: &usize) -> bool {
    *count == 0
}

fn ensure_count(name: &str, value: usize, limit: usize) -> Result<()> {
    ensure!(
        (1..=limit).contains(&value),
        "{name} must be from 1 to the limit of {limit}, got {value}"
    );
    Ok(())
}

impl Model {
    /// The number of states.
    pub fn nx(&self) -> usize {
        self.state_names.len()
    }

    /// The number of controls.
    pub fn nu(&self) -> usize {
        self.control_names.len()
    }

    pub(crate) fn validate(&self) -> Result<()> {
        ensure_count("nx", self.nx(), limits::DIMENSION)?;
        ensure_count("nu", self.nu(), limits::DIMENSION)?;
        ensure!(self.dt > 0.0 && self.dt.is_finite(), "dt must be positive, got {}", self.dt);
        ensure!(
            self.grid.iter().all(|h| *h > 0.0 && h.is_finite())
                && self.grid.first().is_none_or(|h| *h == self.dt),
            "the stages must have positive lengths, of which the first is dt"
        );
        let substeps = self.continuous.as_ref().map_or(1, |c| c.substeps);
        ensure_count("substeps", substeps, limits::OPERATIONS)
    }
}

impl Problem {
    pub(crate) fn rows(&self) -> impl Iterator<Item = &Row> {
        self.constraints.iter().flat_map(|c| &c.rows)
    }

    /// When each of the stages `0..=T` begins.
    pub(crate) fn stage_times(&self) -> Vec<f64> {
        let ends = (0..self.horizon).scan(0.0, |end, t| {
            *end += self.model.grid.get(t).unwrap_or(&self.model.dt);
            Some(*end)
        });
        [0.0].into_iter().chain(ends).collect()
    }

    /// The entries in a row of `x_ref`.
    pub(crate) fn references(&self) -> usize {
        self.model.nx() + self.outputs
    }

    /// Whether the weights are in units that their bounds, the default ones, do not fit.
    pub(crate) fn has_loose_weights(&self) -> bool {
        self.parameters.iter().any(Parameter::starts_outside)
    }

    /// Checks all but the functions, which are checked as they are compiled.
    pub(crate) fn validate(&self) -> Result<()> {
        self.model.validate()?;
        ensure_count("horizon", self.horizon, limits::HORIZON)?;
        ensure!(self.outputs <= limits::DIMENSION, "too many outputs: {}", self.outputs);
        let stages = self.model.grid.len();
        ensure!(
            stages == 0 || stages == self.horizon,
            "dt lists {stages} stages, but the horizon is {}",
            self.horizon
        );
        ensure_count("max_iterations", self.max_iterations, limits::ITERATIONS)?;
        let tolerance = self.tolerance;
        ensure!(
            tolerance > 0.0 && tolerance < 1.0,
            "tolerance must lie in (0, 1), got {tolerance}"
        );
        ensure!(
            self.qp_solver == QpSolver::Riccati || cfg!(feature = "osqp"),
            "qp_solver is osqp, but this build lacks the cargo feature of that name"
        );
        let rows = self.rows().count();
        ensure!(
            rows <= limits::ROWS,
            "{rows} constraint rows exceed the limit of {}",
            limits::ROWS
        );
        for Row { name, stages } in self.rows() {
            let ordered = stages.iter().flatten().is_sorted();
            let inside = stages.iter().all(|[_, end]| *end <= self.horizon + 1);
            ensure!(
                ordered && inside,
                "the stages of {name} must be in order and within the horizon"
            );
        }
        let entries: usize = self.parameters.iter().map(|p| p.value.len()).sum();
        let limit = limits::PARAMETERS;
        ensure!(entries <= limit, "{entries} parameter entries exceed the limit of {limit}");
        let mut names = rustc_hash::FxHashSet::default();
        for parameter in &self.parameters {
            ensure!(names.insert(&parameter.name), "two parameters are named {:?}", parameter.name);
            parameter.validate_shape()?;
        }
        let loose = self.has_loose_weights();
        self.parameters.iter().try_for_each(|p| p.check(&p.value, loose))?;
        ensure!(
            self.parameters.is_sorted_by_key(|p| !p.tune),
            "tunable parameters must come first"
        );
        self.validate_sensing()
    }
}
