//! A function of one vector, with the derivatives that pass through it.
//!
//! [`Duals`] hold a row for each number: its value, and then its derivatives. Linear steps act on
//! all columns alike, and a [`Call`] takes them through the others.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use crate::error::Result;
use crate::expr::{Evaluator, Function, Graph, Id, Node, Port, Tape};
use crate::linalg::{Matrix, axpy, wide};
use crate::problem::Problem;

pub type Duals = Matrix;

/// What the columns of [`Duals`] stand for.
#[derive(Clone, Copy)]
pub struct Columns {
    /// With that of the values.
    pub count: usize,
    /// Whether the derivatives begin with those by `theta`.
    pub by_theta: bool,
}

impl Columns {
    pub const VALUES: Self = Self { count: 1, by_theta: false };

    /// Values without derivatives.
    pub fn constants(self, values: &[f64]) -> Duals {
        let mut duals = Duals::zeros(values.len(), self.count);
        values.iter().enumerate().for_each(|(i, &v)| duals[(i, 0)] = v);
        duals
    }

    /// Values whose own derivatives take the columns from `first` on.
    pub fn variables(self, values: &[f64], first: usize) -> Duals {
        let mut duals = self.constants(values);
        (0..values.len()).for_each(|i| duals[(i, first + i)] = 1.0);
        duals
    }
}

/// A tape that writes the outputs, then their slopes, then any bends.
struct Compiled {
    tape: Arc<Tape>,
    /// `[output, input]`, where the entries of `theta` follow the inputs.
    slopes: Vec<[usize; 2]>,
    /// `[output, one of the first inputs, input]`
    bends: Vec<[usize; 3]>,
}

/// Where a function finds what it reads.
#[derive(Clone)]
pub struct Inputs {
    pub count: usize,
    /// Second derivatives are those of the slopes by so many first inputs.
    pub bent: usize,
    /// Where each parameter starts and the last ends: among the values, or else among the inputs.
    pub offsets: Vec<usize>,
    /// The length of `theta`, if the parameters are among the values.
    pub tunable: Option<usize>,
}

impl Inputs {
    pub fn of(problem: &Problem, count: usize, bent: usize) -> Self {
        Self { count, bent, offsets: problem.offsets(), tunable: Some(problem.tunable()) }
    }
}

pub struct Smooth {
    function: Function,
    name: &'static str,
    pub inputs: Inputs,
    pub outputs: usize,
    first: Compiled,
    /// Compiled at its first use.
    second: OnceLock<Compiled>,
}

fn import(function: &Function, what: (&str, usize), inputs: &Inputs) -> Result<(Graph, Vec<Id>)> {
    let (mut graph, offsets) = (Graph::new(), &inputs.offsets);
    let outputs = function.import(&mut graph, what, |graph, node, ids| match *node {
        Node::X(i) if i < inputs.count => Some(graph.input(0, i)),
        Node::Parameter(p, i) if i < offsets.get(p.checked_add(1)?)? - offsets[p] => {
            Some(graph.input(usize::from(inputs.tunable.is_some()), offsets[p] + i))
        }
        Node::Stagewise(_) => ids.first().copied(),
        _ => None,
    })?;
    Ok((graph, outputs))
}

fn compile(
    function: &Function,
    what: (&str, usize),
    inputs: &Inputs,
    bent: usize,
) -> Result<Compiled> {
    let (mut graph, outputs) = import(function, what, inputs)?;
    let theta = graph.inputs(1, 0..inputs.tunable.unwrap_or(0));
    let by = [graph.inputs(0, 0..inputs.count), theta].concat();
    let slopes = graph.jacobian(&outputs, &by)?;
    let own: Vec<Id> = slopes.iter().take_while(|slope| slope.1 < bent).map(|s| s.2).collect();
    let bends = graph.jacobian(&own, &by)?;
    let ids = outputs.into_iter().chain(slopes.iter().chain(&bends).map(|entry| entry.2));
    let written: Vec<_> =
        ids.zip(0..).map(|(id, offset)| (id, Port { array: 0, offset })).collect();
    Ok(Compiled {
        tape: Tape::compile(&graph, &written).into(),
        bends: bends.iter().map(|&(s, k, _)| [slopes[s].0, slopes[s].1, k]).collect(),
        slopes: slopes.iter().map(|&(i, j, _)| [i, j]).collect(),
    })
}

impl Smooth {
    pub fn new(
        function: &Function,
        (name, outputs): (&'static str, usize),
        inputs: Inputs,
    ) -> Result<Arc<Self>> {
        let first = compile(function, (name, outputs), &inputs, 0)?;
        let (function, second) = (function.clone(), OnceLock::new());
        Ok(Self { function, name, inputs, outputs, first, second }.into())
    }

    /// The outputs; the same with their Jacobian by the first inputs, row by row; and if it is
    /// wanted, the lower triangle of the Hessian of their sum, weighted by a third array.
    /// The Jacobian of a function without that is by all inputs.
    #[cfg(feature = "python")]
    pub fn listings(&self, with_hessian: bool) -> Result<Vec<crate::expr::Listing>> {
        let (mut graph, outputs) = import(&self.function, (self.name, self.outputs), &self.inputs)?;
        let by =
            graph.inputs(0, 0..if with_hessian { self.inputs.bent } else { self.inputs.count });
        let dense = |(i, j, id)| (id, Port { array: 1, offset: i * by.len() + j });
        let values: Vec<_> =
            outputs.iter().zip(0..).map(|(&id, offset)| (id, Port { array: 0, offset })).collect();
        let slopes = graph.jacobian(&outputs, &by)?.into_iter().map(dense);
        let mut written = vec![values.clone(), values.into_iter().chain(slopes).collect()];
        if with_hessian {
            let seed =
                |(i, &value)| crate::expr::Seed { value, weight: graph.input(2, i), masked: true };
            let seeds: Vec<_> = outputs.iter().enumerate().map(seed).collect();
            let gradient = graph.gradient(&seeds, &by)?;
            let lower = graph.jacobian(&gradient, &by)?.into_iter().filter(|e| e.0 >= e.1);
            written.push(lower.map(dense).collect());
        }
        Ok(written.iter().map(|o| Tape::compile(&graph, o).listing(|port| port.offset)).collect())
    }

    fn second(&self) -> Result<&Compiled> {
        if let Some(known) = self.second.get() {
            return Ok(known);
        }
        // Made outside the lock, so that a fork never finds the lock held for long.
        let made =
            compile(&self.function, (self.name, self.outputs), &self.inputs, self.inputs.bent)?;
        Ok(self.second.get_or_init(|| made))
    }
}

/// A function with the memory for evaluating it, and its results at the last point.
pub struct Call {
    function: Arc<Smooth>,
    with_bends: bool,
    evaluator: Evaluator,
    results: Vec<f64>,
}

impl Call {
    pub fn new(function: &Arc<Smooth>) -> Self {
        Self::of(function, &function.first, false)
    }

    /// With second derivatives, if they are `wanted`.
    pub fn with_bends(function: &Arc<Smooth>, wanted: bool) -> Result<Self> {
        Ok(Self::of(function, if wanted { function.second()? } else { &function.first }, wanted))
    }

    fn of(function: &Arc<Smooth>, compiled: &Compiled, with_bends: bool) -> Self {
        let evaluator = Evaluator::new(&compiled.tape, 0..1);
        let mut results =
            vec![0.0; function.outputs + compiled.slopes.len() + compiled.bends.len()];
        evaluator.write_fixed(&mut [(&mut results, 0)]);
        Self { function: Arc::clone(function), with_bends, evaluator, results }
    }

    fn compiled(&self) -> &Compiled {
        self.function.second.get().filter(|_| self.with_bends).unwrap_or(&self.function.first)
    }

    pub fn run(&mut self, inputs: &[f64], values: &[f64]) -> &[f64] {
        self.evaluator.run(&[(inputs, 0), (values, 0)], &mut [(&mut self.results, 0)]);
        self.outputs()
    }

    pub fn outputs(&self) -> &[f64] {
        &self.results[..self.function.outputs]
    }

    /// The outputs and all their derivatives.
    pub fn results(&self) -> &[f64] {
        &self.results
    }

    fn slopes(&self) -> impl Iterator<Item = ([usize; 2], f64)> {
        self.compiled()
            .slopes
            .iter()
            .copied()
            .zip(self.results[self.function.outputs..].iter().copied())
    }

    pub fn bends(&self) -> impl Iterator<Item = ([usize; 3], f64)> {
        let bends = &self.compiled().bends;
        bends.iter().copied().zip(self.results[self.results.len() - bends.len()..].iter().copied())
    }

    pub fn jacobian(&self, by: Range<usize>) -> Matrix {
        let mut out = Matrix::zeros(self.function.outputs, by.len());
        for ([i, j], slope) in self.slopes().filter(|([_, j], _)| by.contains(j)) {
            out[(i, j - by.start)] = slope;
        }
        out
    }

    /// For each `(row, input, factor)`, the factor times the derivatives of that input.
    fn combined(
        &self,
        rows: usize,
        terms: impl Iterator<Item = (usize, usize, f64)>,
        inputs: &Duals,
        columns: Columns,
    ) -> Duals {
        let (mut out, count) = (Duals::zeros(rows, columns.count), inputs.rows());
        if columns.count > 1 {
            wide(
                #[inline(always)]
                || {
                    for (i, j, factor) in terms {
                        match j.checked_sub(count) {
                            None => axpy(out.row_mut(i), factor, inputs.row(j)),
                            Some(k) if columns.by_theta => out[(i, 1 + k)] += factor,
                            Some(_) => {}
                        }
                    }
                },
            );
            (0..rows).for_each(|i| out[(i, 0)] = 0.0);
        }
        out
    }

    /// The outputs at the last point, with the derivatives that those of the `inputs` give them.
    pub fn push(&self, inputs: &Duals, columns: Columns) -> Duals {
        let terms = self.slopes().map(|([i, j], slope)| (i, j, slope));
        let mut out = self.combined(self.function.outputs, terms, inputs, columns);
        self.outputs().iter().enumerate().for_each(|(i, &v)| out[(i, 0)] = v);
        out
    }

    pub fn apply(&mut self, inputs: &Duals, values: &[f64], columns: Columns) -> Duals {
        self.run(&inputs.column(0), values);
        self.push(inputs, columns)
    }

    /// The derivatives alone of the Jacobian by the first inputs, row by row.
    pub fn jacobian_slopes(&self, inputs: &Duals, columns: Columns) -> Duals {
        let width = self.function.inputs.bent;
        let terms = self.bends().map(|([i, j, k], bend)| (i * width + j, k, bend));
        self.combined(self.function.outputs * width, terms, inputs, columns)
    }

    /// The derivatives alone of `Jᵀ weights`, with `J` the Jacobian by the first inputs.
    pub fn weighted_slopes(&self, weights: &[f64], inputs: &Duals, columns: Columns) -> Duals {
        let used = self.bends().filter(|([i, ..], _)| weights[*i] != 0.0);
        let terms = used.map(|([i, j, k], bend)| (j, k, weights[i] * bend));
        self.combined(self.function.inputs.bent, terms, inputs, columns)
    }
}
