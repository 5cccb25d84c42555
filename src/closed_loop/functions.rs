//! The plant's step and the loss, compiled with their derivatives.
//!
//! Their tapes read the arrays `[x, u, p, x_ref, u_ref, u_prev]`. Tuning changes neither function:
//! `p` holds the true values that a plant or a task sets, as the entries of parameter 0.

use std::sync::Arc;

use crate::error::{Result, ensure};
use crate::expr::{Expr, Function, Graph, Id, Node, Port, Seed, Tape};
use crate::limits;
use crate::problem::{Model, Parameter, Problem, symbols};

/// A function in a graph of its own, with the inputs `[x; u; u_prev]`.
struct Imported {
    graph: Graph,
    outputs: Vec<Id>,
    z: Vec<Id>,
}

impl Imported {
    /// The function may read the first `arrays` arrays, and else `parameters` at their declared values.
    fn new(
        function: &Function,
        what: (&str, usize),
        [nx, nu, np]: [usize; 3],
        arrays: usize,
        parameters: &[Parameter],
    ) -> Result<Self> {
        let mut graph = Graph::new();
        let outputs = function.import(&mut graph, what, |graph, node, ids| {
            let (array, i) = match *node {
                Node::X(i) if i < nx => (0, i),
                Node::U(i) if i < nu => (1, i),
                Node::Parameter(0, i) if i < np => (2, i),
                Node::XRef(i) if i < nx + limits::DIMENSION => (3, i),
                Node::URef(i) if i < nu => (4, i),
                Node::UPrev(i) if i < nu => (5, i),
                Node::Parameter(p, i) => {
                    return Some(graph.constant(*parameters.get(p)?.declared.get(i)?));
                }
                Node::Stagewise(_) => return ids.first().copied(),
                _ => return None,
            };
            (array < arrays).then(|| graph.input(array, i))
        })?;
        let z = [graph.inputs(0, 0..nx), graph.inputs(1, 0..nu), graph.inputs(5, 0..nu)].concat();
        Ok(Self { graph, outputs, z })
    }

    /// A tape that writes each node at its offset.
    fn tape(&self, outputs: impl Iterator<Item = (usize, Id)>) -> Arc<Tape> {
        let outputs: Vec<_> = outputs.map(|(offset, id)| (id, Port { array: 0, offset })).collect();
        Tape::compile(&self.graph, &outputs).into()
    }
}

pub struct Dynamics {
    /// The states, the controls and the entries of `p`.
    pub sizes: [usize; 3],
    pub outputs: usize,
    pub step: Arc<Tape>,
    /// Writes the nonzero entries of `[A B]`, which is `nx × (nx + nu)`.
    pub jacobian: Arc<Tape>,
}

impl Dynamics {
    pub fn new(step: &Function, sizes: [usize; 3], parameters: &[Parameter]) -> Result<Self> {
        Self::with_outputs(step, sizes[0], sizes, parameters)
    }

    /// Any function of `x`, `u` and `p`.
    pub fn with_outputs(
        function: &Function,
        outputs: usize,
        sizes: [usize; 3],
        parameters: &[Parameter],
    ) -> Result<Self> {
        let mut f = Imported::new(function, ("model", outputs), sizes, 3, parameters)?;
        f.z.truncate(sizes[0] + sizes[1]);
        let entries = f.graph.jacobian(&f.outputs, &f.z)?;
        let jacobian = f.tape(entries.iter().map(|&(i, j, id)| (i * f.z.len() + j, id)));
        Ok(Self { sizes, outputs, step: f.tape(f.outputs.iter().copied().enumerate()), jacobian })
    }

    pub fn declared(Problem { model, parameters, .. }: &Problem) -> Result<Self> {
        Self::new(&model.step, [model.nx(), model.nu(), 0], parameters)
    }

    /// The sensors of an estimator, on the controller's own model.
    pub fn declared_sensors(problem: &Problem) -> Result<Option<Self>> {
        let Some(estimator) = problem.estimator() else { return Ok(None) };
        let (nx, nd, mut measure) =
            (problem.model.nx(), problem.disturbances().len(), estimator.measure.clone());
        for node in &mut measure.nodes {
            match *node {
                Node::X(i) if i >= nx + nd => *node = Node::U(i - nx - nd),
                Node::X(i) if i >= nx => *node = Node::Const(0.0),
                _ => {}
            }
        }
        let sizes = [nx, problem.model.nu(), 0];
        Self::with_outputs(&measure, problem.signals(), sizes, &problem.parameters).map(Some)
    }
}

/// What one step of a closed loop costs, from its control and the state that follows.
pub struct Loss {
    pub(super) sizes: [usize; 3],
    /// One more than the last entry of `x_ref` that it reads.
    pub(super) references: usize,
    /// Writes the loss and the squared tracking error.
    pub(super) value: Arc<Tape>,
    /// The `m` entries of `[x; u; u_prev]` that the loss reads.
    pub(super) variables: Vec<usize>,
    /// Writes the gradient by those, then their `m × m` Hessian.
    pub(super) derivatives: Arc<Tape>,
}

impl Loss {
    /// The squared distance of the chosen states from their reference.
    pub fn tracking(model: &Model, states: &[usize]) -> Result<Self> {
        let nx = model.nx();
        ensure!(states.iter().all(|&i| i < nx), "states must be below {nx}, got {states:?}");
        let (x, x_ref) = (symbols(nx, Node::X), symbols(nx, Node::XRef));
        let errors = states.iter().map(|&i| &x[i] - &x_ref[i]);
        let sum = errors.fold(Expr::from(0.0), |sum, error| sum + &error * &error);
        Self::new(&[sum.clone(), sum].into_iter().collect(), [nx, model.nu(), 0])
    }

    /// From a function with two outputs: the loss and the squared tracking error.
    pub(crate) fn new(function: &Function, sizes: [usize; 3]) -> Result<Self> {
        let mut f = Imported::new(function, ("loss", 2), sizes, 6, &[])?;
        let seed = Seed { value: f.outputs[0], weight: Id::ONE, masked: false };
        let full = f.graph.gradient(&[seed], &f.z)?;
        let variables: Vec<usize> = (0..full.len()).filter(|&j| full[j] != Id::ZERO).collect();
        let (gradient, by): (Vec<Id>, Vec<Id>) =
            variables.iter().map(|&j| (full[j], f.z[j])).unzip();
        let m = variables.len();
        let hessian =
            f.graph.jacobian(&gradient, &by)?.into_iter().map(|(i, j, id)| (m + i * m + j, id));
        let derivatives = f.tape(gradient.into_iter().enumerate().chain(hessian));
        Ok(Self {
            sizes,
            references: function.nodes.iter().fold(0, |most, node| match node {
                Node::XRef(i) => most.max(i + 1),
                _ => most,
            }),
            value: f.tape(f.outputs.iter().copied().enumerate()),
            variables,
            derivatives,
        })
    }
}
