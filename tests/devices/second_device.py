"""A second device that holds real numbers, for a PyTorch that has only the CPU.

Like CUDA it refuses mixed devices (but for 0-dim CPU tensors and CPU indices), .numpy() and a CPU generator.
It counts where the host would wait. It does not show speed, memory, TF32, missing kernels, torch.compile or
NCCL. Importing it registers the device for good, through an experimental hook, so it needs its own process.
"""

import sys
from collections import Counter
from contextlib import contextmanager
from types import SimpleNamespace

import torch
from torch.fx.node import map_aggregate
from torch.utils import backend_registration

aten = torch.ops.aten


class _Module(backend_registration._DummyBackendModule):
    def get_rng_state(self, device=None):
        return torch.get_rng_state()

    def set_rng_state(self, state, device=None):
        pass

    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]


backend_registration._setup_privateuseone_for_python_backend("second", _Module())
torch.__future__.set_swap_module_params_on_conversion(True)  # .to() keeps each Parameter object, as on CUDA
torch.autograd.set_multithreading_enabled(False)
DEVICE, CPU = torch.device("second", 0), torch.device("cpu")
_state = SimpleNamespace(no_double=False, seen=None, rng=None)

INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
NO_SCALARS = {aten.cat, aten.stack}
READS = {aten._local_scalar_dense, aten.nonzero, aten.equal, aten.masked_select, aten._linalg_check_errors,
         aten._unique2, aten._linalg_eigh, aten.is_nonzero}  # fmt: skip


def _site():
    frame = sys._getframe(1)
    while frame and "/unrolled/" not in frame.f_code.co_filename:
        frame = frame.f_back
    return f"{frame.f_code.co_filename.rsplit('/unrolled/')[-1]}:{frame.f_lineno}" if frame else "elsewhere"


def _wait(why):
    if _state.seen:
        _state.seen.waits[_site(), why] += 1


def _is_ours(device):
    return device is not None and torch.device(device).type == "second"


class OnSecond(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held):
        if _state.no_double and held.dtype in (torch.float64, torch.complex128):
            raise TypeError(f"Cannot convert a MPS Tensor to {held.dtype}: MPS doesn't support float64")
        self = torch.Tensor._make_wrapper_subclass(
            cls, held.shape, strides=held.stride(), storage_offset=held.storage_offset(), dtype=held.dtype,
            device=DEVICE,
        )  # fmt: skip
        torch._C._set_conj(self, held.is_conj())
        torch._C._set_neg(self, held.is_neg())
        self.held = held
        return self

    def __repr__(self):
        return f"second({self.held!r})"

    def __format__(self, spec):
        return format(self.cpu(), spec)

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self, *, force=False):
        if force:
            return self.detach().cpu().numpy(force=True)
        raise TypeError("can't convert second:0 device type tensor to numpy. Use Tensor.cpu() first.")

    def __reduce_ex__(self, protocol):  # files hold it as a CPU tensor
        return self.detach().cpu().__reduce_ex__(protocol)

    def __deepcopy__(self, memo):
        other = self.detach().clone().requires_grad_(self.requires_grad)
        if getattr(self, "_is_param", False):
            other._is_param = True
        return memo.setdefault(id(self), other)

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        return _run(op, args, kwargs or {})


def _require_one_device(op, args, kwargs):
    packet = op.overloadpacket
    if packet is aten.copy_:
        if isinstance(args[0], OnSecond) != isinstance(args[1], OnSecond):
            _wait("copy to device" if isinstance(args[0], OnSecond) else "copy to host")
        return
    if packet in INDEXING:
        indices = [index for index in args[1] if index is not None]
        if not isinstance(args[0], OnSecond) and any(isinstance(index, OnSecond) for index in indices):
            raise RuntimeError("indices should be either on cpu or on the same device as the indexed tensor")
        if any(index.dtype == torch.bool or not isinstance(index, OnSecond) for index in indices):
            _wait("mask or CPU index")
        args = (args[0], *args[2:])
    written = args[0] if args and op._schema.is_mutable else None
    values = []
    map_aggregate((args, kwargs), values.append)
    for value in values:
        is_cpu = isinstance(value, torch.Tensor) and not isinstance(value, OnSecond)
        if is_cpu and (value.ndim or value is written or packet in NO_SCALARS):
            raise RuntimeError(
                f"Expected all tensors to be on the same device, but found second:0 and cpu ({op})"
            )
    if packet in READS or op is aten.repeat_interleave.Tensor:
        _wait(packet.__name__)


def _run(op, args, kwargs):
    target = kwargs.get("device")
    stays = target is None or _is_ours(target)
    if op.overloadpacket is aten._to_copy:
        if _state.no_double and not stays and kwargs.get("dtype") in (torch.float64, torch.complex128):
            raise TypeError(
                "MPS writes nothing where one copy changes both the device and to double precision"
            )
        if stays != isinstance(args[0], OnSecond):
            _wait("copy to device" if stays else "copy to host")
    elif target is None:
        _require_one_device(op, args, kwargs)
    if stays and (generator := kwargs.get("generator")) is not None and generator._cdata != _state.rng:
        raise RuntimeError("Expected a 'second' device type for generator but found 'cpu'")
    name = op.overloadpacket.__name__.lstrip("_")
    if _state.seen:
        _state.seen.ops[name] += 1
    is_lapack = name.startswith(("linalg", "cholesky")) and name != "linalg_vector_norm"
    if _state.no_double and is_lapack and (args[0].is_complex() or name in ("linalg_eigh", "linalg_svd")):
        raise NotImplementedError(f"MPS has no {name} for {args[0].dtype}")
    given = {}

    def unwrap(value):
        if isinstance(value, torch.Tensor):
            held = value.held if isinstance(value, OnSecond) else value
            given[id(held)] = value
            return held
        return CPU if isinstance(value, torch.device) and _is_ours(value) else value

    def wrap(value):
        if not isinstance(value, torch.Tensor):
            return value
        if op._schema.is_mutable and id(value) in given:
            own = given[id(value)]
            if isinstance(own, OnSecond) and (own.shape, own.stride()) != (value.shape, value.stride()):
                with torch._C._DisableTorchDispatch(), torch.utils._mode_utils.no_dispatch():
                    meta = torch._C._meta_in_tls_dispatch_include()
                    torch._C._set_meta_in_tls_dispatch_include(True)
                    try:
                        aten.set_.source_Storage_storage_offset(
                            own, own.untyped_storage(), value.storage_offset(), value.shape, value.stride()
                        )
                    finally:
                        torch._C._set_meta_in_tls_dispatch_include(meta)
            return own
        return OnSecond(value) if stays else value

    return map_aggregate(op(*map_aggregate(args, unwrap), **map_aggregate(kwargs, unwrap)), wrap)


_library = torch.library.Library("aten", "IMPL")
for _name in [
    "empty.memory_format",
    "empty_strided",
    "arange",
    "arange.start",
    "arange.start_step",
    "eye",
    "eye.m",
    "linspace",
    "logspace",
    "tril_indices",
    "triu_indices",
    "randperm",
]:
    _packet, _, _overload = _name.partition(".")
    _op = getattr(getattr(aten, _packet), _overload or "default")
    _library.impl(_name, lambda *a, _op=_op, **k: _run(_op, a, {**k, "device": DEVICE}), "PrivateUse1")
# torch.tensor(..., device=) copies with the Python key switched off
_library.impl(
    "_copy_from",
    lambda source, to, non_blocking=False: _run(aten.copy_.default, (to, source), {}),
    "PrivateUse1",
)


@contextmanager
def like_mps():
    """It then lacks what PyTorch's own tests list as missing on Apple's GPUs."""
    _state.no_double = True
    try:
        yield
    finally:
        _state.no_double = False


@contextmanager
def watching():
    _state.seen = SimpleNamespace(waits=Counter(), ops=Counter())
    try:
        yield _state.seen
    finally:
        _state.seen = None


def as_lightnings_gpu():
    from lightning.fabric.accelerators import MPSAccelerator as FoundByAuto
    from lightning.pytorch.accelerators import MPSAccelerator as Found

    Found.is_available = FoundByAuto.is_available = staticmethod(lambda: True)
    Found.parse_devices = staticmethod(lambda devices: [0])
    Found.get_parallel_devices = staticmethod(lambda devices: [DEVICE])
    Found.setup_device = lambda self, device: None


def as_sionnas_default():
    from sionna.phy import config

    class Generator(torch.Generator):
        device = DEVICE

    type(config).available_devices = property(lambda self: ["cpu", str(DEVICE)])
    config._torch_rngs[str(DEVICE)] = Generator()
    config.device, _state.rng = str(DEVICE), config._torch_rngs[str(DEVICE)]._cdata
