//! The likely cause of a failed solve, where more can be said than its status does.

use super::Controller;
use crate::Status;
use crate::expr::Node;
use crate::linalg::{flat, max_abs};
use crate::problem::Integrator;
use crate::program::Culprit;
use crate::sqp::Iterate;

const SWEEPS: usize = 40;

impl Controller {
    /// The rate of the continuous model's fastest mode at the plan's start, by a power iteration.
    fn fastest_rate(&self, plan: &Iterate) -> Option<f64> {
        let (program, z) = (self.program(), flat(&plan.point.z));
        let (model, px) = (&program.problem.model, program.layout.px());
        let starts: Vec<usize> = self.parameters().map(|(_, span)| span.start).collect();
        let function = &model.continuous.as_ref()?.function;
        let rhs = |direction: &[f64]| {
            function.evaluate(|node| match *node {
                Node::X(i) => z[i] + 1e-7 * direction[i] * (1.0 + z[i].abs()),
                Node::U(j) => z[px + j],
                Node::Parameter(p, i) => self.values[starts[p] + i],
                _ => f64::NAN,
            })
        };
        let at_rest = rhs(&vec![0.0; model.nx()]);
        let mut direction: Vec<f64> =
            (0..model.nx()).map(|i| (1.0 + 2.4 * i as f64).sin()).collect();
        let mut growth = 0.0;
        for sweep in 0..2 * SWEEPS {
            let slopes = rhs(&direction).into_iter().zip(&at_rest).zip(z);
            direction = slopes.map(|((a, b), x)| (a - b) / (1e-7 * (1.0 + x.abs()))).collect();
            let size = max_abs(&direction);
            direction.iter_mut().for_each(|d| *d /= size);
            growth += if sweep >= SWEEPS { size.ln() } else { 0.0 };
        }
        Some((growth / SWEEPS as f64).exp())
    }

    fn unstable_step(&self, plan: &Iterate) -> Option<String> {
        let model = &self.program().problem.model;
        let continuous = model.continuous.as_ref()?;
        let (name, reach) = match continuous.integrator {
            Integrator::Euler => ("euler", 2.0),
            Integrator::Rk4 => ("rk4", 2.8),
            _ => return None,
        };
        let (rate, longest) = (self.fastest_rate(plan)?, max_abs(&model.grid).max(model.dt));
        let needed = (rate * longest / reach).ceil();
        (needed > continuous.substeps as f64).then(|| {
            format!(
                "The model is stiff: its fastest mode takes {:.1e} s, so the {name} step is \
                 unstable. Use integrator=\"radau\", or substeps={needed} at least",
                1.0 / rate
            )
        })
    }

    /// A sentence on why the solve that left `plan` ended with `status`.
    pub(crate) fn advice(
        &self,
        status: &Status,
        plan: &Iterate,
        culprit: Option<Culprit>,
    ) -> Option<String> {
        let program = self.program();
        let cause = self.unstable_step(plan).or_else(|| {
            let Status::NotFinite { .. } = status else { return None };
            let implicit = program.problem.model.continuous.as_ref().map(|c| c.integrator);
            Some(match culprit.unwrap_or(Culprit::Derivative) {
                Culprit::Model if implicit == Some(Integrator::Radau) => {
                    "It is the model, or else its implicit step has no solution; try more substeps"
                        .into()
                }
                Culprit::Model => "It is the model".into(),
                Culprit::Cost => "It is the cost".into(),
                Culprit::Row(r) => format!("It is the constraint {}", program.row_name(r)),
                Culprit::Derivative => "All values are finite, but a derivative is not".into(),
            })
        });
        let phase = format!("The solver gave up in its {} phase", plan.phase.name());
        Some(cause.map_or(phase.clone(), |cause| format!("{cause}. {phase}")))
    }
}
