//! The products `aᵀ ∂R/∂p` of an adjoint with the derivatives of the optimality conditions.

use std::ops::Range;

use crate::expr::Port;
use crate::problem::program::{Condition, Mixed, source};
use crate::problem::{Entry, MixedValues};
use crate::qp::{Point, RowState};
use crate::sqp::Workspace;

/// What one derivative of one condition contributes over the stages.
pub struct Terms<'a> {
    ws: &'a Workspace,
    adjoint: &'a Point,
    condition: Condition,
    stages: Range<usize>,
    /// The derivative at stage `t` is entry `t · stride`.
    derivative: &'a [f64],
    stride: usize,
}

impl Terms<'_> {
    /// Calls `add(stage, term)` for the terms that are not zero.
    #[inline(always)]
    pub fn each(self, mut add: impl FnMut(usize, f64)) {
        let (qp, l, [z, lam, nu]) = (&self.ws.qp, self.ws.qp.layout, self.adjoint.parts());
        let mut term = |t: usize, factor: f64| {
            // A row that does not hold here may be NaN.
            if factor != 0.0 {
                add(t, factor * self.derivative[t * self.stride]);
            }
        };
        let (factors, first, stride) = match self.condition {
            Condition::Stationarity(j) => (z, j, l.pz()),
            Condition::Dynamics(i) => (lam, l.px() + i, l.px()),
            Condition::Row(r) => (nu, r, l.rows),
            Condition::Penalty(r) => {
                let exceeded =
                    |t: &usize| self.ws.solver.states[t * l.rows + r] == RowState::Exceeded;
                for t in self.stages.filter(exceeded) {
                    term(t, qp.row(t, r).map(|(j, g)| g * z[t * l.pz() + j]).sum());
                }
                return;
            }
        };
        for t in self.stages {
            term(t, factors[first + t * stride]);
        }
    }
}

/// Each input with its terms. An input may come several times.
#[inline(always)]
pub fn contract<'a>(
    ws: &'a Workspace,
    mixed: &'a Mixed,
    values: &'a MixedValues,
    adjoint: &'a Point,
) -> impl Iterator<Item = (Port, Terms<'a>)> {
    let (horizon, stride) = (ws.qp.layout.horizon, values.width);
    let part = move |k: usize, stages: Range<usize>| {
        mixed.entries[k].iter().enumerate().map(move |(e, &(condition, input))| {
            let (stages, derivative) = (stages.clone(), &values.values[e..]);
            (input, Terms { ws, adjoint, condition, stages, derivative, stride })
        })
    };
    part(0, 0..horizon).chain(part(1, horizon..horizon + 1))
}

pub fn theta_gradient(ws: &Workspace, values: &MixedValues, adjoint: &Point, out: &mut [f64]) {
    let program = &*ws.stages.program;
    out.fill(0.0);
    contract(ws, &program.by_theta, values, adjoint).for_each(|(input, terms)| {
        if input.array == source::VALUES {
            let mut sum = 0.0;
            terms.each(|_, term| sum += term);
            return out[input.offset] += sum;
        }
        let table = &program.tables[input.offset][..];
        terms.each(|t, term| {
            if let Entry::Value(j) = table[t.min(table.len() - 1)]
                && let Some(entry) = out.get_mut(j)
            {
                *entry += term;
            }
        });
    });
}
