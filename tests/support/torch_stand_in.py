"""A torch device with values, under CUDA's rules: no `.numpy()`, and no mixing with the host.

Its tensors wrap ones on the host. Within `accelerator()`, every operation passes through `_Rules`,
which unwraps them, checks where they are, and notes each copy to the host.
"""

import contextlib
import functools

import numpy as np
import torch
from torch.overrides import TorchFunctionMode
from torch.utils import _pytree as pytree
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

aten = torch.ops.aten
# CUDA takes indices from the host.
_INDEXING = aten.index.Tensor, aten.index_put.default, aten._index_put_impl_.default


@functools.cache
def device():
    _setup_privateuseone_for_python_backend("elsewhere")
    torch.elsewhere.get_amp_supported_dtype = lambda: [torch.float16]  # recomputing asks for it
    return torch.device("elsewhere", 0)


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, values):
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset()}
        return cls._make_wrapper_subclass(
            cls, values.shape, dtype=values.dtype, device=device(), **layout
        )

    def __init__(self, values):
        self.held = values

    def numpy(self, force=False):
        if force:
            return self.detach().cpu().numpy()
        raise TypeError("A tensor on this device cannot become an array. Copy it to the host.")

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        raise RuntimeError("The stand-in's tensors work only within accelerator().")


Remote.__module__ = "torch"  # PennyLane finds a tensor's framework by this


class _Rules(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.copied = []

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        tensors = list(filter(torch.is_tensor, pytree.tree_leaves((args, kwargs))))
        remote, asked = [t for t in tensors if isinstance(t, Remote)], kwargs.get("device")
        stays = bool(remote) if asked is None else asked.type == device().type
        if not (remote or stays):
            return operation(*args, **kwargs)
        mixed = remote and any(t.ndim and not isinstance(t, Remote) for t in tensors)
        if operation is aten.copy_.default:
            stays = isinstance(args[0], Remote)
        elif mixed and operation not in _INDEXING:
            raise RuntimeError(f"{operation} expected all tensors to be on the same device.")
        if not stays:
            self.copied.append(remote[0].numel())
        if asked is not None:
            kwargs["device"] = torch.device("cpu")
        inner, options = pytree.tree_map_only(Remote, lambda t: t.held, (args, kwargs))
        # A wrapper has no lazy conjugate, so every result is written out.
        eager = {aten._conj.default: torch.conj_physical, aten._neg_view.default: torch.neg}
        with contextlib.ExitStack() as stack:
            for key in torch._C.DispatchKey.Conjugate, torch._C.DispatchKey.Negative:
                stack.enter_context(torch._C._SetExcludeDispatchKeyGuard(key, False))
            result = eager.get(operation, operation)(*inner, **options)
            result = pytree.tree_map_only(torch.Tensor, _written_out, result)
        if not stays:
            return result
        if result is inner[0] and operation._schema.is_mutable and result.shape == args[0].shape:
            return args[0]
        return pytree.tree_map_only(torch.Tensor, Remote, result)


def _written_out(tensor):
    return tensor.resolve_conj().resolve_neg()


class _FromPython(TorchFunctionMode):
    """Torch turns lists and arrays into tensors below the reach of a dispatch mode."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        if str(kwargs.get("device")).startswith("cuda"):  # PennyLane's name for any accelerator
            kwargs["device"] = device()
        makes = function in (torch.tensor, torch.as_tensor, torch.asarray)
        if makes and not torch.is_tensor(args[0]) and kwargs.get("device") == device():
            trainable = kwargs.pop("requires_grad", False)
            made = function(*args, **kwargs | {"device": "cpu"})
            return made.to(device()).requires_grad_(trainable)
        if function is torch.Tensor.__getitem__ and isinstance(args[0], Remote):
            index = pytree.tree_map_only(np.ndarray, torch.tensor, args[1])
            return function(args[0], index)
        return function(*args, **kwargs)


@contextlib.contextmanager
def accelerator():
    """Gives the device, and a list that gets the entries of each tensor copied to the host."""
    own = device()
    with torch.autograd.set_multithreading_enabled(False), _Rules() as rules, _FromPython():
        yield own, rules.copied
