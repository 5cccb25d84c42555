//! A program with its data for one solve, evaluated over all stages.

use std::sync::Arc;

use super::Program;
use super::cost_to_go::CostToGo;
use super::lower::Entry;
use super::mixed::{Mixed, MixedTerms};
use super::smooth::Call;
use super::{Tapes, source};
use crate::error::{Result, ensure};
use crate::expr::Evaluator;
use crate::linalg::{axpy, flat_mut};
use crate::qp::{Layout, Point, Qp};

/// All that the tapes read besides the point.
struct Inputs {
    x_ref: Vec<f64>,
    u_ref: Vec<f64>,
    has_prev: Vec<[f64; 2]>,
    /// The entries of all parameters, and from `supplied` on what is supplied.
    values: Vec<f64>,
    supplied: usize,
    /// Whether the entries have been set and found valid.
    has_values: bool,
    cost_to_go: Option<Arc<CostToGo>>,
    tables: Vec<f64>,
    /// The seconds from now to the plan's first stage.
    lead: f64,
    curvature: [f64; 2],
}

impl Inputs {
    fn lacks_prev(&self) -> bool {
        self.has_prev[0][0] == 0.0
    }

    fn fill_tables(&mut self, program: &Program) {
        for (k, table) in program.tables.iter().enumerate() {
            for t in 0..program.layout.stages() {
                self.tables[t * program.tables.len() + k] =
                    match program.entry_at(table, t, self.lead) {
                        Entry::Constant(value) => value,
                        Entry::Value(j) => self.values[j],
                    };
            }
        }
    }

    /// In the order of [`source`].
    fn sources<'a>(&'a self, program: &Program, point: &'a Point) -> [(&'a [f64], usize); 9] {
        let (l, [z, lam, nu]) = (program.layout, point.parts());
        [
            (z, l.pz()),
            (lam, l.px()),
            (nu, l.rows),
            (&self.x_ref, program.problem.references()),
            (&self.u_ref, l.nu),
            (self.has_prev.as_flattened(), 2),
            (&self.values, 0),
            (&self.tables, program.tables.len()),
            (&self.curvature, 0),
        ]
    }
}

pub struct Stages {
    pub program: Arc<Program>,
    inputs: Inputs,
    residual: [Evaluator; 2],
    matrices: [Evaluator; 2],
    penalties: Evaluator,
    edges: Evaluator,
    lqr: Option<Call>,
    /// The first control's bounds, and a `z` for them.
    bounds: (Evaluator, Vec<f64>, Vec<f64>),
    /// Whether the matrices of a linear-quadratic problem are up to date.
    matrices_current: bool,
    /// Whether the first stage's rows on the previous control have lost their constants in `G`.
    rates_cleared: bool,
    costs: Vec<f64>,
    /// Takes the residual when only the matrices are wanted.
    unwanted: Point,
}

/// What is not finite.
#[derive(Clone, Copy, Debug)]
pub enum Culprit {
    Model,
    Cost,
    Row(usize),
    Derivative,
}

/// The cost, or what is not finite, and at which stage.
pub type Cost = std::result::Result<f64, (usize, Culprit)>;

pub(super) fn evaluators(tapes: &Tapes, horizon: usize) -> [Evaluator; 2] {
    [Evaluator::new(&tapes[0], 0..horizon), Evaluator::new(&tapes[1], horizon..horizon + 1)]
}

/// In the order of [`super::target`], as are those of the residual.
fn matrix_targets<'a>(
    qp: &'a mut Qp,
    out: &'a mut Point,
    costs: &'a mut [f64],
) -> [(&'a mut [f64], usize); 7] {
    let l = qp.layout;
    let h = (flat_mut(&mut qp.h), l.pz() * l.pz());
    let f = (flat_mut(&mut qp.f), l.px() * l.pz());
    let [r, c, rows, costs] = residual_targets(l, out, costs);
    [r, c, rows, costs, h, f, (&mut qp.g, qp.pattern.entries.len())]
}

fn residual_targets<'a>(
    l: Layout,
    out: &'a mut Point,
    costs: &'a mut [f64],
) -> [(&'a mut [f64], usize); 4] {
    let [r, c, g] = out.parts_mut();
    [(r, l.pz()), (c, l.px()), (g, l.rows), (costs, 1)]
}

impl Stages {
    /// The evaluators, and the QP that they fill.
    pub fn new(program: &Arc<Program>) -> (Self, Qp) {
        let l = program.layout;
        let supplied = program.problem.offsets()[program.problem.parameters.len()];
        let inputs = Inputs {
            x_ref: vec![0.0; l.stages() * program.problem.references()],
            u_ref: vec![0.0; l.stages() * l.nu],
            has_prev: vec![[1.0, 0.0]; l.stages()],
            values: [vec![0.0; supplied + program.problem.supplied()], vec![1.0]].concat(),
            supplied,
            has_values: false,
            cost_to_go: None,
            tables: vec![0.0; l.stages() * program.tables.len()],
            lead: 0.0,
            curvature: [1.0; 2],
        };
        let mut this = Self {
            program: Arc::clone(program),
            inputs,
            residual: evaluators(&program.residual, l.horizon),
            matrices: evaluators(&program.matrices, l.horizon),
            penalties: Evaluator::new(&program.penalties, 0..l.stages()),
            edges: Evaluator::new(&program.edges, 1..l.horizon.max(2)),
            lqr: program.lqr.as_ref().map(Call::new),
            bounds: (Evaluator::new(&program.bounds, 0..1), vec![0.0; 4 * l.nu], vec![0.0; l.pz()]),
            matrices_current: false,
            rates_cleared: false,
            costs: vec![0.0; l.stages()],
            unwanted: Point::zeros(l),
        };
        let mut qp = Qp::new(l, program.pattern.clone());
        this.penalties.write_fixed(&mut [(qp.penalty.as_flattened_mut(), 2 * l.rows)]);
        let targets = &mut matrix_targets(&mut qp, &mut this.unwanted, &mut this.costs);
        this.matrices.iter().for_each(|evaluator| evaluator.write_fixed(targets));
        (this, qp)
    }

    /// Sets the entries of all parameters, and with them the QP's penalties.
    pub fn set_values(&mut self, values: &[f64], qp: &mut Qp, point: &Point) -> Result<()> {
        let (program, l) = (&*self.program, self.program.layout);
        if self.inputs.has_values && self.values() == values {
            return Ok(());
        }
        (self.matrices_current, self.inputs.has_values) = (false, false);
        self.inputs.values[..values.len()].copy_from_slice(values);
        if let Some(lqr) = &mut self.lqr {
            let last = self.inputs.cost_to_go.as_ref();
            let weight = CostToGo::solve(&program.problem, lqr, values, last)?;
            let slots =
                &mut self.inputs.values[values.len() + program.problem.disturbances().len()..];
            slots.iter_mut().zip(weight.entries()).for_each(|(slot, entry)| *slot = entry);
            self.inputs.cost_to_go = Some(weight);
        }
        self.inputs.fill_tables(program);
        let target = (qp.penalty.as_flattened_mut(), 2 * l.rows);
        self.penalties.run(&self.inputs.sources(program, point), &mut [target]);
        for &r in &program.soft_rows {
            let mut penalties = qp.penalty[r..].iter().step_by(l.rows).flatten();
            let wrong = penalties.find(|p| !(p.is_finite() && **p >= 0.0));
            ensure!(
                wrong.is_none(),
                "the penalty of {} must be finite and not negative",
                program.row_name(r)
            );
        }
        self.inputs.has_values = true;
        Ok(())
    }

    /// The entries of all parameters.
    pub fn values(&self) -> &[f64] {
        &self.inputs.values[..self.inputs.supplied]
    }

    /// What follows them.
    #[cfg(feature = "python")]
    pub fn supplied(&self) -> &[f64] {
        &self.inputs.values[self.inputs.supplied..]
    }

    /// Lets plans begin in so many `seconds`, and read their forecasts from then on.
    pub fn set_lead(&mut self, seconds: f64) {
        if std::mem::replace(&mut self.inputs.lead, seconds) != seconds {
            self.inputs.fill_tables(&self.program);
            // The next values work out the penalties anew.
            (self.matrices_current, self.inputs.has_values) = (false, false);
        }
    }

    /// Sets the estimates that plans reckon with. Those that are left out are zero.
    pub fn set_disturbances(&mut self, estimates: &[f64]) {
        let count = self.program.problem.disturbances().len();
        for (k, slot) in self.inputs.values[self.inputs.supplied..][..count].iter_mut().enumerate()
        {
            let estimate = estimates.get(k).copied().unwrap_or(0.0);
            self.matrices_current &= std::mem::replace(slot, estimate) == estimate;
        }
    }

    /// Takes derivatives by `theta` and by what is supplied, and adds to the first what passes
    /// through a Riccati weight. Returns whether that has a derivative.
    pub fn chain_cost_to_go(&self, slopes: &mut [f64]) -> bool {
        let program = &*self.program;
        let Some((weight, lqr)) = self.inputs.cost_to_go.as_ref().zip(program.lqr.as_ref()) else {
            return true;
        };
        let Some(by_theta) = weight.slopes(&program.problem, lqr) else { return false };
        let (theta, supplied) = slopes.split_at_mut(program.tunable);
        for (entry, &slope) in supplied[program.problem.disturbances().len()..].iter().enumerate() {
            axpy(theta, slope, by_theta.row(entry));
        }
        true
    }

    /// Takes over all that the tapes read from the stages of a twin.
    pub fn copy_inputs(&mut self, other: &Self) {
        let (to, from) = (&mut self.inputs, &other.inputs);
        to.x_ref.clone_from(&from.x_ref);
        to.u_ref.clone_from(&from.u_ref);
        to.has_prev.clone_from(&from.has_prev);
        to.values.clone_from(&from.values);
        to.tables.clone_from(&from.tables);
        to.cost_to_go.clone_from(&from.cost_to_go);
        (to.has_values, to.lead) = (from.has_values, from.lead);
    }

    /// Moves a first control within its hard rates of any `previous` one, and then into its hard bounds.
    pub fn clip_control(&mut self, u: &mut [f64], previous: Option<&[f64]>) {
        let ((evaluator, bounds, z), inputs) = (&mut self.bounds, &self.inputs);
        let memory = &mut z[self.program.problem.states()..self.program.layout.nx];
        memory.iter_mut().zip(previous.unwrap_or_default()).for_each(|(to, from)| *to = *from);
        let mut sources = [(&z[..], 0); source::TABLES + 1];
        sources[source::X_REF].0 = &inputs.x_ref;
        sources[source::HAS_PREV].0 = &inputs.has_prev[0];
        (sources[source::VALUES].0, sources[source::TABLES].0) = (&inputs.values, &inputs.tables);
        evaluator.write_fixed(&mut [(bounds, 0)]);
        evaluator.run(&sources, &mut [(bounds, 0)]);
        for (u, b) in u.iter_mut().zip(bounds.chunks(4)) {
            let reachable = if previous.is_some() { u.max(b[0]).min(b[1]) } else { *u };
            *u = reachable.max(b[2]).min(b[3]);
        }
    }

    pub fn forget(&mut self) {
        self.residual.iter_mut().for_each(Evaluator::forget);
    }

    pub fn set_smoothing(&mut self, width: f64) {
        self.inputs.curvature[1] = width;
    }

    /// Whether the model is at an edge of its domain, at a stage that the plan can move.
    pub fn touches_edge(&mut self, point: &Point) -> bool {
        self.costs.fill(0.0);
        self.edges.run(&self.inputs.sources(&self.program, point), &mut [(&mut self.costs, 1)]);
        self.costs.iter().any(|&count| count > 0.0)
    }

    /// The state and control references, a row to a stage.
    pub fn references(&mut self) -> (&mut [f64], &mut [f64]) {
        (&mut self.inputs.x_ref, &mut self.inputs.u_ref)
    }

    pub fn set_has_prev(&mut self, has_prev: bool) {
        let reads_prev = self.program.layout.nx > self.program.problem.states();
        let flag = f64::from(has_prev || !reads_prev);
        self.matrices_current &= std::mem::replace(&mut self.inputs.has_prev[0][0], flag) == flag;
    }

    /// Sets the control period, in steps of the model. The rows let the first move, which has that
    /// long, be that many times as large.
    pub fn set_period(&mut self, steps: f64) {
        let discount = 1.0 - 1.0 / steps;
        self.matrices_current &=
            std::mem::replace(&mut self.inputs.has_prev[0][1], discount) == discount;
        self.inputs.values[self.inputs.supplied + self.program.problem.supplied()] = steps;
    }

    /// The rows, as `stage · rows + row`, that do not hold in this solve. They read `−1 ≤ 0`.
    pub fn unused_rows(&self) -> impl Iterator<Item = usize> {
        let free_rate = if self.inputs.lacks_prev() { &self.program.rate_rows[..] } else { &[] };
        self.program.unused_rows.iter().chain(free_rate).copied()
    }

    /// Evaluates the optimality conditions.
    pub fn residual(&mut self, point: &Point, out: &mut Point) -> Cost {
        let sources = self.inputs.sources(&self.program, point);
        let targets = &mut residual_targets(self.program.layout, out, &mut self.costs);
        for evaluator in &mut self.residual {
            evaluator.write_fixed(targets);
            evaluator.run_again(&sources, targets);
        }
        self.checked(out)
    }

    /// [`Self::residual`] and the exact [`Self::matrices`] in one pass.
    pub fn residual_and_matrices(&mut self, point: &Point, out: &mut Point, qp: &mut Qp) -> Cost {
        let targets = &mut residual_targets(self.program.layout, out, &mut self.costs);
        self.residual.iter().for_each(|evaluator| evaluator.write_fixed(targets));
        self.run_matrices(point, 1.0, qp, Some(out));
        self.checked(out)
    }

    fn checked(&self, out: &mut Point) -> Cost {
        let l = self.program.layout;
        self.unused_rows().for_each(|i| out.nu[i] = -1.0);
        let cost: f64 = self.costs.iter().sum();
        if cost.is_finite() && out.is_finite() {
            return Ok(cost);
        }
        let [r, c, g] = out.parts();
        let first = |data: &[f64]| data.iter().position(|v| !v.is_finite());
        let values = [
            first(&c[l.px()..]).map(|i| (i / l.px(), Culprit::Model)),
            first(&self.costs).map(|t| (t, Culprit::Cost)),
            first(g).map(|i| l.place(i)).map(|(t, r)| (t, Culprit::Row(r))),
        ];
        let derivative = (first(r).unwrap_or(0) / l.pz(), Culprit::Derivative);
        Err(values.into_iter().flatten().min_by_key(|found| found.0).unwrap_or(derivative))
    }

    /// Evaluates the matrices, with this share of the curvature of the dynamics and the rows.
    /// Returns whether they may have changed.
    pub fn matrices(&mut self, point: &Point, curvature: f64, qp: &mut Qp) -> bool {
        let due = !self.matrices_current;
        if due {
            self.run_matrices(point, curvature, qp, None);
        }
        due
    }

    fn run_matrices(
        &mut self,
        point: &Point,
        curvature: f64,
        qp: &mut Qp,
        out: Option<&mut Point>,
    ) {
        let (l, count) = (qp.layout, qp.pattern.entries.len());
        self.inputs.curvature[0] = curvature;
        let sources = self.inputs.sources(&self.program, point);
        let targets = &mut matrix_targets(qp, out.unwrap_or(&mut self.unwanted), &mut self.costs);
        let lacks_prev = self.inputs.lacks_prev();
        if std::mem::replace(&mut self.rates_cleared, lacks_prev) && !lacks_prev {
            self.matrices[0].write_fixed(targets);
        }
        for (evaluator, residual) in self.matrices.iter_mut().zip(&mut self.residual) {
            evaluator.run_after(residual, &sources, targets);
        }
        for i in self.unused_rows() {
            let (t, r) = l.place(i);
            qp.g[t * count..][qp.pattern.spans[r].clone()].fill(0.0);
        }
        self.matrices_current = self.program.linear_quadratic;
    }

    /// `out = aᵀ ∂R/∂p` at `point`, for the adjoint `a` and its `G z` on the exceeded rows.
    pub fn mixed(
        &self,
        point: &Point,
        (adjoint, excess): (&Point, &[f64]),
        (mixed, memory): (&Mixed, &mut MixedTerms),
        out: &mut [f64],
    ) {
        let (l, [z, lam, nu]) = (self.program.layout, adjoint.parts());
        if !memory.is_current() {
            let mut sources = [(excess, l.rows); source::ADJOINT_EXCESS + 1];
            let (inputs, adjoints) = sources.split_at_mut(source::ADJOINT_Z);
            inputs.copy_from_slice(&self.inputs.sources(&self.program, point));
            adjoints[..3].copy_from_slice(&[(z, l.pz()), (lam, l.px()), (nu, l.rows)]);
            memory.run(mixed, &sources);
        }
        memory.product(mixed, l, &adjoint.z, out);
    }
}
