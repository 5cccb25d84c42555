//! The derivatives of a Runge-Kutta step, from those of its parts.
//!
//! In a plain sweep, every input reaches nearly all of the later evaluations of the model. With
//! the points `c = x + h k` as variables of their own, `w = (z, c)`, each reaches only one
//! evaluation, and often a small part of it. With the definitions `c = d(w)` and their adjoints `μ`,
//!
//! ```text
//! D = dw/dz,      ∂y/∂z = ∂y/∂w · D,      ∇²_z (λᵀ y) = Dᵀ ∇²_w (λᵀ y + μᵀ d) D.
//! ```
//!
//! That holds for any choice of points, so they are recognised by their form alone.

use super::graph::Term;
use super::{Graph, Id, Op, Seed};
use crate::error::Result;
use crate::limits;

/// The arrays of the inputs that stand in for the points and for their adjoints.
const POINTS: usize = 13;
const ADJOINTS: usize = 14;
/// The operations of a Hessian for each operation and input that reaches it.
pub(super) const SWEEP: usize = 5;

/// `(row, column, derivative)`
pub type Entries = Vec<(usize, usize, Id)>;

impl Graph {
    /// The sums of a state or an earlier point and a multiple of something. They must show in the
    /// outputs, since a NaN in a branch that is not taken would spread through `D`.
    fn points(&self, order: &[Id], outputs: &[Id], by: &[Id], states: usize) -> Vec<Id> {
        let (varies, mut shows) = (self.varying(by), vec![false; self.terms.len()]);
        outputs.iter().for_each(|y| shows[y.index()] = true);
        for &y in order.iter().rev() {
            let chooses = matches!(
                self.terms[y.index()],
                Term::Op(
                    Op::Select | Op::Min | Op::Max | Op::MaskedMul | Op::Lt | Op::Le | Op::Eq,
                    _
                )
            );
            if shows[y.index()] && !chooses {
                self.operands(y).iter().for_each(|o| shows[o.index()] = true);
            }
        }
        let mut is_base = vec![false; self.terms.len()];
        by[..states].iter().for_each(|x| is_base[x.index()] = true);
        let is_multiple = |id: Id| match self.terms[id.index()] {
            Term::Op(Op::Mul, [a, b, _]) => varies[a.index()] != varies[b.index()],
            _ => false,
        };
        let is_point = |y: &Id| {
            let Term::Op(Op::Add | Op::Sub, [a, b, _]) = self.terms[y.index()] else {
                return false;
            };
            let fits = |base: Id, step| is_base[base.index()] && is_multiple(step);
            is_base[y.index()] = shows[y.index()] && (fits(a, b) || fits(b, a));
            is_base[y.index()]
        };
        order.iter().copied().filter(is_point).collect()
    }

    /// About how many operations the second derivatives by these `variables` take.
    pub(super) fn sweep_size(&self, order: &[Id], variables: &[Id]) -> usize {
        let mut own = vec![0u128; self.terms.len()];
        variables.iter().enumerate().for_each(|(j, w)| own[w.index()] = 1 << (j % 128));
        let (mut reach, mut size) = (own.clone(), 0);
        for &y in order {
            let inherited = self.operands(y).iter().fold(0, |bits, o| bits | reach[o.index()]);
            size += inherited.count_ones() as usize;
            reach[y.index()] = if own[y.index()] == 0 { inherited } else { own[y.index()] };
        }
        SWEEP * size
    }

    /// The node's operation on what `new` gives for its operands.
    fn rebuilt(&mut self, id: Id, new: &[Option<Id>]) -> Id {
        let Term::Op(op, operands) = self.terms[id.index()] else { return id };
        let operands = operands.map(|o| new[o.index()].unwrap_or(o));
        if self.literal.contains(&id) {
            self.literal(op, &operands)
        } else {
            self.op(op, &operands)
        }
    }

    /// `root` with the replacements in `new`, which gains those of all nodes on the way.
    fn replaced(&mut self, root: Id, new: &mut [Option<Id>]) -> Id {
        let mut stack = vec![root];
        while let Some(&id) = stack.last() {
            if new[id.index()].is_some() {
                stack.pop();
            } else if let Some(&open) = self.operands(id).iter().find(|o| new[o.index()].is_none())
            {
                stack.push(open);
            } else {
                new[id.index()] = Some(self.rebuilt(id, new));
            }
        }
        new[root.index()].unwrap_or(root)
    }

    /// The derivatives by `w` of the Lagrangian's gradient (the lower triangle), of the points'
    /// definitions and of the outputs, and that gradient itself by `z`, as the rows of one matrix.
    fn local_derivatives(&mut self, seeds: &[Seed], by: &[Id], points: &[Id]) -> Result<Entries> {
        let (free, adjoints) =
            (self.inputs(POINTS, 0..points.len()), self.inputs(ADJOINTS, 0..points.len()));
        let mut new = vec![None; self.terms.len()];
        let mut terms = Vec::new();
        for ((&point, &free), &weight) in points.iter().zip(&free).zip(&adjoints) {
            terms.push(Seed { value: self.replaced(point, &mut new), weight, masked: false });
            new[point.index()] = Some(free);
        }
        terms.extend(seeds.iter().map(|s| Seed { value: self.replaced(s.value, &mut new), ..*s }));
        let w = [by, &free].concat();
        let gradient = self.gradient(&terms, &w)?;
        let rows: Vec<Id> = gradient.iter().copied().chain(terms.iter().map(|t| t.value)).collect();
        let mut entries = self.jacobian(&rows, &w)?;
        entries.retain(|&(i, j, _)| i >= j);
        entries.extend((0..by.len()).map(|j| (rows.len(), j, gradient[j])));

        let mut back = vec![None; self.terms.len()];
        free.iter().zip(points).for_each(|(free, &point)| back[free.index()] = Some(point));
        for (adjoint, &slope) in adjoints.iter().zip(&gradient[by.len()..]).rev() {
            back[adjoint.index()] = Some(self.replaced(slope, &mut back));
        }
        // In the order of the sweeps, which keeps few values alive at a time.
        for id in self.needed(entries.iter().map(|e| e.2)) {
            self.replaced(id, &mut back);
        }
        entries.iter_mut().for_each(|e| e.2 = self.replaced(e.2, &mut back));
        Ok(entries)
    }

    /// `Σ factor · rows[j]` over the `terms`.
    fn combination(&mut self, terms: &[(usize, Id)], rows: &[Vec<Id>], columns: usize) -> Vec<Id> {
        let mut column = |a: usize| {
            terms.iter().fold(Id::ZERO, |sum, &(j, factor)| {
                let term = self.mul(factor, rows[j][a]);
                self.add(sum, term)
            })
        };
        (0..columns).map(&mut column).collect()
    }

    /// The Jacobian of the seeds' values, and the lower triangle of the Hessian and the gradient (one
    /// row) of their weighted sum, by the inputs `by`, which begin with the `states`. `None` if plain
    /// sweeps are likely to be shorter.
    pub fn lifted_derivatives(
        &mut self,
        seeds: &[Seed],
        by: &[Id],
        states: usize,
    ) -> Result<Option<[Entries; 3]>> {
        let outputs: Vec<Id> = seeds.iter().map(|s| s.value).collect();
        let order = self.needed(outputs.iter().copied());
        let (points, n) = (self.points(&order, &outputs, by, states), by.len());
        let lifted = self.sweep_size(&order, &[by, &points].concat()) + 2 * points.len() * n * n;
        // The graph holds the local derivatives twice, and that must not refuse a model.
        let fits = self.terms.len() + 2 * lifted <= limits::GRAPH_NODES / 2;
        if points.is_empty() || !fits || lifted >= self.sweep_size(&order, by) {
            return Ok(None);
        }
        let width = n + points.len();
        let mut rows = vec![Vec::new(); width + points.len() + outputs.len() + 1];
        for (i, j, id) in self.local_derivatives(seeds, by, &points)? {
            rows[i].push((j, id));
            if j < i && i < width {
                rows[j].push((i, id));
            }
        }
        let unit = |j| (0..n).map(|a| if a == j { Id::ONE } else { Id::ZERO }).collect();
        let mut d: Vec<Vec<Id>> = (0..n).map(unit).collect();
        for terms in &rows[width..] {
            let row = self.combination(terms, &d, n);
            d.push(row);
        }
        let curved: Vec<_> =
            rows[..width].iter().map(|terms| self.combination(terms, &d, n)).collect();
        let mut hessian = Vec::new();
        for a in 0..n {
            let terms: Vec<_> = (0..width).map(|i| (i, d[i][a])).collect();
            hessian.push(self.combination(&terms, &curved, a + 1));
            self.check_size()?;
        }
        let (jacobian, gradient) = d[width..].split_at(outputs.len());
        Ok(Some([jacobian, &hessian, gradient].map(|matrix| {
            let row = |(i, row): (usize, &Vec<Id>)| {
                row.clone().into_iter().enumerate().map(move |(j, id)| (i, j, id))
            };
            matrix.iter().enumerate().flat_map(row).filter(|e| e.2 != Id::ZERO).collect()
        })))
    }
}

#[cfg(test)]
pub(super) mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::expr::{Evaluator, Port, Tape};

    /// Two Euler steps and a midpoint step of six pendulums that each take long to evaluate.
    fn step(g: &mut Graph, z: &[Id]) -> Vec<Id> {
        let mut x = z[..6].to_vec();
        for round in 0..4 {
            let sum = x.iter().fold(z[6], |sum, &x| g.add(sum, x));
            let mut moved = |i: usize| {
                let own = (0..150).fold(x[i], |y, _| g.op(Op::Sin, &[y]));
                let rate = g.mul(own, sum);
                let change = g.scale(0.1, rate);
                g.add(if round == 3 { z[i] } else { x[i] }, change)
            };
            x = (0..6).map(&mut moved).collect();
        }
        x
    }

    #[test]
    fn lifted_derivatives_are_those_of_plain_sweeps() {
        let g = &mut Graph::new();
        let z = g.inputs(0, 0..7);
        let outputs = step(g, &z);
        assert_as_plain_sweeps(g, &outputs, |g, seeds, by| g.lifted_derivatives(seeds, by, 6));
    }

    /// For six `outputs` of the first seven inputs.
    pub fn assert_as_plain_sweeps(
        g: &mut Graph,
        outputs: &[Id],
        method: impl Fn(&mut Graph, &[Seed], &[Id]) -> Result<Option<[Entries; 3]>>,
    ) {
        let (z, weights) = (g.inputs(0, 0..7), g.inputs(0, 7..13));
        let seed = |(&value, &weight)| Seed { value, weight, masked: false };
        let seeds: Vec<_> = outputs.iter().zip(&weights).map(seed).collect();
        let lifted = method(g, &seeds, &z).unwrap().expect("it pays here");
        let gradient = g.gradient(&seeds, &z).unwrap();
        let [jacobian, mut hessian] =
            [outputs, &gradient].map(|rows| g.jacobian(rows, &z).unwrap());
        hessian.retain(|e| e.0 >= e.1);
        let plain = [jacobian, hessian, (0..7).map(|j| (0, j, gradient[j])).collect()];
        let point: Vec<f64> = (0..13).map(|k| f64::from(k * k).cos()).collect();
        let values = |entries: &Entries| {
            let to = |&(i, j, id): &(_, _, Id)| (id, Port { array: 0, offset: 7 * i + j });
            let tape = Tape::compile(g, &entries.iter().map(to).collect::<Vec<_>>());
            let mut out = vec![0.0; 49];
            Evaluator::new(&Arc::new(tape), 0..1).run(&[(&point, 0)], &mut [(&mut out, 0)]);
            out
        };
        for (lifted, plain) in lifted.iter().zip(&plain) {
            let (got, want) = (values(lifted), values(plain));
            assert!(want.iter().filter(|v| **v != 0.0).count() >= plain.len().clamp(7, 27));
            got.iter().zip(&want).for_each(|(a, b)| assert!((a - b).abs() < 1e-13, "{a} {b}"));
        }
    }
}
