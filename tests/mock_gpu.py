"""A pretend GPU: its tensors live on the CPU, take the code's CUDA branches, and refuse to mix with others."""

import contextlib

import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map

GPU = torch.device("cuda", 0)
_READS = {"item", "tolist", "__bool__", "__float__", "__int__", "__index__", "cpu", "nonzero", "unique", "equal"}
_TAKE_FROM_THE_CPU = {"__getitem__", "copy_", "to", "view_as", "expand_as"}


class OnGpu(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl


def _is_device(value):
    return isinstance(value, torch.device) or (isinstance(value, str) and value.startswith(("cuda", "cpu")))


def _there(tensor):
    return isinstance(tensor, OnGpu) or getattr(tensor, "sparse_on_gpu", False)


def _placed(value, there):
    if not isinstance(value, torch.Tensor) or _there(value) == there:
        return value
    if value.is_sparse:
        # A sparse tensor cannot change its class.
        value.sparse_on_gpu = there
        return value
    return value.as_subclass(OnGpu if there else torch.Tensor)


class _Mode(TorchFunctionMode):
    """`reads` counts the calls that would make the host wait for the device."""

    reads = 0

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        name, leaves = getattr(function, "__name__", ""), tree_leaves((arguments, keywords))
        if function is torch.device:
            return function(*arguments, **(keywords or {}))
        if name == "__get__":
            name = function.__self__.__name__
        tensors = [each for each in leaves if isinstance(each, torch.Tensor)]
        there = any(map(_there, tensors))
        if there and name in ("device", "is_cuda"):
            return GPU if name == "device" else True
        if there and name in ("numpy", "__array__"):
            raise TypeError("a GPU tensor is no NumPy array")
        # A GPU tensor takes indices and single numbers from the CPU, and nothing else.
        mixed = there and any(each.ndim and not _there(each) for each in tensors)
        if mixed and not (name in _TAKE_FROM_THE_CPU and _there(tensors[0])):
            raise RuntimeError(f"{name} mixes devices")
        asked = [torch.device(each).type for each in leaves if _is_device(each)] + ["cpu"] * (name == "cpu")
        self.reads += there and name in _READS
        arguments, keywords = tree_map(lambda each: "cpu" if _is_device(each) else each, (arguments, keywords or {}))
        result, goes_there = function(*arguments, **keywords), asked[0] == "cuda" if asked else there
        if tensors and isinstance(result, tuple | list) and not isinstance(result, torch.Size):
            return type(result)([_placed(each, goes_there) for each in result])
        return _placed(result, goes_there)


@contextlib.contextmanager
def mock_gpu():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("torchfade.support.devices._no_gpu", lambda index: None)
        patch.setattr("torchfade.support.devices._first_free", lambda index: 2**30)
        patch.setattr(torch.cuda, "get_device_properties", lambda device: type("Card", (), {"total_memory": 2**33}))
        with _Mode() as mode:
            yield mode
