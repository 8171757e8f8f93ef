"""A device named "pretend" that computes on the CPU and is as strict as a GPU about placement.

Registering a backend cannot be undone, so only a process of its own may call `install`.
"""

import dataclasses

import torch
from torch.utils import backend_registration
from torch.utils._python_dispatch import return_and_correct_aliasing

aten = torch.ops.aten

# On CUDA these wait for the device, to learn a size or to check an error code.
_WAITING = {
    *("_local_scalar_dense", "nonzero", "equal", "masked_select", "bincount", "_unique2"),
    *("_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "linalg_pinv", "linalg_lstsq"),
}
_FREE = {"empty", "empty_like", "empty_strided", "new_empty", "_unsafe_view", "_local_scalar_dense"}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}


@dataclasses.dataclass
class Meter:
    """`largest` is the most entries that one copy has brought to the host."""

    launches: int = 0
    waits: int = 0
    largest: int = 0
    float64: bool = True


meter = Meter()


class Remote(torch.Tensor):
    """A tensor on the pretend device, whose entries are those of `held`."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held):
        if held.dtype == torch.float64 and not meter.float64:
            raise TypeError("The pretend device has no float64")
        layout = held.shape, held.stride(), held.storage_offset()
        self = cls._make_wrapper_subclass(cls, *layout, dtype=held.dtype, device="pretend:0")
        self.held = held
        return self

    def __repr__(self):
        return f"Remote({self.held})"

    def tolist(self):
        return self.cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        kwargs, keys = kwargs or {}, torch._C.DispatchKey
        if op.namespace == "torch_coderiv":  # The solver's own operations must be watched too.
            return op.redispatch(torch._C.DispatchKeySet(keys.PrivateUse1), *args, **kwargs)
        if op.has_kernel_for_dispatch_key(keys.CompositeImplicitAutograd):
            return op._op_dk(keys.CompositeImplicitAutograd, *args, **kwargs)
        return _run(op, args, kwargs)


def _mapped(function, kind, value):
    """An operator's arguments or results, with `function` applied to those of this `kind`."""
    if isinstance(value, list | tuple):
        return type(value)([_mapped(function, kind, part) for part in value])
    return function(value) if isinstance(value, kind) else value


def _run(op, args, kwargs):
    name, tensors = op.overloadpacket.__name__, []
    _mapped(tensors.append, torch.Tensor, [*args, *kwargs.values()])
    masked = name in _INDEXING and any(v is not None and v.dtype == torch.bool for v in args[1])
    meter.launches += not (op.is_view or name in _FREE)
    meter.waits += name in _WAITING or masked
    meter.waits += op is aten.repeat_interleave.Tensor and kwargs.get("output_size") is None
    if name != "copy_" and any(v.dim() and not isinstance(v, Remote) for v in tensors):
        raise RuntimeError(f"{op} got tensors on both the pretend device and the CPU")
    target = args[0].device if name == "copy_" else kwargs.get("device")
    leaving = target is not None and torch.device(target).type == "cpu"
    if leaving and name in ("copy_", "_to_copy"):
        meter.waits, meter.largest = meter.waits + 1, max(meter.largest, args[0].numel())
    elif name == "copy_" and not isinstance(args[1], Remote) and args[1].dim():
        meter.waits += 1  # A copy from ordinary host memory blocks as well.
    held, values = _mapped(lambda v: v.held, Remote, (args, list(kwargs.values())))
    settings = dict(zip(kwargs, values, strict=True))
    result = op(*held, **({**settings, "device": "cpu"} if "device" in kwargs else settings))
    if leaving:
        return result
    result = _mapped(Remote, torch.Tensor, result)
    aliases = op.is_view or op._schema.is_mutable
    return return_and_correct_aliasing(op, args, kwargs, result) if aliases else result


def install(float64):
    """Register the device, with or without float64, and return the registrations to keep alive."""
    backend_registration._setup_privateuseone_for_python_backend("pretend")
    meter.float64 = float64
    library = torch.library.Library("aten", "IMPL")

    def factory(op):
        return lambda *args, **kwargs: Remote(op(*args, **{**kwargs, "device": "cpu"}))

    factories = [aten.empty.memory_format, aten.empty_strided.default, aten.eye.default, aten.eye.m]
    for op in (*factories, aten.arange.default, aten.arange.start, aten.arange.start_step):
        library.impl(op, factory(op), "PrivateUse1")

    def copy(source, target, non_blocking=False):
        return _run(aten.copy_.default, (target, source), {})

    library.impl("_copy_from", copy, "PrivateUse1")
    return library
