"""The arrays of torch and JAX on a GPU. Without a real one, a stand-in plays torch's."""

import contextlib
import pickle
from types import SimpleNamespace

import numpy as np
import pennylane as qml
import pytest
import reference as ref
from array_calls import CONSTANT, DIFFERENTIABLE, against, fidelity_node, state
from numpy.testing import assert_allclose

import pl_uhlmann as pu
from pl_uhlmann.networks import tensor

CALLS = DIFFERENTIABLE | CONSTANT
# PennyLane hands these to a device in NumPy, and applies the chain rule to its Jacobian itself.
BY_JACOBIAN = "adjoint", "MPS", "ket on MPS", "matrix gate on MPS"


@pytest.fixture
def accelerator():
    """The device, and the sizes of the tensors copied from it, which only the stand-in sees."""
    torch = pytest.importorskip("torch")
    if torch.cuda.is_available():
        yield torch.device("cuda", 0), []
        return
    import torch_stand_in

    with torch_stand_in.accelerator() as found:
        yield found


@pytest.mark.parametrize("name", [*DIFFERENTIABLE, "wide"])
def test_torch_tensors_stay_on_their_device(name, accelerator, monkeypatch):
    import torch

    monkeypatch.setattr("pl_uhlmann.engines.select.FRAMEWORK_IF_SHALLOW", 18)
    function, (device, copied) = DIFFERENTIABLE.get(name, fidelity_node(19)), accelerator
    x = torch.tensor(0.3, dtype=torch.float64, device=device, requires_grad=True)
    (value := function(x)).backward()
    assert value.device == x.grad.device == device
    assert max(copied, default=0) <= 256
    assert_allclose(value.detach().cpu(), function(0.3))
    allowed = 0.05 if name == "envelope" else 1e-6
    assert_allclose(x.grad.cpu(), ref.finite_difference(function, 0.3), atol=allowed)


@pytest.mark.parametrize("name", [*CONSTANT, *BY_JACOBIAN])
def test_a_constant_tensor_is_read_from_its_device(name, accelerator):
    import torch

    x = torch.tensor(0.3, dtype=torch.float64, device=accelerator[0])
    assert_allclose(float(CALLS[name](x)), float(CALLS[name](0.3)))


def test_a_constant_ket_of_torch_on_an_mps():
    ket = [np.cos(0.3), 0.6 * np.sin(0.3), 0, 0.8j * np.sin(0.3)]
    body = np.outer(*(np.array([np.cos(a), np.sin(a)]) for a in (0.15, 0.3)))
    body[1] = body[1, ::-1]  # the CNOT
    expected = ref.density_fidelity(ref.reduced(body), ref.reduced(np.reshape(ket, (2, 2))))
    assert_allclose(CALLS["ket on MPS"](ref.as_tensor(0.3, dtype=float)), expected)


def test_a_wide_state_is_not_simulated_on_the_host(accelerator, monkeypatch):
    import torch

    monkeypatch.setattr("pl_uhlmann.engines.select.FRAMEWORK_IF_SHALLOW", 18)
    monkeypatch.setattr("pl_uhlmann.engines.backend.engine.BackendEngine.prepare", None)
    for trainable in False, True:
        x = torch.tensor(0.33, dtype=torch.float64, device=accelerator[0], requires_grad=trainable)
        assert_allclose(fidelity_node(19)(x).detach().cpu(), 1)


@pytest.mark.parametrize("noise", [[], [qml.BitFlip(0.1, 1)]], ids=["pure", "noisy"])
def test_a_large_constant_target_is_made_on_the_gpu(noise, accelerator, monkeypatch):
    import torch

    opening = [
        qml.StatePrep([0.6, 0.8j], 0),
        qml.QubitUnitary(pu.random_unitary(2, seed=1), [1, 0]),
    ]
    function = against(lambda _: [*opening, qml.RX(1, 0), qml.CNOT([1, 0]), *noise])
    expected = function(0.3)
    monkeypatch.setattr("pl_uhlmann.engines.dense.statevector.engine._COPIED_TO_GPU", 0)
    monkeypatch.setattr("pl_uhlmann.engines.dense.network.Network._as_one_step", None)  # in NumPy
    x = torch.tensor(0.3, dtype=torch.float64, device=accelerator[0])
    assert_allclose(function(x).cpu(), expected)


def test_a_long_batch_is_decomposed_in_parts(accelerator, monkeypatch, rng):
    import torch

    sizes, eigh = [], torch.linalg.eigh
    monkeypatch.setattr(torch.linalg, "eigh", lambda m: sizes.append(m.shape[:-2]) or eigh(m))
    weights = rng.dirichlet([1, 1], size=(2, 3, 200))
    rho, sigma = torch.tensor(weights[..., None] * np.eye(2), device=accelerator[0])
    assert_allclose(pu.math.fidelity(rho, sigma).cpu(), np.sqrt(weights.prod(0)).sum(-1) ** 2)
    assert set(sizes) == {(512,), (88,)}


def test_many_axes_are_moved_in_stages(accelerator, monkeypatch, rng):
    import torch

    monkeypatch.setattr(tensor, "_PLACED_AT_ONCE", 2)
    axes, order = (2, 3, 2, 4, 2, 2, 3, 2), (5, 0, 7, 2, 4, 1, 6, 3)
    batch = rng.normal(size=(3, *axes))
    found = tensor.regrouped(torch.tensor(batch, device=accelerator[0]), axes, order, (3, -1))
    assert_allclose(found.cpu(), [entry.transpose(order).ravel() for entry in batch])


def test_jax_keeps_a_wide_gradient_on_its_gpu(monkeypatch):
    jax = pytest.importorskip("jax")
    monkeypatch.setattr("pl_uhlmann.engines.select.FRAMEWORK_IF_SHALLOW", 18)

    def program():
        return str(jax.make_jaxpr(jax.grad(fidelity_node(19)))(0.3))

    monkeypatch.setattr(jax, "devices", lambda *_, of=jax.devices: of("cpu"))
    assert "callback" in program()
    gpu = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 2**30})
    monkeypatch.setattr(jax, "devices", lambda *_: [gpu])
    assert "callback" not in program()
    with pytest.raises(MemoryError, match="1 GiB is free.*lightning.gpu"):
        jax.make_jaxpr(jax.grad(fidelity_node(25)))(0.3)


def rounded_products(jaxpr):
    """How many of its products a GPU may take in TensorFloat-32."""
    count = 0
    for step in jaxpr.eqns:
        if step.primitive.name == "dot_general" and "HIGHEST" not in str(step.params["precision"]):
            count += step.outvars[0].aval.dtype in (np.float32, np.complex64)
        settings = [*step.params.values(), *step.params.get("branches", ())]
        count += sum(rounded_products(inner) for inner in settings if hasattr(inner, "eqns"))
    return count


@pytest.mark.filterwarnings("ignore:Explicitly requested dtype:UserWarning")  # by default.mixed
@pytest.mark.parametrize("name", DIFFERENTIABLE)
def test_jax_is_asked_for_every_digit_of_a_single_product(name):
    jax = pytest.importorskip("jax")
    with ref.single_precision(), jax.default_matmul_precision("tensorfloat32"):
        # In this order JAX applies our rules of differentiation after our code has returned.
        program = jax.make_jaxpr(jax.grad(jax.jit(DIFFERENTIABLE[name])))(0.3)
    assert rounded_products(program.jaxpr) == (name in BY_JACOBIAN)


@pytest.mark.parametrize("doubles", [False, True])
def test_second_derivatives_keep_their_digits_and_the_user_their_setting(doubles):
    jax = pytest.importorskip("jax")

    def loss(x):
        own = jax.numpy.ones((2, 2), np.float32) @ jax.numpy.ones(2, np.float32)
        return DIFFERENTIABLE["math.bures_distance"](x) + DIFFERENTIABLE["noisy"](x), own

    precision = contextlib.nullcontext() if doubles else ref.single_precision()
    with precision, jax.default_matmul_precision("tensorfloat32"):
        program = jax.make_jaxpr(jax.hessian(jax.jit(loss), has_aux=True))(np.float32(0.3))
    assert rounded_products(program.jaxpr) == 1


def test_the_angles_of_a_decomposition_keep_their_digits():
    jax = pytest.importorskip("jax")

    def angles(x):
        template = pu.BlockEncOverlap(state(x), [1, 0, 0, 0], [0], [1])
        return [gate.data for gate in template.decomposition()]

    with ref.single_precision(), jax.default_matmul_precision("tensorfloat32"):
        assert rounded_products(jax.make_jaxpr(angles)(0.3).jaxpr) == 0


def test_guarded_functions_can_be_pickled():
    for function in pu.fidelity_matrix, pu.math.fidelity:
        assert pickle.loads(pickle.dumps(function)) is function
