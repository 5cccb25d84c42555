//! The product `aᵀ ∂R/∂p` of an adjoint `a` with the derivative of the optimality conditions `R`
//! by a set of inputs `p`: one reverse sweep over each stage, whatever the number of inputs.
//!
//! With weights in a cost, each condition reads only an input or two. The tapes then give the few
//! entries of `∂R/∂p` itself, and one pass serves the adjoints of all controls.

use std::ops::{Add, Mul};

use super::lagrangian::{Lagrangian, to};
use super::{Tapes, source};
use crate::error::Result;
use crate::expr::{Evaluator, Graph, Id, Port, Seed, Source, Tape};
use crate::linalg::{F4, flat, flat_mut, wide, zeros};
use crate::qp::Layout;

/// The most inputs that a condition may read in a sparse `∂R/∂p`.
const FEW: usize = 4;

pub struct Mixed {
    /// Each stage writes so many terms, which fill whole vectors.
    pub tapes: Tapes,
    pub width: usize,
    /// Whether they are rows in the shape of `z`, still to be multiplied by the adjoint's.
    sparse: bool,
    /// Whether the stages `0..T` add to the same entries. They are then summed into the first.
    alike: bool,
    /// `(term, entry)`: which entry of the result each term of all stages adds to.
    sums: Vec<(u32, u32)>,
}

/// A value, its place among the stage's terms, and its input.
type Terms = Vec<(Id, usize, Port)>;

/// The inputs `p`, as ports and as nodes.
type Inputs<'a> = (&'a [Port], &'a [Id]);

/// The entries of `∂R/∂p`, if only stationarity has any, and each of its conditions has few.
fn sparse_terms(
    g: &mut Graph,
    l: Layout,
    conditions: &[Seed],
    (by, inputs): Inputs,
) -> Result<Option<Terms>> {
    if by.len() > FEW * l.pz() {
        return Ok(None);
    }
    let varies = g.varying(inputs);
    let column = |seed: &Seed| g.port(seed.weight).filter(|p| p.array == source::ADJOINT_Z);
    let moved = conditions.iter().filter(|seed| varies[seed.value.index()]);
    let moved: Option<(Vec<_>, Vec<_>)> =
        moved.map(|s| Some((s.value, column(s)?.offset))).collect();
    let Some((values, columns)) = moved else { return Ok(None) };
    let (mut counts, mut terms) = (vec![0; values.len()], Vec::new());
    for (i, k, id) in g.jacobian(&values, inputs)? {
        terms.push((id, counts[i] * l.pz() + columns[i], by[k]));
        counts[i] += 1;
    }
    Ok(counts.iter().all(|&count| count <= FEW).then_some(terms))
}

fn swept_terms(g: &mut Graph, conditions: &[Seed], (by, inputs): Inputs) -> Result<Terms> {
    let gradient = g.gradient(conditions, inputs)?.into_iter().zip(by);
    let terms = gradient.filter(|(id, _)| *id != Id::ZERO).enumerate();
    Ok(terms.map(|(place, (id, &input))| (id, place, input)).collect())
}

/// The terms of a running stage and of the last, and whether they are sparse.
fn both_terms(
    g: &mut Graph,
    l: Layout,
    [running, last]: [&[Seed]; 2],
    by: &[Port],
) -> Result<([Terms; 2], bool)> {
    let inputs: Vec<Id> = by.iter().map(|p| g.input(p.array, p.offset)).collect();
    let by = (by, &inputs[..]);
    // Sparse terms can take more memory, so a problem near the limit does without them.
    if super::ensure_memory(l, (4 * FEW + l.rows) * l.pz()).is_ok()
        && let Some(running) = sparse_terms(g, l, running, by)?
        && let Some(last) = sparse_terms(g, l, last, by)?
    {
        return Ok(([running, last], true));
    }
    Ok(([swept_terms(g, running, by)?, swept_terms(g, last, by)?], false))
}

impl Mixed {
    /// `entry(input, stage)` is the place in the result, if the input has one at that stage.
    pub fn new(
        g: &mut Graph,
        l: Layout,
        (stages, penalties): (&[Lagrangian; 2], &[(usize, [Id; 2])]),
        by: &[Port],
        entry: impl Fn(Port, usize) -> Option<usize>,
    ) -> Result<Self> {
        let [running, last] = stages.each_ref().map(|stage| stage.conditions(g, l, penalties));
        let (terms, sparse) = both_terms(g, l, [&running, &last], by)?;
        let width = terms.iter().flatten().map(|term| term.1 + 1).max().unwrap_or(0);
        let width = width.next_multiple_of(4);
        super::ensure_memory(l, 2 * width)?;
        let mut sums = Vec::new();
        let same = |t| terms[0].iter().all(|&(.., input)| entry(input, t) == entry(input, 0));
        let alike = (1..l.horizon).all(same);
        for t in (0..l.stages()).filter(|t| !alike || t % l.horizon == 0) {
            for &(_, place, input) in &terms[usize::from(t == l.horizon)] {
                sums.extend(
                    entry(input, t).map(|entry| ((t * width + place) as u32, entry as u32)),
                );
            }
        }
        let tapes = terms.map(|terms| {
            let outputs: Vec<_> = terms.iter().map(|&(id, place, _)| (id, to(0, place))).collect();
            Tape::compile_padded(g, &outputs, &[0]).into()
        });
        Ok(Self { tapes, width, sparse, alike, sums })
    }
}

#[inline(always)]
fn sum(vectors: impl Iterator<Item = F4>) -> F4 {
    let mut total = F4::ZERO;
    for vector in vectors {
        total = total.zip(vector, f64::add);
    }
    total
}

/// The memory for evaluating a [`Mixed`].
pub struct MixedTerms {
    evaluators: [Evaluator; 2],
    /// A row to a stage: what sparse tapes wrote, and the terms.
    slopes: Vec<F4>,
    terms: Vec<F4>,
    /// Whether sparse tapes, which read no adjoint, have run at the present point.
    current: bool,
}

impl MixedTerms {
    pub fn new(mixed: &Mixed, horizon: usize) -> Self {
        let evaluators = super::stages::evaluators(&mixed.tapes, horizon);
        let terms = zeros((horizon + 1) * mixed.width / 4);
        let mut slopes = if mixed.sparse { terms.clone() } else { Vec::new() };
        evaluators.iter().for_each(|e| e.write_fixed(&mut [(flat_mut(&mut slopes), mixed.width)]));
        Self { evaluators, slopes, terms, current: false }
    }

    /// Must follow every change of the point or the program's inputs.
    pub fn invalidate(&mut self) {
        self.current = false;
    }

    /// Whether [`Self::product`] can do without a new [`Self::run`].
    pub(super) fn is_current(&self) -> bool {
        self.current
    }

    pub(super) fn run(&mut self, mixed: &Mixed, sources: &[Source]) {
        let written = flat_mut(if mixed.sparse { &mut self.slopes } else { &mut self.terms });
        self.evaluators.iter_mut().for_each(|e| e.run(sources, &mut [(written, mixed.width)]));
        self.current = mixed.sparse;
    }

    /// `z` is the adjoint's.
    pub(super) fn product(&mut self, mixed: &Mixed, l: Layout, z: &[F4], out: &mut [f64]) {
        let Self { slopes, terms, .. } = self;
        let (zv, width) = (l.zv(), mixed.width / 4);
        wide(
            #[inline(always)]
            || {
                for (v, column) in (0..width).zip((0..zv).cycle()) {
                    let stages = slopes.chunks_exact(width).zip(z.chunks_exact(zv));
                    let mut products = stages.map(|(slopes, z)| slopes[v].zip(z[column], f64::mul));
                    match (mixed.sparse, mixed.alike) {
                        (true, true) => {
                            terms[l.horizon * width + v] = sum(products.next_back().into_iter());
                            terms[v] = sum(products.rev());
                        }
                        (true, false) => {
                            terms.chunks_exact_mut(width).zip(products).for_each(|(t, p)| t[v] = p);
                        }
                        (false, true) => {
                            terms[v] = sum((0..l.horizon).rev().map(|t| terms[t * width + v]));
                        }
                        (false, false) => {}
                    }
                }
            },
        );
        out.fill(0.0);
        for &(term, entry) in &mixed.sums {
            out[entry as usize] += flat(terms)[term as usize];
        }
    }
}
