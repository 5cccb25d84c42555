//! Controllers that Python saved, against independent values. These also run on emulated ARM.

use difftune_mpc::{Controller, Hessian, Loss, Model, Problem, Request, Status, Task, rollout};
use serde_json::Value;

fn read(path: &str) -> Vec<u8> {
    std::fs::read(format!("{}/tests/data/{path}.json", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

fn numbers(value: &Value) -> Vec<f64> {
    match value {
        Value::Array(parts) => parts.iter().flat_map(numbers).collect(),
        _ => vec![value.as_f64().unwrap()],
    }
}

fn assert_close(found: &[f64], wanted: &[f64], relative: f64) {
    let size = wanted.iter().fold(0.0, |most, v| v.abs().max(most));
    assert_eq!(found.len(), wanted.len());
    assert!(
        found.iter().zip(wanted).all(|(a, b)| (a - b).abs() <= relative * size),
        "{found:?} for {wanted:?}"
    );
}

/// The loop of `data/loops` has the losses and the gradients of `data/reference.json`.
fn matches_the_reference(name: &str) {
    let [case, reference] = [&format!("loops/{name}"), "reference"]
        .map(|path| serde_json::from_slice::<Value>(&read(path)).unwrap());
    let controller = Controller::from_json(case["saved"].to_string().as_bytes()).unwrap();
    let model: Model =
        serde_json::from_value(case["saved"]["controller"]["model"].clone()).unwrap();
    let [x0, x_ref, u_ref, steps, states] =
        ["x0", "x_ref", "u_ref", "steps", "states"].map(|key| numbers(&case[key]));
    let loss =
        Loss::tracking(&model, &states.iter().map(|&i| i as usize).collect::<Vec<_>>()).unwrap();
    let task = Task::new(&x0, &x_ref, &u_ref, steps[0] as usize);
    for wanted in reference[name].as_array().unwrap() {
        let tuned = controller.with_theta(&numbers(&wanted["theta"])).unwrap();
        for (hessian, key) in
            [(Hessian::Exact, "gradient"), (Hessian::GaussNewton, "gradient_gauss_newton")]
        {
            let run = rollout(&tuned, &task, &loss, Some(hessian)).unwrap();
            assert_close(&[run.loss], &numbers(&wanted["loss"]), 1e-6);
            assert_close(&run.gradient.unwrap(), &numbers(&wanted[key]), 1e-6);
        }
    }
}

macro_rules! cases {
    ($($name:ident),*) => {$(
        #[test]
        fn $name() {
            matches_the_reference(stringify!($name));
        }
    )*};
}
cases!(double_integrator_2, saturation_1, unicycle_1, unicycle_2, quadrotor_1);

/// Its model is `ẋ = u / 2 − x`, through a table and an algebraic state.
#[test]
fn an_implicit_step_has_the_exact_solution() {
    let controller = Controller::from_json(&read("formats/controller-3")).unwrap();
    let plan = controller
        .solve(&Request { x0: &[1.0], x_ref: Some(&[0.0, 4.0]), ..Request::default() })
        .unwrap();
    let half = plan.u0()[0] / 2.0;
    assert_close(&[plan.x()[[1, 0]]], &[half + (1.0 - half) * (-0.1_f64).exp()], 1e-8);
}

/// Any control but 0 lowers the state, whose goal is above it.
#[test]
fn the_interior_point_method_ends_on_a_kink() {
    let model = Model::continuous(1, 1, 1.0, |_, u| vec![&u[0] - u[0].abs() * 2.0]);
    let controller = Controller::new(Problem::tracking(model, 3, &[1.0], &[1.0]).unwrap()).unwrap();
    let plan = controller
        .solve(&Request { x0: &[0.0], x_ref: Some(&[1.0]), ..Request::default() })
        .unwrap();
    assert_eq!(*plan.status(), Status::Solved);
    assert!(
        plan.u().iter().all(|u| u.abs() < 1e-6) && plan.jacobian(Hessian::Exact).unwrap().one_sided
    );
}
