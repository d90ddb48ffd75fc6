"""Tensors that say they are on CUDA and hold their values on the CPU.

Code takes its CUDA branches and gives real numbers, which PyTorch's own fake tensors cannot, since
a neighbour list's length depends on them. As on a GPU, tensors of two devices cannot be mixed.
`FakeCuda` also notes each operator that makes the host wait, and each whose sums do not repeat.
"""

import contextlib
from collections import Counter
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only

GPU = torch.device("meta")  # stands for CUDA below Python, where a CPU build knows no such device
#: The host needs a number from these. `tests/gpu` sets the counts against a real GPU's.
WAITING = {"_local_scalar_dense", "nonzero", "bincount", "masked_select", "equal", "_unique2"}
ATOMIC = {"index_add", "scatter_add", "scatter_reduce", "index_reduce", "put"}
INDEXING = {"index", "index_put", "_index_put_impl"}


class OnGpu(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl
    is_cuda = True

    def __new__(cls, held):
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset()}
        made = cls._make_wrapper_subclass(cls, held.shape, dtype=held.dtype, device=GPU, **layout)
        made.held = held
        return made

    @classmethod
    def __torch_dispatch__(cls, function, types, arguments=(), keywords=None):
        raise AssertionError(f"{function} was called outside `fake_cuda`")


class RenamedDevice(TorchFunctionMode):
    def __torch_function__(self, function, types, arguments=(), keywords=None):
        if function is torch.Tensor.to or "device" in (keywords or {}):
            arguments, keywords = tree_map_only(str, _renamed, (arguments, keywords))
        return function(*arguments, **keywords or {})


def _renamed(text):
    return GPU if text == "cuda" else text


class FakeCuda(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.waits, self.unordered = Counter(), Counter()

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        keywords = keywords or {}
        if torch._C._dispatch_has_kernel_for_dispatch_key(
            function.name(), "CompositeImplicitAutograd"
        ):  # inference mode passes these on whole
            with self:
                return function._op_dk(
                    torch._C.DispatchKey.CompositeImplicitAutograd, *arguments, **keywords
                )
        name = function.overloadpacket.__name__.removesuffix("_")
        tensors = [x for x in tree_leaves((arguments, keywords)) if isinstance(x, torch.Tensor)]
        from_gpu = any(isinstance(each, OnGpu) for each in tensors)
        to_gpu = keywords["device"] == GPU if keywords.get("device") else from_gpu
        if not from_gpu and not to_gpu:
            return function(*arguments, **keywords)
        from_cpu = any(not isinstance(each, OnGpu) and each.ndim for each in tensors)
        if name in ("_to_copy", "copy"):
            if from_cpu or from_gpu != to_gpu:
                self.waits["copy"] += 1
        elif name in INDEXING and isinstance(arguments[0], OnGpu):
            if from_cpu or any(each.dtype == torch.bool for each in tensors[1:]):
                self.waits[name] += 1
        else:
            assert not (from_cpu and from_gpu), f"{function} got tensors of two devices"
        if name in WAITING:
            self.waits[name] += 1
        if name in ATOMIC and arguments[0].is_floating_point():
            self.unordered[name] += 1

        plain, options = tree_map_only(OnGpu, lambda each: each.held, (arguments, keywords))
        result = function(*plain, **options | ({"device": "cpu"} if "device" in options else {}))
        if name == "copy":
            return arguments[0]
        if not to_gpu or result is None:
            return result
        # A view of an ordinary tensor is no inference tensor, even in inference mode.
        inference = tensors[0].is_inference() if function.is_view else None
        with contextlib.nullcontext() if inference is None else torch.inference_mode(inference):
            wrapped = tree_map_only(torch.Tensor, OnGpu, result)
        return return_and_correct_aliasing(function, arguments, keywords, wrapped)


@contextlib.contextmanager
def fake_cuda(memory=2**36):
    """Let `cuda` be used within the block, and yield the `FakeCuda` that watches it."""
    with (
        mock.patch.object(torch.cuda, "mem_get_info", lambda device: (memory, memory)),
        RenamedDevice(),
        FakeCuda() as mode,
    ):
        yield mode
