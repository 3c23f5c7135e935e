"""Set-up shared by the tests and by the examples in docstrings."""

import gc
import os
from importlib.util import find_spec

# Before Braket is imported, so that it never looks for cloud credentials.
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
os.environ.setdefault("AWS_DEFAULT_REGION", "us-east-1")
os.environ.setdefault("MPLBACKEND", "Agg")

import numpy as np
import pennylane as qml
import pytest

import pl_uhlmann as pu
from pl_uhlmann.measurements.default_delta import DEFAULT_DELTA

# With every framework loaded, Python's default collections take a tenth of the tests' time.
gc.set_threshold(20_000, 20, 20)

if find_spec("jax"):
    import jax

    if jax.__version__.startswith("0.7."):  # XLA aborts on a flag that it does not know
        # With these it compiles a small program in half the time.
        quicker = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
        os.environ.setdefault("XLA_FLAGS", quicker)
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)  # compiling is most of a test's time


@pytest.fixture(autouse=True)
def _usual_imports(doctest_namespace):
    doctest_namespace.update(np=np, qml=qml, pu=pu)


@pytest.fixture(autouse=True)
def _default_delta(request):
    """Tests may leave `delta` out unwarned. The examples that users copy may not."""
    example = isinstance(request.node, pytest.DoctestItem) or request.path.name == "test_docs.py"
    DEFAULT_DELTA.explained = not example


@pytest.fixture
def without_replay(monkeypatch):
    """Small plain circuits go to an engine, as all others do."""
    monkeypatch.setattr("pl_uhlmann.measurements.simulation.replayed", lambda *_: None)


@pytest.fixture
def rng():
    return np.random.default_rng(20250903)


# Each takes 5 to 20 s, mostly in eager JAX, and has quicker siblings that differ in one parameter.
SLOW = {
    *(f"test_a_random_program[{seed}]" for seed in (4, 41)),
    *(
        f"test_jax_is_asked_for_every_digit_of_a_single_product[{name}]"
        for name in ("transform from mixed copies", "transform of a matrix", "merge_state")
    ),
    "test_torch_tensors_stay_on_their_device[transform from mixed copies]",
    "test_gradients_in_the_states[jax]",
    "test_fidelity_matrix_on_executors[mp_pool]",
    "test_a_fidelity_and_its_gradient[qiskit.aer-noisy-pure-bodies-20000-jax]",
    "test_a_pure_target_and_an_energy[jax]",
    "test_curvature_between_pure_states[0.7-jax]",
    "test_fidelity_matrix_on_a_dask_cluster",
    "test_under_mpiexec[launch1-1]",
    "test_a_fidelity_and_its_gradient[lightning.kokkos-noisy-mixed-none-None-jax]",
    "test_noise_and_its_gradient[7-jax]",
    "test_a_thermal_chain_of_tenpys[None]",
    "test_second_derivatives[transform-options1-jit]",
    "test_the_information_on_one_argument_is_differentiable_in_another[time1-jax]",
    "test_a_circuit_that_cannot_be_held_is_refused_with_its_size[lightning.qubit-7-<lambda>]",
    "test_gradients_in_both_channels[jax-process_fidelity]",
    "test_value_and_gradient_are_those_of_the_matrix[BasisRotation-adjoint-jit]",
    "test_under_jit_the_value_stays_at_the_point[vmap-True]",
    "test_noise_and_its_gradient[0-jax]",
    "test_the_information_on_one_argument_is_differentiable_in_another[0.3-jax]",
    "test_fidelity_matrix_on_executors[cf_procpool]",
    "test_fidelity_matrix_gradient[jax-None]",
    "test_gradients[default.mixed-backprop-jax]",
    "test_gradients[default.mixed-parameter-shift-jax]",
    "test_fidelity_derivatives[jax-degenerate-purification]",
    "test_fidelity_derivatives[jax-degenerate-density]",
    "test_in_the_measurement[jax]",
    "test_qiskits_stabilizer_state_on_aer[40]",
    "test_zero_noise_away_from_a_mixed_target[jax]",
    "test_the_bures_metric_at_equal_states[bures_distance-jax]",
    "test_gradient_at_degenerate_and_zero_singular_values[options0-jax]",
    "test_gradient_in_a_density_matrix_target[lightning.qubit-jax]",
    "test_the_information_on_one_argument_is_differentiable_in_another[1-jax]",
    "test_a_fidelity_and_its_gradient[uhlmann.qubit-noisy-noisy-targets-None-jax]",
    "test_a_fidelity_and_its_gradient[default.mixed-mixed-noisy-none-None-jax]",
    "test_a_seed_works[qiskit.aer]",
    "test_lost_trace_is_error[0.0-jax-process_fidelity]",
    "test_the_bures_metric_at_equal_states[bures_angle-jax]",
}


def pytest_collection_modifyitems(config, items):
    slow = "ONLY_SLOW_TESTS" in os.environ
    config.hook.pytest_deselected(items=[item for item in items if (item.name in SLOW) != slow])
    items[:] = [item for item in items if (item.name in SLOW) == slow]
