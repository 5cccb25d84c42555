//! Stating a problem in Rust.

use super::spec::{Constraint, Continuous, Integrator, Row};
use super::{Kind, Model, Parameter, Problem, QpSolver};
use crate::error::{Result, ensure};
use crate::expr::{Expr, Function, Node};

pub(crate) fn symbols(count: usize, node: impl Fn(usize) -> Node) -> Vec<Expr> {
    (0..count).map(|i| Expr::leaf(node(i))).collect()
}

impl Model {
    /// The model `x⁺ = step(x, u)`, with `dt` seconds to a step.
    pub fn discrete(
        nx: usize,
        nu: usize,
        dt: f64,
        step: impl Fn(&[Expr], &[Expr]) -> Vec<Expr>,
    ) -> Self {
        let names = |letter: char, n| (0..n).map(|i| format!("{letter}{i}")).collect();
        let step = step(&symbols(nx, Node::X), &symbols(nu, Node::U)).into_iter().collect();
        Self {
            state_names: names('x', nx),
            control_names: names('u', nu),
            dt,
            step,
            grid: Vec::new(),
            continuous: None,
        }
    }

    /// The model `ẋ = rhs(x, u)`, discretised by one Runge-Kutta step of fourth order.
    pub fn continuous(
        nx: usize,
        nu: usize,
        dt: f64,
        rhs: impl Fn(&[Expr], &[Expr]) -> Vec<Expr>,
    ) -> Self {
        let source = Self::discrete(nx, nu, dt, &rhs);
        if source.step.outputs.len() != nx {
            // Building a controller from it reports the wrong size.
            return source;
        }
        let ahead = |x: &[Expr], k: &[Expr], h: f64| -> Vec<Expr> {
            x.iter().zip(k).map(|(x, k)| x + k * h).collect()
        };
        let model = Self::discrete(nx, nu, dt, |x, u| {
            let k1 = rhs(x, u);
            let k2 = rhs(&ahead(x, &k1, dt / 2.0), u);
            let k3 = rhs(&ahead(x, &k2, dt / 2.0), u);
            let k4 = rhs(&ahead(x, &k3, dt), u);
            let sum = ahead(&ahead(&k1, &k4, 1.0), &ahead(&k2, &k3, 1.0), 2.0);
            ahead(x, &sum, dt / 6.0)
        });
        let continuous =
            Continuous { integrator: Integrator::Rk4, substeps: 1, function: source.step };
        Self { continuous: Some(continuous), ..model }
    }
}

fn weights(name: &str, value: &[f64]) -> Parameter {
    Parameter {
        name: name.into(),
        kind: Kind::Weights,
        shape: vec![value.len()],
        labels: (0..value.len()).map(|i| format!("{name}[{i}]")).collect(),
        value: value.into(),
        declared: value.into(),
        lower: vec![Some(0.0); value.len()],
        upper: vec![None; value.len()],
        tune: true,
    }
}

impl Problem {
    /// Tracking with the diagonal weights `q` and `r`, which together are `theta`. The terminal
    /// weight is `q` too.
    pub fn tracking(model: Model, horizon: usize, q: &[f64], r: &[f64]) -> Result<Self> {
        let (nx, nu) = (model.nx(), model.nu());
        ensure!(q.len() == nx, "q must have {nx} entries, got {}", q.len());
        ensure!(r.len() == nu, "r must have {nu} entries, got {}", r.len());
        let half_norm = |parameter, count, value: fn(usize) -> Node, goal: fn(usize) -> Node| {
            (0..count).fold(Expr::from(0.0), |sum, i| {
                let error = Expr::leaf(value(i)) - Expr::leaf(goal(i));
                sum + Expr::leaf(Node::Parameter(parameter, i)) * 0.5 * (&error * &error)
            })
        };
        let terminal = half_norm(0, nx, Node::X, Node::XRef);
        let stage = &terminal + half_norm(1, nu, Node::U, Node::URef);
        Ok(Self {
            model,
            horizon,
            parameters: vec![weights("Q", q), weights("R", r)],
            outputs: 0,
            cost: [stage, terminal].into_iter().collect(),
            constraints: Vec::new(),
            sensing: None,
            riccati: None,
            tolerance: 1e-8,
            max_iterations: 500,
            qp_solver: QpSolver::Riccati,
        })
    }

    /// Adds the rows `g(x, u) ≤ 0`. A row that reads a control holds at the stages `0..T`, any
    /// other at `1..=T`.
    pub fn constrain(mut self, name: &str, g: impl Fn(&[Expr], &[Expr]) -> Vec<Expr>) -> Self {
        let values = g(&symbols(self.model.nx(), Node::X), &symbols(self.model.nu(), Node::U));
        let row = |(i, value): (usize, &Expr)| {
            let alone: Function = [value.clone()].into_iter().collect();
            let first = usize::from(!alone.nodes.iter().any(|n| matches!(n, Node::U(_))));
            Row { name: format!("{name}[{i}]"), stages: vec![[first, first + self.horizon]] }
        };
        let rows = values.iter().enumerate().map(row).collect();
        self.constraints.push(Constraint { rows, g: values.into_iter().collect(), soft: None });
        self
    }
}
