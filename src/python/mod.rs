//! The extension module `difftune_mpc._core`: conversion and errors, no mathematics.

mod arrays;
mod batch;
mod closed_loop;
mod controller;
mod errors;
mod likelihood;
mod opened;
mod runner;
mod solution;

use pyo3::prelude::*;
use pyo3::types::PyDict;

use crate::limits;

/// A function of the Python package, which does what is not worth doing here.
fn helper<'py>(py: Python<'py>, name: &str) -> PyResult<Bound<'py, PyAny>> {
    py.import("difftune_mpc._bridge")?.getattr(name)
}

/// The instruction set that this process computes with.
#[pyfunction]
fn instruction_set() -> &'static str {
    crate::linalg::isa_name()
}

#[pymodule]
fn _core(module: &Bound<PyModule>) -> PyResult<()> {
    module.add_class::<controller::DiffMPC>()?;
    module.add_class::<runner::Runner>()?;
    module.add_class::<solution::Solution>()?;
    module.add_class::<closed_loop::Dynamics>()?;
    module.add_class::<closed_loop::Follow>()?;
    module.add_class::<closed_loop::Loss>()?;
    module.add_class::<likelihood::Predictor>()?;
    module.add_class::<opened::OpenedLoop>()?;
    module.add_class::<closed_loop::PyActuators>()?;
    module.add_function(wrap_pyfunction!(closed_loop::wraps, module)?)?;
    module.add_function(wrap_pyfunction!(closed_loop::run, module)?)?;
    module.add_function(wrap_pyfunction!(batch::solve_many, module)?)?;
    module.add_function(wrap_pyfunction!(batch::vjp_many, module)?)?;
    module.add_function(wrap_pyfunction!(instruction_set, module)?)?;
    let known = PyDict::new(module.py());
    for (name, limit) in [
        ("horizon", limits::HORIZON),
        ("dimension", limits::DIMENSION),
        ("rows", limits::ROWS),
        ("parameters", limits::PARAMETERS),
        ("iterations", limits::ITERATIONS),
        ("steps", limits::STEPS),
        ("samples", limits::SAMPLES),
        ("operations", limits::OPERATIONS),
        ("numbers", limits::NUMBERS),
        ("file_bytes", limits::FILE_BYTES),
    ] {
        known.set_item(name, limit)?;
    }
    module.add("LIMITS", known)?;
    let tables = [crate::sqp::constants::TABLE, crate::front::constants::TABLE];
    module.add("SOLVER_CONSTANTS", tables.concat())?;
    module.add("HESSIANS", crate::sqp::constants::HESSIANS.to_vec())?;
    module.add("__version__", env!("CARGO_PKG_VERSION"))
}
