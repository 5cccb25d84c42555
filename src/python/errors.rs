//! Errors become exceptions here, and work leaves the GIL here.

use std::cell::{Cell, RefCell};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::{Duration, Instant};

use pyo3::exceptions::{PyRuntimeError, PyValueError};
use pyo3::prelude::*;

use super::helper;
use crate::error::{Error, Result, Status};
use crate::interrupt::WATCH;

/// How often long work looks for Ctrl-C.
const POLL: Duration = Duration::from_millis(50);

impl From<PyErr> for Error {
    fn from(error: PyErr) -> Self {
        Self::External(Box::new(error))
    }
}

impl From<Error> for PyErr {
    fn from(error: Error) -> Self {
        let message = error.to_string();
        let (class, status, step, constraint, stage) = match error {
            Error::Invalid(_) => return PyValueError::new_err(message),
            Error::External(cause) => {
                return cause.downcast().map_or_else(|_| PyRuntimeError::new_err(message), |e| *e);
            }
            Error::Solve { status, step } => match status.clone() {
                Status::Infeasible { constraint, stage } => {
                    ("InfeasibleError", status.name(), step, Some(constraint), Some(stage))
                }
                Status::NotFinite { stage } => {
                    ("SolveError", status.name(), step, None, Some(stage))
                }
                _ => ("SolveError", status.name(), step, None, None),
            },
            Error::NoDerivative { step } => ("SolveError", "no_derivative", step, None, None),
            Error::Dropped { step } => ("SolveError", "dropped", Some(step), None, None),
            Error::Diverged { step, .. } => ("SolveError", "diverged", Some(step), None, None),
        };
        Python::attach(|py| {
            let arguments = (message, status, step, constraint, stage);
            let exception = helper(py, class).and_then(|class| class.call1(arguments));
            exception.map_or_else(|error| error, PyErr::from_value)
        })
    }
}

/// The exception for `error`, with any `advice` after its message.
pub fn advised(py: Python, error: Error, advice: Option<String>) -> PyErr {
    let message = advice.map(|advice| format!("{error}. {advice}"));
    let exception = PyErr::from(error);
    let changed = message.map(|message| exception.value(py).setattr("args", (message,)));
    changed.and_then(|result| result.err()).unwrap_or(exception)
}

thread_local! {
    /// What a signal handler raised during a solve, and when the solver last looked.
    static SIGNAL: RefCell<Option<PyErr>> = const { RefCell::new(None) };
    static LOOKED: Cell<Option<Instant>> = const { Cell::new(None) };
}

fn signalled() -> bool {
    if LOOKED.get().is_none_or(|looked| looked.elapsed() >= POLL) {
        if let Err(signal) = Python::attach(|py| py.check_signals()) {
            SIGNAL.set(Some(signal));
        }
        LOOKED.set(Some(Instant::now()));
    }
    SIGNAL.with_borrow(Option::is_some)
}

/// Runs `work` without the GIL. A panic, which is a bug of ours, becomes an ordinary exception.
pub fn released<T: Send>(py: Python, work: impl FnOnce() -> Result<T> + Send) -> PyResult<T> {
    let outer = WATCH.replace(Some(signalled));
    let result = py.detach(|| catch_unwind(AssertUnwindSafe(work)));
    WATCH.set(outer);
    if let Some(signal) = SIGNAL.take() {
        return Err(signal);
    }
    match result {
        Ok(result) => Ok(result?),
        Err(_) => Err(PyRuntimeError::new_err("internal error in difftune-mpc; please report it")),
    }
}

/// An interrupt check that now and then takes the GIL to honour Ctrl-C and to call `poll`.
pub fn interrupt(poll: Option<&Py<PyAny>>) -> impl FnMut() -> Result<()> {
    let mut last = Instant::now();
    move || {
        if last.elapsed() < POLL {
            return Ok(());
        }
        Python::attach(|py| {
            py.check_signals()?;
            poll.map(|poll| poll.call0(py)).transpose()?;
            last = Instant::now();
            Ok(())
        })
    }
}
