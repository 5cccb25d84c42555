//! The states that wrap: angles, which are the same a full turn on, and quaternions, of which `q`
//! and `−q` are one attitude.
//!
//! They are found by trying the cost and the model at a few points. So that works for any cost,
//! for a model alone, and for a saved controller, whose file does not list them.

use std::f64::consts::{PI, TAU};

use crate::expr::{Function, Node, Op};
use crate::linalg::max_abs;
use crate::problem::{Parameter, Problem};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Wraps {
    pub angles: Vec<usize>,
    pub quaternions: Vec<[usize; 4]>,
}

/// Whether two angles are half a turn apart, or more.
pub fn far_apart(a: f64, b: f64) -> bool {
    (a - b).abs() >= PI
}

/// The whole turns that bring the angle `from` nearest to `to`.
pub fn turns(from: f64, to: f64) -> f64 {
    if far_apart(from, to) { TAU * ((to - from) / TAU).round() } else { 0.0 }
}

/// Whether the entries `q` of `a` and of `b` are about unit quaternions, and of opposite sign.
pub fn opposite(q: &[usize; 4], a: &[f64], b: &[f64]) -> bool {
    let dot = |a: &[f64], b: &[f64]| q.iter().map(|&i| a[i] * b[i]).sum::<f64>();
    dot(a, b) < 0.0 && (dot(a, a) - 1.0).abs() < 0.5 && (dot(b, b) - 1.0).abs() < 0.5
}

/// An irregular number between 0.2 and 1.
fn irregular(k: usize) -> f64 {
    0.6 + 0.4 * (1.0 + 2.4 * k as f64).sin()
}

/// A function at one point, and how it responds to a change of the state.
struct Probe<'a> {
    function: &'a Function,
    /// A model's, at their declared values. A cost's are irregular, so that no weight hides a term.
    parameters: Option<&'a [Parameter]>,
    seed: usize,
    x: Vec<f64>,
    outputs: Vec<f64>,
}

impl Probe<'_> {
    fn at(&self, x: &[f64], reference_shift: Option<usize>) -> Vec<f64> {
        let other = |kind: usize, i: usize| irregular(self.seed + 1000 * kind + i);
        self.function.evaluate(|node| match *node {
            Node::X(i) => x[i],
            Node::XRef(i) => other(1, i) + f64::from(reference_shift == Some(i)),
            Node::U(i) => other(2, i),
            Node::Parameter(p, i) => {
                let declared = self.parameters.and_then(|all| all.get(p));
                declared.map_or_else(|| other(3 + p, i), |parameter| parameter.declared[i])
            }
            _ => 1.0,
        })
    }

    /// How much the outputs change when the `states` do. A model's own outputs may follow them.
    fn response(&self, states: &[usize], change: impl Fn(f64) -> f64) -> f64 {
        let (mut x, mut wanted) = (self.x.clone(), self.outputs.clone());
        states.iter().for_each(|&i| x[i] = change(x[i]));
        let found = self.at(&x, None);
        for &i in states.iter().filter(|_| self.parameters.is_some()) {
            wanted[i] = change(wanted[i]);
            // The model may wrap its own angle.
            wanted[i] += if states.len() == 1 { turns(wanted[i], found[i]) } else { 0.0 };
        }
        max_abs(&found.iter().zip(&wanted).map(|(a, b)| a - b).collect::<Vec<_>>())
    }

    /// Whether `same` changes nothing although `other` does. A cost must also compare with a
    /// reference.
    fn ignores(&self, states: &[usize], same: fn(f64) -> f64, other: fn(f64) -> f64) -> bool {
        let rounding = 1e-12 * (1.0 + max_abs(&self.outputs));
        self.response(states, same) <= rounding
            && self.response(states, other) > 1e3 * rounding
            && (self.parameters.is_some() || self.at(&self.x, Some(states[0])) != self.outputs)
    }
}

/// Each four states in a row, and each four that a comparison reads.
fn groups_of_four(function: &Function, nx: usize) -> Vec<[usize; 4]> {
    let mut groups: Vec<[usize; 4]> = (3..nx).map(|i| [i - 3, i - 2, i - 1, i]).collect();
    let mut reads: Vec<Vec<usize>> = Vec::with_capacity(function.nodes.len());
    for node in &function.nodes {
        let mut states = match node {
            Node::X(i) => vec![*i],
            Node::Op(_, operands) => operands.iter().flat_map(|&p| &reads[p]).copied().collect(),
            _ => Vec::new(),
        };
        states.sort_unstable();
        states.dedup();
        states.truncate(5);
        if let (Node::Op(Op::Lt, _), Ok(group)) = (node, states[..].try_into()) {
            groups.push(group);
        }
        reads.push(states);
    }
    groups.sort_unstable();
    groups.dedup();
    groups
}

impl Wraps {
    fn find(function: &Function, nx: usize, parameters: Option<&[Parameter]>) -> Self {
        let probes = [0, 517].map(|seed| {
            let x: Vec<f64> = (0..nx).map(|i| irregular(seed + i)).collect();
            let probe = Probe { function, parameters, seed, x, outputs: Vec::new() };
            Probe { outputs: probe.at(&probe.x, None), ..probe }
        });
        let is_angle =
            |&i: &usize| probes.iter().all(|p| p.ignores(&[i], |a| a + TAU, |a| a + 1.0));
        let mut quaternions = groups_of_four(function, nx);
        quaternions.retain(|q| probes.iter().all(|p| p.ignores(q, |a| -a, |a| 0.5 * a)));
        Self { angles: (0..nx).filter(is_angle).collect(), quaternions }
    }

    /// Those that the cost compares with their reference across the wrap.
    pub fn of_cost(problem: &Problem) -> Self {
        Self::find(&problem.cost, problem.model.nx(), None)
    }

    /// Those whose wrap changes nothing else about a step.
    pub fn of_model(step: &Function, parameters: &[Parameter]) -> Self {
        Self::find(step, step.outputs.len(), Some(parameters))
    }

    pub fn joined(mut self, other: &Self) -> Self {
        self.angles.retain(|i| !other.angles.contains(i));
        self.angles.extend(&other.angles);
        self.quaternions.retain(|q| !other.quaternions.contains(q));
        self.quaternions.extend(&other.quaternions);
        self
    }
}
