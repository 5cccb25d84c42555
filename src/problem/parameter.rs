//! Named numbers that a problem reads: weights, constants and run-time inputs.

use serde::{Deserialize, Serialize};

use crate::error::{Result, ensure, ensure_vector};
use crate::linalg::is_semidefinite;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Kind {
    Plain,
    /// The diagonal of a weight matrix.
    Weights,
    /// Positive semidefinite matrices, each stored as its lower triangle, row by row.
    Matrix,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Parameter {
    pub name: String,
    pub kind: Kind,
    pub shape: Vec<usize>,
    /// A name for each stored entry.
    pub labels: Vec<String>,
    pub value: Vec<f64>,
    /// The value it was declared with, which the default plant keeps.
    pub declared: Vec<f64>,
    pub lower: Vec<Option<f64>>,
    pub upper: Vec<Option<f64>>,
    pub tune: bool,
}

impl Parameter {
    /// The order of its matrices, if it holds any.
    pub fn order(&self) -> Option<usize> {
        self.shape.last().copied().filter(|_| self.kind == Kind::Matrix)
    }

    pub fn validate_shape(&self) -> Result<()> {
        let name = &self.name;
        let full = self.shape.iter().try_fold(1usize, |n, &d| n.checked_mul(d));
        let size = match (self.kind, &self.shape[..]) {
            _ if self.shape.len() > 8 || full.is_none_or(|n| n == 0 || n > 1 << 30) => None,
            (Kind::Matrix, [.., m, n]) if m == n => full.map(|full| full / n * (n + 1) / 2),
            (Kind::Matrix, _) => None,
            _ => full,
        };
        let lengths = [self.value.len(), self.labels.len(), self.lower.len(), self.upper.len()];
        ensure!(
            lengths.iter().all(|&n| Some(n) == size),
            "the entries of parameter {name:?} do not fit its shape {:?}",
            self.shape
        );
        ensure_vector(name, &self.declared, self.value.len())
    }

    /// Whether this holds a weight that was declared outside its bounds, and is not zero.
    pub fn starts_outside(&self) -> bool {
        let outside = |((&v, lower), upper): ((&f64, &Option<f64>), &Option<f64>)| {
            v != 0.0 && (lower.is_some_and(|l| v < l) || upper.is_some_and(|u| v > u))
        };
        self.kind != Kind::Plain
            && self.declared.iter().zip(&self.lower).zip(&self.upper).any(outside)
    }

    /// Checks a new value.
    ///
    /// The bounds of a cost's weights limit their tuning: a weight may also be zero, and any value
    /// if it was declared as zero or the weights are `loose`.
    pub fn check(&self, value: &[f64], loose: bool) -> Result<()> {
        ensure_vector(&self.name, value, self.value.len())?;
        for (i, &v) in value.iter().enumerate() {
            let label = &self.labels[i];
            let lower = self.lower[i].unwrap_or(f64::NEG_INFINITY);
            let upper = self.upper[i].unwrap_or(f64::INFINITY);
            ensure!(lower <= upper, "the bounds of {label} are crossed: {lower} > {upper}");
            ensure!(self.kind != Kind::Weights || v >= 0.0, "the weight {label} is negative: {v}");
            let inside = |v: f64| lower <= v && v <= upper;
            let exempt =
                self.kind != Kind::Plain && (loose || v == 0.0 || !inside(self.declared[i]));
            ensure!(inside(v) || exempt, "{label} = {v} is outside its bounds [{lower}, {upper}]");
        }
        if let Some(n) = self.order() {
            for triangle in value.chunks(n * (n + 1) / 2) {
                ensure!(
                    is_semidefinite(n, |i, j| triangle[i * (i + 1) / 2 + j]),
                    "the matrix {} is not positive semidefinite",
                    self.name
                );
            }
        }
        Ok(())
    }
}
