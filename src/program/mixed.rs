//! The product `aᵀ ∂R/∂p` of an adjoint `a` with the derivative of the optimality conditions `R`
//! by a set of inputs `p`: one reverse sweep over each stage, whatever the number of inputs.

use super::Tapes;
use super::lagrangian::{Lagrangian, to};
use crate::error::Result;
use crate::expr::{Graph, Id, Port, Tape};
use crate::qp::Layout;

pub struct Mixed {
    /// Each stage writes a term for every input that it reads.
    pub tapes: Tapes,
    pub width: usize,
    /// Whether the stages `0..T` add to the same entries. They are then summed into the first.
    pub alike: bool,
    /// `(term, entry)`: which entry of the result each term of all stages adds to.
    pub sums: Vec<(u32, u32)>,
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
        let inputs: Vec<Id> = by.iter().map(|p| g.input(p.array, p.offset)).collect();
        let mut terms = |stage: &Lagrangian| -> Result<Vec<(Id, Port)>> {
            let seeds = stage.conditions(g, l, penalties);
            let gradient = g.gradient(&seeds, &inputs)?.into_iter().zip(by.iter().copied());
            Ok(gradient.filter(|(id, _)| *id != Id::ZERO).collect())
        };
        let terms = [terms(&stages[0])?, terms(&stages[1])?];
        let width = terms[0].len().max(terms[1].len());
        super::ensure_memory(l, 2 * width)?;
        let mut sums = Vec::new();
        let same = |t| terms[0].iter().all(|&(_, input)| entry(input, t) == entry(input, 0));
        let alike = (1..l.horizon).all(same);
        for t in (0..l.stages()).filter(|t| !alike || t % l.horizon == 0) {
            for (k, &(_, input)) in terms[usize::from(t == l.horizon)].iter().enumerate() {
                sums.extend(entry(input, t).map(|entry| ((t * width + k) as u32, entry as u32)));
            }
        }
        let tapes = terms.map(|terms| {
            let outputs: Vec<_> =
                terms.iter().enumerate().map(|(k, term)| (term.0, to(0, k))).collect();
            Tape::compile(g, &outputs).into()
        });
        Ok(Self { tapes, width, alike, sums })
    }
}
