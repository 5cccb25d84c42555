//! The derivatives of a function that is linear but for a few operations, such as a network.
//!
//! Sweeps would carry each column of the Hessian back through all the linear layers. But with the
//! adjoint `μ_y` of each other operation `y`, and its operands `a`,
//!
//! ```text
//! ∇² (λᵀ f) = Σ_y Σ_a μ_y ∇a ∇(∂y/∂a)ᵀ,
//! ```
//!
//! and these gradients come with the Jacobian.

use super::graph::Term;
use super::lifting::{Entries, SWEEP};
use super::{Graph, Id, Op, Seed};
use crate::error::Result;

impl Graph {
    /// The operations that are not linear in `by`. `None` if one of them may guard against a NaN,
    /// which only sweeps keep from spreading.
    fn curved(&self, order: &[Id], varies: &[bool]) -> Option<Vec<(Id, Op, [Id; 3])>> {
        use Op::*;
        let mut curved = Vec::new();
        for &y in order.iter().filter(|y| varies[y.index()]) {
            let Term::Op(op, operands @ [a, b, _]) = self.terms[y.index()] else { continue };
            match op {
                Add | Sub | Neg => {}
                Mul if varies[a.index()] != varies[b.index()] => {}
                Mul | Div | Tanh | Exp | Log1p | Sin | Cos | Atan => curved.push((y, op, operands)),
                _ => return None,
            }
        }
        Some(curved)
    }

    /// As [`Self::lifted_derivatives`].
    pub fn outer_derivatives(&mut self, seeds: &[Seed], by: &[Id]) -> Result<Option<[Entries; 3]>> {
        let mut rows: Vec<Id> = seeds.iter().map(|s| s.value).collect();
        let (order, varies, n) = (self.needed(rows.iter().copied()), self.varying(by), by.len());
        let pays =
            |count: usize| count > 0 && 2 * SWEEP * count * n * n < self.sweep_size(&order, by);
        let Some(curved) = self.curved(&order, &varies).filter(|curved| pays(curved.len())) else {
            return Ok(None);
        };
        let nodes: Vec<Id> = by.iter().copied().chain(curved.iter().map(|c| c.0)).collect();
        let (adjoints, mut weights) = (self.gradient(seeds, &nodes)?, Vec::new());
        for (&(y, op, operands), &adjoint) in curved.iter().zip(&adjoints[n..]) {
            for which in (0..op.arity()).filter(|&k| varies[operands[k].index()]) {
                rows.extend([operands[which], self.partial(y, op, operands, which)]);
                weights.push(adjoint);
            }
        }
        let mut jacobian = self.jacobian(&rows, by)?;
        let mut slopes = vec![vec![Id::ZERO; n]; rows.len()];
        jacobian.iter().for_each(|&(i, j, id)| slopes[i][j] = id);
        jacobian.retain(|entry| entry.0 < seeds.len());
        let lower = |i| (0..=i).map(move |j| (i, j, Id::ZERO));
        let mut hessian: Entries = (0..n).flat_map(lower).collect();
        for ([operand, partial], &weight) in
            slopes[seeds.len()..].as_chunks().0.iter().zip(&weights)
        {
            for (i, j, sum) in &mut hessian {
                let weighted = self.mul(weight, operand[*i]);
                let term = self.mul(weighted, partial[*j]);
                *sum = self.add(*sum, term);
            }
            self.check_size()?;
        }
        hessian.retain(|entry| entry.2 != Id::ZERO);
        Ok(Some([jacobian, hessian, (0..n).map(|j| (0, j, adjoints[j])).collect()]))
    }
}

#[cfg(test)]
mod tests {
    use super::super::lifting::tests::assert_as_plain_sweeps;
    use super::*;

    #[test]
    fn outer_products_give_the_derivatives_of_plain_sweeps() {
        let (g, rng) = (&mut Graph::new(), &mut fastrand::Rng::with_seed(6));
        let z = g.inputs(0, 0..7);
        let mut layer = |g: &mut Graph, x: &[Id]| {
            x.iter().fold(Id::ZERO, |sum, &x| {
                let term = g.scale((rng.f64() - 0.5) / 4.0, x);
                g.add(sum, term)
            })
        };
        let mut x = z.clone();
        for op in [Op::Exp, Op::Log1p, Op::Tanh] {
            let mut unit = |_| {
                let sum = layer(g, &x);
                let square = if op == Op::Log1p { g.mul(sum, sum) } else { sum };
                g.op(op, &[square])
            };
            x = (0..120).map(&mut unit).collect();
        }
        let mut output = |i: usize| {
            let sum = layer(g, &x);
            g.op(if i < 3 { Op::Mul } else { Op::Div }, &[sum, z[i]])
        };
        let outputs: Vec<Id> = (0..6).map(&mut output).collect();
        assert_as_plain_sweeps(g, &outputs, |g, seeds, by| g.outer_derivatives(seeds, by));
    }
}
